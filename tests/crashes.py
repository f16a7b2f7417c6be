"""Kills nightly runs at random moments, and checks the store after each. See also `benchmarks/kills.py`."""

import random
import time
from multiprocessing import get_context

import polars as pl

import ivflow
from tests.fleet import MONITORED, day, machines
from tests.support import Project, results

DAYS = 14  # each night brings a file, and the oldest goes
ATTEMPTS = 8  # a night's run is killed up to this many times
SHORT_HISTORY = MONITORED.replace("[baseline]\n", '[baseline]\nhistory = "10d"\n')
_STAGES = ("ingest", "aggregate", "latent", "baseline", "fit", "detect", "explain")


def kill_repeatedly(folder, kills, seed=0):
    """Returns the nights that so many kills took, and the stages that later runs took over.

    The results must be those of a twin that is never killed. The store has the only copy of the deleted days.
    """
    project = Project(folder / "killed").configure(SHORT_HISTORY + "[store]\nkeep_runs = 1000")
    twin = Project(folder / "twin").configure(SHORT_HISTORY + "[store]\nkeep_runs = 1")
    processes = get_context("forkserver")  # so that the kills fall in the work and not in the imports
    processes.set_forkserver_preload(
        ["_ivflow.flows.launch", "scipy.special", *(f"_ivflow.tasks.stages.{each}" for each in _STAGES)]
    )

    def arrive(number):
        records = machines(1, seed=number).with_columns(pl.col("time") + (day(number) - day(0)))
        for each in (project, twin):
            each.write(records, f"{number:04}.csv")
            (each.folder / f"{number - DAYS:04}.csv").unlink(missing_ok=True)

    def run_for(seconds):
        """How long it took, or None if it was killed."""
        process = processes.Process(target=ivflow.run, args=[project.config], kwargs={"direct": True})
        process.start()
        started = time.monotonic()
        process.join(seconds)
        process.kill()
        process.join()
        assert process.exitcode in (0, -9)
        return None if process.exitcode else time.monotonic() - started

    def is_published():
        return project.value(
            f"SELECT count(*) FROM runs WHERE status = 'succeeded' AND run_id > {runs[-1][0]}"
        )

    for number in range(DAYS):
        arrive(number)
    duration, expected = run_for(240), twin.run() and results(twin)
    chance = random.Random(seed)
    nights = killed = resumed = 0
    while killed < kills:
        runs, before = project.rows("FROM runs"), expected
        arrive(DAYS + nights)
        nights += 1
        twin.run()
        expected, left = results(twin), duration
        for _ in range(min(ATTEMPTS, kills - killed)):
            if run_for(seconds := chance.uniform(0.05, 0.9) * left):
                break
            # The stages that were finished are not run again, so the next attempt is shorter.
            killed, left = killed + 1, max(left - seconds / 2, duration / 3)
            now = project.rows("FROM runs")
            assert now[: len(runs)] == runs
            assert results(project) == (expected if is_published() else before)
        published = is_published()
        stages = project.run().stages
        resumed += 0 if published else list(stages.values()).count("reused")
        assert results(project) == expected
    assert project.cli("check").status == 0
    return nights, resumed

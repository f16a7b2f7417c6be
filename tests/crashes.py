"""Kills runs at random moments, and checks the store after each. `benchmarks/kills.py` does it 100 times."""

import random
import subprocess
import time

from tests.support import Project, readings, results


def kill_repeatedly(folder, times):
    """Returns how many runs were really killed, and how many stages later runs took over from them."""
    project, fresh = (Project(folder / name).configure() for name in ("killed", "fresh"))
    project.write(readings(each=500))
    started = time.monotonic()
    assert project.shell("run", "--direct").status == 0
    duration = time.monotonic() - started
    chance = random.Random(0)
    killed = resumed = 0
    for seed in range(1, times + 1):
        records = readings(each=500, seed=seed)
        runs, before = project.rows("FROM runs"), results(project)
        process = project.write(records).spawn("run", "--direct", "--set", "store.keep_runs=1000")
        try:
            process.communicate(timeout=chance.uniform(0.4, 1.05) * duration)  # the start is only imports
        except subprocess.TimeoutExpired:
            process.kill()
            process.communicate()
            killed += 1
        fresh.write(records).run("store.keep_runs=1")
        expected = results(fresh)
        assert project.rows("FROM runs")[: len(runs)] == runs
        published = project.rows("FROM runs") != runs
        assert published or process.returncode != 0
        assert results(project) == (expected if published else before)
        stages = project.run("store.keep_runs=1000").stages
        resumed += 0 if published else list(stages.values()).count("reused")
        assert results(project) == expected
    return killed, resumed

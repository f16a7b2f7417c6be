"""Partitions, workers and added files change how the work is done, never its result."""

import os
import signal
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import polars as pl
import psutil
import pytest

from _ivflow.flows.launch import launch
from _ivflow.flows.observer import Observer
from _ivflow.flows.request import Request
from _ivflow.tasks.stages import ingest
from _ivflow.tasks.stages.aggregate import bounds
from tests.support import BASIC, Project, free_port, readings, results, wait_for

CONFIG = """
[source]
paths = "data/*"
unit = "site"
[variables]
x = "x"
y = "ln(y + 20)"
both = "y * z"
[dedupe]
exact = true
require = "z"
rename = { s02 = "s01" }
key = "item"
keep_highest = "z"
[assign]
columns = ["x", "y", "z"]
tied = "lose"
second_key = ["x", "y"]
[aggregate]
trim = [0.05, 0.95]
[stability]
refits = 0
"""
SMALL = "execution.memory_limit=600kB"


def catalogue(folder):
    """Four files with repeats, shared items, ties and gaps. One unit holds half of the records."""
    rng = np.random.default_rng(0)
    giant = readings(units=1, each=4000, seed=1, odd=[]).with_columns(site=pl.lit("giant"))
    records = pl.concat([readings(each=100), giant]).with_columns(
        pl.col("x").round(1), item=rng.integers(0, 30_000, 8000)
    )
    records = records.with_columns(
        pl.when(pl.col("item") % 97 != j).then(name) for j, name in enumerate("xyz")
    )
    records = pl.concat([records, records[:200]]).sample(fraction=1, shuffle=True, seed=0)
    project = Project(folder).configure(CONFIG)
    for number, piece in enumerate(records.iter_slices(2100)):
        project.write(piece, f"data/{number}.{'csv' if number % 2 else 'parquet'}")
    return project


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    project = catalogue(tmp_path_factory.mktemp("whole"))
    project.run("execution.workers=1")
    return project


def assert_same(project, whole):
    assert results(project) == results(whole)
    ours, theirs = (each.sql("FROM assignments ORDER BY item, unit") for each in (project, whole))
    assert ours.drop("distance2").equals(theirs.drop("distance2"))
    np.testing.assert_allclose(ours["distance2"], theirs["distance2"], rtol=1e-9)


@pytest.mark.slow
def test_many_partitions_and_a_giant_unit_give_what_one_gives(tmp_path, whole, monkeypatch):
    seen, work = [], bounds._aggregate
    monkeypatch.setattr(bounds, "_aggregate", lambda job, share: seen.append(share.giant) or work(job, share))
    project = catalogue(tmp_path)
    project.run(SMALL, "execution.workers=2")
    assert seen.count("giant") == 1
    assert seen.count(None) > 2
    assert whole.value("SELECT count(DISTINCT reason) FROM dropped") == 5
    assert_same(project, whole)
    assert project.ran() == []


@pytest.mark.slow
def test_a_scheduler_with_two_workers_gives_the_same_when_one_is_killed(tmp_path, whole):
    project, port = catalogue(tmp_path), free_port()
    address, dask = f"tcp://127.0.0.1:{port}", Path(sys.executable).with_name("dask")
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    worker = [dask, "worker", address, "--nthreads", "1", "--no-nanny", *local]
    with ExitStack() as stack:
        processes = []
        for command in ([dask, "scheduler", "--port", str(port), *local], worker, worker):
            processes.append(
                stack.enter_context(subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL))
            )
            stack.callback(processes[-1].kill)
        victim = psutil.Process(processes[1].pid)
        wait_for(
            lambda: all(
                any(
                    each.raddr and each.raddr.port == port
                    for each in psutil.Process(process.pid).net_connections()
                )
                for process in processes[1:]
            )
        )

        class Killer(Observer):
            def advanced(self, what, done, total):
                if what == "hashing" and done == 1 and processes[1].poll() is None:
                    assert total > 3
                    victim.kill()

        settings = (SMALL, "execution.engine=dask", f"execution.address={address}")
        launch(Request(project.config, settings), direct=True, observer=Killer())
        assert processes[1].poll() == -signal.SIGKILL
    assert_same(project, whole)


@pytest.mark.parametrize("files", [12, pytest.param(100, marks=pytest.mark.slow)])
def test_adding_one_file_to_many_reads_only_that_file(empty, tmp_path, monkeypatch, files):
    monkeypatch.setattr(ingest.reading, "LARGEST_FILE", 0)  # smaller files are read together
    fresh = Project(tmp_path / "fresh").configure(
        BASIC.replace("data.csv", "in/*") + "[stability]\nrefits = 0"
    )
    empty.configure(fresh.config.read_text())
    for number, piece in enumerate(
        readings(each=files + 1).sample(fraction=1, shuffle=True, seed=0).iter_slices(40)
    ):
        fresh.write(piece, f"in/{number}.csv")
        if number != 5:
            empty.write(piece, f"in/{number}.csv")
    empty.run()

    read, opened = [], Path.open
    monkeypatch.setattr(
        Path,
        "open",
        lambda path, *a, **k: (path.parent.name == "in" and read.append(path.name)) or opened(path, *a, **k),
    )
    os.link(fresh.folder / "in/5.csv", empty.folder / "in/5.csv")
    empty.run()
    assert set(read) == {"5.csv"}
    (empty.folder / "in/7.csv").unlink()
    empty.run()
    assert set(read) == {"5.csv"}
    assert len(list((empty.folder / "ivflow.duckdb.d/sources").glob("*/*"))) == 1
    (fresh.folder / "in/7.csv").unlink()
    fresh.run()
    assert results(empty) == results(fresh)


def test_a_file_that_changes_a_columns_type_has_the_others_converted_again(empty):
    empty.configure(BASIC.replace("data.csv", "*.csv") + "[variables]\nx = 'x'").write(
        "site,x,door\na,1,1.50\n"
    )
    empty.run(to_stage="ingest")
    empty.write("site,x,door\na,2.5,back\n", "more.csv").run(to_stage="ingest")
    assert empty.rows("SELECT x, door FROM history.records WHERE run_id = 2 ORDER BY x") == [
        (1, "1.50"),
        (2.5, "back"),
    ]


def test_ctrl_c_stops_without_a_traceback_and_leaves_nothing_half_written(done, finished):
    done.write(readings(each=20_000), "big.parquet")
    process = done.spawn(
        "run",
        "--direct",
        "--set",
        "source.paths=big.parquet",
        "--set",
        "dedupe.exact=true",
        "--set",
        "execution.memory_limit=20MB",
    )
    assert "ingest" in process.stderr.readline()
    scratch = done.folder / "ivflow.duckdb.d/scratch"
    wait_for(lambda: any(scratch.rglob("*.parquet")))
    process.send_signal(signal.SIGINT)
    _, err = process.communicate(timeout=60)
    assert (process.returncode, "Traceback" in err) == (130, False), err
    assert list(scratch.iterdir()) == []
    assert results(done) == results(finished)
    assert done.ran("source.paths=big.parquet", to_stage="ingest") == []

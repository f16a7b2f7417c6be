import resource
import shutil
import subprocess
import sys

import duckdb
import pytest

from _ivflow.flows.launch import launch
from _ivflow.flows.observer import Observer
from _ivflow.flows.request import Request
from _ivflow.tasks.stages import fit
from _ivflow.tasks.store import database, publish
from _ivflow.tasks.store.session import open_session
from ivflow import InputError, IvflowError
from tests.crashes import kill_repeatedly
from tests.support import IVFLOW, Project, client, readings, results

NOTE = "CREATE TABLE notes AS SELECT 'mine' AS text"


def test_a_read_only_client_blocks_no_run_and_keeps_its_whole_run(done):
    with client(done.database, read_only=True) as reader:
        done.write(readings(units=30)).run("store.wait=0")
        assert reader.communicate("SELECT count(*) FROM scores\n")[0] == "[(40,)]\n"
    assert done.value("SELECT count(*) FROM scores") == 30


def test_a_read_only_connection_in_this_process_blocks_no_run(done):
    with duckdb.connect(done.database, read_only=True):
        done.write(readings(units=30)).run("store.wait=0")
        assert done.value("SELECT count(*) FROM scores") == 30


def test_a_read_write_client_is_named_and_loses_nothing(done):
    with client(done.database, NOTE, read_only=False) as writer:
        refused = done.cli("run", "--direct", "--set", "store.wait=0.3")
        assert refused.status == 1
        assert f"(PID {writer.pid})" in refused.err.split("error: ")[1]
    done.run("seed=1")
    assert done.rows("FROM notes") == [("mine",)]


def test_a_read_write_connection_in_this_process_is_refused_and_loses_nothing(done):
    with duckdb.connect(done.database) as notebook:
        with pytest.raises(IvflowError, match="open for writing in this process"):
            done.run("store.wait=0")
        notebook.execute(NOTE)
    assert done.rows("FROM notes") == [("mine",)]


def test_a_run_waits_for_a_read_write_client_to_leave(done):
    class LeaveOnceWaitedFor(Observer):
        def notice(self, message):
            writer.stdin.close()

    with client(done.database, NOTE, read_only=False) as writer:
        launch(Request(done.config), direct=True, observer=LeaveOnceWaitedFor())
        assert writer.stdin.closed
    assert done.rows("SELECT status, text FROM runs, notes") == [("succeeded", "mine")] * 2


def test_no_client_can_write_between_the_copy_and_the_rename(done, monkeypatch):
    attempts = []
    migrate = database.migrate

    def meanwhile(connection):
        done.sql("FROM scores")  # closing this reader must not release the run's lock
        program = f"import duckdb; duckdb.connect({str(done.database)!r})"
        attempts.append(
            subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stderr
        )
        migrate(connection)

    monkeypatch.setattr(database, "migrate", meanwhile)
    done.run()
    assert "Could not set lock" in attempts[0]


def test_rows_that_a_killed_client_committed_survive(done):
    with client(done.database, NOTE, read_only=False) as writer:
        writer.kill()
    assert done.database.with_suffix(".duckdb.wal").exists()
    done.run()
    assert done.rows("FROM notes") == [("mine",)]


def test_a_users_table_in_a_views_place_is_named_and_kept(done):
    with client(done.database, "DROP VIEW cells; CREATE TABLE cells AS SELECT 1", read_only=False):
        pass
    with pytest.raises(InputError, match='a table "cells"'):
        done.run()
    assert done.rows("FROM cells") == [(1,)]


def test_a_second_run_is_refused_clearly_and_readers_are_not(done):
    with open_session(done.database, 0, print):
        second = done.shell("run", "--direct", "--set", "store.wait=0.2")
        assert done.shell("sql", "from outliers").status == 0
    assert second.status == 1
    assert "error: another run is using ivflow.duckdb" in second.err


@pytest.mark.parametrize("runs", [6, pytest.param(20, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_reader_that_polls_during_runs_sees_whole_runs_only(done, runs):
    program = """
import duckdb, os, sys, time
seen = set()
while not os.path.exists("stop"):
    with duckdb.connect("ivflow.duckdb", read_only=True) as db:
        (counts,) = db.sql('''SELECT (SELECT max(run_id) + 39 FROM runs), (SELECT count(*) FROM scores),
            (SELECT count(*) / 3 FROM shapley), (SELECT count(*) / 12 FROM records)''').fetchall()
    assert len(set(counts)) == 1, counts
    seen.add(counts)
    time.sleep(0.15)
print(len(seen))
"""
    reader = subprocess.Popen([sys.executable, "-c", program], cwd=done.folder, stdout=subprocess.PIPE)
    try:
        for units in range(41, 41 + runs):
            done.write(readings(units=units)).run("store.wait=0", "stability.refits=0")
    finally:
        done.write("", "stop")
    seen = reader.communicate(timeout=60)[0]
    assert reader.returncode == 0
    assert int(seen) > runs / 2


@pytest.mark.parametrize("kills", [2, pytest.param(6, marks=pytest.mark.slow)])
def test_killed_runs_lose_nothing_and_need_no_repair(tmp_path, kills):
    kill_repeatedly(tmp_path, kills=kills)  # checks the store after each


def test_an_interrupted_run_is_recorded_and_the_next_goes_on_from_it(project, monkeypatch):
    def interrupt(context):
        raise KeyboardInterrupt

    monkeypatch.setattr(fit, "run", interrupt)
    with pytest.raises(KeyboardInterrupt):
        project.run()
    monkeypatch.undo()
    assert project.ran()[0] == "fit"
    assert project.rows("SELECT status, error LIKE 'interrupted%' FROM runs") == [
        ("failed", True),
        ("succeeded", None),
    ]


@pytest.mark.parametrize("room", [0.001, 0.5, 1])
@pytest.mark.sampled(1)
def test_a_write_that_fails_for_want_of_room_loses_nothing(done, finished, room):
    limit = int(room * done.database.stat().st_size)
    done.write(readings(each=3000))
    refused = subprocess.run(
        [IVFLOW, "run", "--direct"],
        cwd=done.folder,
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)),
    )
    assert refused.returncode == 1
    assert refused.stderr.endswith("nothing stored was lost; free some space and run again\n")
    assert results(done) == results(finished)
    assert done.run().status == "succeeded"


@pytest.mark.parametrize(
    ("kind", "message"),
    [("text", "cannot open"), ("foreign", "ivflow did not make"), ("newer", "is in format 99")],
)
def test_a_file_that_is_not_ours_to_change_is_refused_untouched(done, kind, message):
    shutil.rmtree(f"{done.database}.d")
    if kind == "newer":
        with duckdb.connect(done.database) as connection:
            connection.execute("UPDATE _store.format SET version = 99")
    elif kind == "foreign":
        done.database.unlink()
        with duckdb.connect(done.database) as connection:
            connection.execute("CREATE TABLE runs (a INT)")
    else:
        done.database.write_text("a,b\n1,2\n")
    before = done.database.read_bytes(), sorted(done.folder.iterdir())
    for command in (["run"], ["prune"], ["plan"], ["sql", "from runs"]):
        refused = done.cli(*command)
        assert refused.status == 2
        assert message in refused.err
    assert (done.database.read_bytes(), sorted(done.folder.iterdir())) == before


def test_migrations_apply_in_order_or_not_at_all(done, finished, monkeypatch):
    shipped, before = database.migrations(), done.database.read_bytes()
    expected = results(finished)  # now, since reading would migrate it too
    add = "CREATE TABLE _store.extra AS SELECT 1 AS n"
    monkeypatch.setattr(database, "migrations", lambda: [*shipped, add, "SELECT error('halfway')"])
    with pytest.raises(IvflowError, match=f"format {len(shipped) + 2}.*halfway"):
        done.run()
    assert done.database.read_bytes() == before
    monkeypatch.setattr(database, "migrations", lambda: [*shipped, add, "UPDATE _store.extra SET n = n + 1"])
    done.run()
    done.run()
    assert done.rows("SELECT version, n FROM _store.format, _store.extra") == [(len(shipped) + 2, 2)]
    assert results(done) == expected


@pytest.mark.slow
def test_large_record_tables_stay_in_parquet_behind_the_same_views(tmp_path, project, finished, monkeypatch):
    monkeypatch.setattr(publish, "MOST_RECORDS_IN_DATABASE", 100)
    project.folder = project.folder.rename(tmp_path / "it's [odd]*")
    project.run()
    outputs = project.folder / "ivflow.duckdb.d/outputs"
    assert len(list(outputs.iterdir())) == 1
    with client(project.database, "FROM history.records", read_only=True):
        pass
    project.folder = project.folder.rename(tmp_path / "moved [again]")
    outputs = project.folder / "ivflow.duckdb.d/outputs"
    assert results(project) == results(finished)
    project.write(readings(seed=1)).run("store.keep_runs=1")
    assert len(list(outputs.iterdir())) == 1
    shutil.rmtree(outputs)
    assert "put that folder back" in project.cli("sql", "FROM records").err
    assert (project.cli("explain", "s00").status, project.cli("report").status) == (0, 0)
    assert project.ran() == ["ingest"]
    assert project.value("SELECT count(*) FROM records") == 480


@pytest.mark.slow
def test_results_do_not_depend_on_the_order_of_stored_rows(done, finished):
    with duckdb.connect(done.database) as writer:
        for table in (
            "intervals",
            "distances",
            "verdicts",
            "latent",
            "latent_cross",
            "barycenter",
            "covariance",
        ):
            writer.execute(
                f"CREATE OR REPLACE TABLE _store.{table} AS FROM _store.{table} t ORDER BY hash(t)"
            )
    other = Project(shutil.copytree(finished.folder, done.folder.with_name("in order")))
    for change in ("explain.cell_level=0.9", "stability.refits=7", "detect.mild=0.8", "fit.subset=0.8"):
        done.run(change), other.run(change)
        assert results(done) == results(other)

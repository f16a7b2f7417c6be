"""A store of an earlier format is upgraded by whoever opens it, and nothing is lost on the way."""

import json
import os
import signal
import subprocess
import sys

import duckdb
import pytest
from filelock import FileLock

from _ivflow.tasks.store import database, journal
from _ivflow.tasks.store.folder import Folder
from _ivflow.tasks.store.reader import open_reader
from ivflow import IvflowError
from tests.flips import flip
from tests.formats.make import days_of_history
from tests.formats.test_released_formats import assert_shows, unpack
from tests.support import Project, client

NEWEST = len(database.migrations())
STORES = [(1, "."), (2, "."), (2, "monitored"), (3, "."), (3, "settled")]
NOTE = "CREATE TABLE mine AS SELECT 7"
# Opens the store, and is killed on coming back from the given function.
KILLED = """
import os, pkgutil, signal, sys, ivflow
from unittest.mock import patch
original = pkgutil.resolve_name(sys.argv[1])
def last_call(*arguments, **options):
    result = original(*arguments, **options)
    if sys.argv[2] in str(arguments):
        os.kill(os.getpid(), signal.SIGKILL)
    return result
with patch(sys.argv[1], last_call):
    ivflow.sql("FROM runs")
"""


def old_store(version, name, folder):
    project = Project(unpack(version, folder).folder / name)
    return project, json.loads((project.folder / "shown.json").read_text())


def format_of(project):
    with database.open_read_only(project.database, 0) as connection:
        return database.format_version(connection)


def contents(project):
    return {path: path.read_bytes() for path in project.folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(("version", "name"), STORES)
@pytest.mark.sampled(1)
def test_a_reader_who_cannot_write_sees_all_and_changes_nothing(tmp_path, version, name):
    project, shown = old_store(version, name, tmp_path)
    before = contents(project)
    for path in (project.folder, *project.folder.rglob("*")):
        path.chmod(0o555 if path.is_dir() else 0o444)
    with pytest.MonkeyPatch.context() as patch:
        if os.geteuid() == 0:  # who may write anyway
            patch.setattr(os, "access", lambda path, mode: not mode & os.W_OK)
        assert_shows(project, shown)
        assert project.value("SELECT count(*) FROM records") == len(shown["main.records"]["rows"])
        for command in ("check", "plan", "status", "runs"):
            assert project.cli(command).status == 0, command
    assert contents(project) == before


@pytest.mark.slow
def test_a_reader_gets_a_copy_while_the_lock_is_held_and_upgrades_afterwards(tmp_path):
    project, shown = old_store(3, "settled", tmp_path)
    project.database.chmod(0o640)
    with FileLock(Folder.beside(project.database).root / "lock"), open_reader(project.database) as connection:
        assert database.path_of(connection) != project.database
        assert connection.sql("SELECT count(*) FROM scores").fetchall() == [(69,)]
    assert format_of(project) == 3
    assert_shows(project, shown)
    assert (format_of(project), project.database.stat().st_mode & 0o777) == (NEWEST, 0o640)


def test_a_migration_that_changes_a_view_leaves_the_store_as_it_is(tmp_path, monkeypatch):
    project, _ = old_store(3, "settled", tmp_path)
    *earlier, last = database.migrations()
    faulty = f"{last}; UPDATE _store.intervals SET lower = lower - 1e-9 WHERE unit = 'web-1 / 2025-03-04'"
    monkeypatch.setattr(database, "migrations", lambda: [*earlier, faulty])
    before = contents(project)
    with pytest.raises(IvflowError, match="intervals would show other rows"):
        project.sql("FROM runs")
    assert contents(project) == before


@pytest.mark.slow
def test_damaged_records_without_checksums_do_not_get_any(tmp_path):
    project = unpack(1, tmp_path)
    for part in project.folder.glob("*.d/outputs/*/records/*"):
        part.write_bytes(part.read_bytes()[:-20])
    assert "are damaged" in project.cli("sql", "FROM records").err
    assert project.cli("check").status == 1
    project.run()
    assert project.cli("check").status == 0


def test_check_names_damage_that_stops_the_upgrade(tmp_path):
    project, _ = old_store(3, "settled", tmp_path)
    with duckdb.connect(project.database) as writer:  # large, so that it has blocks of its own
        writer.execute("INSERT INTO _store.warnings SELECT 1, md5(range::VARCHAR) FROM range(100000)")
        writer.execute("CHECKPOINT")
        blocks = "FROM pragma_storage_info('_store.warnings') WHERE column_name = 'message'"
        ((block,),) = writer.sql(f"SELECT max(block_id) {blocks}").fetchall()
    flip(project.database, 8 * (3 * 4096 + block * 2**18 + 100))
    before = project.database.read_bytes()
    checked = project.cli("check")
    assert (checked.status, project.database.read_bytes()) == (1, before)
    assert "ivflow.duckdb is damaged" in checked.out


@pytest.mark.parametrize("name", ["why?", "a\\b[1]"])
@pytest.mark.sampled(1)
def test_any_folder_name_will_do(tmp_path, name):
    project, shown = old_store(1, ".", tmp_path / name)
    assert_shows(project, shown)
    assert format_of(project) == NEWEST


def test_a_journal_without_checksums_is_kept(tmp_path):
    project, _ = old_store(2, "monitored", tmp_path)
    entries = journal.Entries(mutes=[journal.Mute(entity="web-2")])
    project.write(entries.model_dump_json(), f"ivflow.duckdb.d/journal/{'a' * 32}.json").run()
    assert project.column("SELECT entity FROM _store.mutes ORDER BY 1") == ["web-1", "web-2"]


@pytest.mark.parametrize(
    ("version", "function", "argument"),
    [
        (3, "_ivflow.tasks.store.replacing.copy", ""),
        (3, "_ivflow.tasks.store.database.migrate", ""),
        (3, "_ivflow.tasks.store.folder.Folder.discard", "sources"),
        (3, "_ivflow.tasks.store.folder.Folder.write_checked", "sizes.json"),
        (1, "_ivflow.tasks.store.folder.Folder.write_checked", "sizes.json"),
        (3, "_ivflow.tasks.store.access.copy_access", ""),
        (3, "pathlib.Path.replace", "draft.duckdb"),
    ],
)
@pytest.mark.sampled(1)
def test_a_kill_during_the_upgrade_loses_nothing(tmp_path, version, function, argument):
    project, shown = old_store(version, "settled" if version == 3 else ".", tmp_path)
    with client(project.database, NOTE, read_only=False) as writer:
        writer.kill()  # which leaves its table in the write-ahead log
    killed = subprocess.run([sys.executable, "-c", KILLED, function, argument], cwd=project.folder)
    assert killed.returncode == -signal.SIGKILL
    assert_shows(project, shown)
    assert (format_of(project), project.value("FROM mine"), project.cli("check").status) == (NEWEST, 7, 0)
    if version == 3:
        project.write(days_of_history(17, 24)).run()
        assert project.value("SELECT count(*) FROM scores") == 72


def test_an_upgraded_store_has_the_tables_of_a_new_one(tmp_path, finished):
    def columns(project):
        with duckdb.connect(project.database, read_only=True) as connection:
            return connection.sql(
                "SELECT schema_name, table_name, column_name, data_type FROM duckdb_columns()"
                r" WHERE schema_name[1] = '_' AND NOT regexp_matches(table_name, '_\d+$') ORDER BY ALL"
            ).fetchall()

    for version, name in ((1, "."), (2, "."), (3, "settled")):
        project, _ = old_store(version, name, tmp_path / str(version))
        project.cli("runs")
        assert columns(project) == columns(finished)

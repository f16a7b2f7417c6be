"""Owners, permissions, odd folder names, and disks that cannot be written."""

import errno
import os
import stat

import pytest

from _ivflow.tasks.stages import fit
from _ivflow.tasks.store import journal, publish, session
from _ivflow.tasks.store.folder import Folder
from ivflow import IvflowError
from tests.support import BASIC, readings, results


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


def failing(number):
    def fail(*arguments, **options):
        raise OSError(number, os.strerror(number), "somewhere")

    return fail


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file away")
def test_a_run_keeps_the_owner_and_group(done):
    os.chown(done.database, 1234, 5678)
    done.run(force=True)
    folder = Folder.beside(done.database).root
    owners = {
        (path.stat().st_uid, path.stat().st_gid) for path in (done.database, folder, *folder.rglob("*"))
    }
    assert owners == {(1234, 5678)}


@pytest.mark.parametrize(("database", "expected"), [(0o600, 0o700), (0o640, 0o750), (0o644, 0o755)])
def test_the_folder_is_no_more_readable_than_the_database(done, database, expected):
    folder = Folder.beside(done.database)
    done.database.chmod(database)
    for write in (done.run, lambda: journal.append(folder, journal.Entries())):
        folder.root.chmod(0o755)
        write()
        assert (mode(done.database), mode(folder.root)) == (database, expected)


@pytest.mark.parametrize("name", ["why?", "a\\b", "a\\b?[1]"])
@pytest.mark.sampled(1)
def test_any_folder_name_will_do(project, finished, tmp_path, monkeypatch, name):
    monkeypatch.setattr(publish, "MOST_RECORDS_IN_DATABASE", 100)
    project.folder = project.folder.rename(tmp_path / name)
    project.run()
    assert project.cli("prune").status == 0
    assert project.ran() == []
    assert results(project) == results(finished)
    assert [path.name for path in tmp_path.iterdir()] == [name]


@pytest.mark.parametrize("in_a_stage", [False, True])
def test_a_full_disk_is_recorded_as_such(done, monkeypatch, in_a_stage):
    monkeypatch.setattr(session, "add_run", failing(errno.ENOSPC))
    if in_a_stage:
        monkeypatch.setattr(fit, "run", failing(errno.ENOSPC))
    with pytest.raises(IvflowError, match="free some space"):
        done.run("seed=1")
    monkeypatch.undo()
    done.run("seed=1")
    assert done.rows("SELECT status, error FROM runs WHERE run_id = 2") == [
        ("failed", f"cannot write beside {done.database}: no space left on device")
    ]


def test_a_read_only_file_system_is_named_with_the_fix(done, monkeypatch):
    monkeypatch.setattr(os, "mkdir", failing(errno.EROFS))
    assert done.cli("run", "--direct").err == (
        f"error: cannot write beside {done.database}: the file system is read-only\n"
        "  mount it for writing, or set `database` to a path elsewhere\n"
    )
    assert done.cli("demo", "new").err.startswith(
        "error: cannot write somewhere: the file system is read-only\n"
    )


@pytest.mark.parametrize(
    ("source", "folder", "expected"),
    [(0o600, 0o755, 0o600), (0o640, 0o755, 0o640), (0o644, 0o700, 0o600), (0o644, 0o755, 0o644)],
)
@pytest.mark.sampled(1)
def test_a_new_store_is_no_more_open_than_its_sources(empty, source, folder, expected):
    empty.configure(
        BASIC.replace("data.csv", "in/*.csv") + '[report]\npath = "r.html"\n[export]\npath = "out"'
    )
    with pytest.raises(IvflowError, match="no file matches"):
        empty.run()
    empty.write(readings(), "in/data.csv")
    (empty.folder / "in/data.csv").chmod(source)
    (empty.folder / "in").chmod(folder)
    empty.run()
    files = [empty.database, empty.folder / "r.html", *empty.folder.glob("out/**/*.*")]
    assert len(files) > 10
    assert {mode(path) for path in files} == {expected}
    assert mode(Folder.beside(empty.database).root) & 0o666 == expected


def test_a_store_of_a_source_that_is_no_file_is_private(empty):
    empty.configure('[source]\nunit = "site"').run(frame=readings())
    assert (mode(empty.database), mode(Folder.beside(empty.database).root)) == (0o600, 0o700)

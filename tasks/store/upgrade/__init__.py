"""Brings a store to today's format when it is opened, so that no other code knows an earlier one."""

import os
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryDirectory

import duckdb

from _ivflow import duck
from _ivflow.errors import TransientError
from _ivflow.schemas import resource
from _ivflow.tasks.store import database, replacing, views
from _ivflow.tasks.store.folder import Folder
from _ivflow.tasks.store.upgrade.files import link_folder, upgrade_folder
from _ivflow.tasks.store.upgrade.verifying import keeping_views

_COPY = "upgraded-copy-of-the-store.duckdb"


def open_upgraded(
    path: Path, wait: float, on_wait: Callable[[str], None] = lambda message: None, *, has_lock: bool = False
) -> duck.Connection:
    """A read-only connection. Whoever cannot upgrade the store gets one to a temporary copy of it."""
    connection = database.open_read_only(path, wait, on_wait)
    if database.is_current(connection):
        return connection
    connection.close()
    if has_lock:
        _upgrade(path)
    elif not _try_to_upgrade(path):
        status = path.stat()
        path = Path(_temporary_copy(path.absolute(), status.st_ino, status.st_mtime_ns).name, _COPY)
    return database.open_read_only(path, wait, on_wait)


def folder_of(connection: duck.Connection, path: Path) -> Folder:
    """The folder that goes with a connection to the store at `path`, or to its temporary copy."""
    opened = database.path_of(connection)
    return Folder.beside(opened if opened.name == _COPY else path)


def _try_to_upgrade(path: Path) -> bool:
    if all(os.access(each, os.W_OK) for each in (path, path.parent, Folder.beside(path).root)):
        with (
            suppress(OSError, TransientError, duckdb.IOException),
            replacing.only_writer(path, 0, lambda message: None),
        ):
            _upgrade(path)
            return True
    return False


def _upgrade(path: Path) -> None:
    """Needs the run lock. Nothing changes before the copy is verified, and a kill means starting again."""
    folder = Folder.beside(path)
    with ExitStack() as stack:
        draft = replacing.copy(path, replacing.draft_path(folder, stack), stack)
        _migrate(draft, folder)
        replacing.replace(path, draft)


@lru_cache(8)
def _temporary_copy(path: Path, *identity: int) -> TemporaryDirectory[str]:
    """A command may open the store many times. The cache keeps the copy until the process ends."""
    place = TemporaryDirectory(prefix="ivflow-")
    copy = Path(place.name, _COPY)
    with ExitStack() as stack:
        replacing.copy(path, copy, stack)
    link_folder(Folder.beside(path), Folder.beside(copy))
    _migrate(copy, Folder.beside(copy))
    return place


def _migrate(draft: Path, folder: Folder) -> None:
    spill = str(duck.reachable(draft.parent / "spill"))
    with database.attach(draft, read_only=False, temp_directory=spill) as connection:
        version = database.format_version(connection)
        with keeping_views(connection):
            database.migrate(connection)
            views.create_fixed_views(connection)
            views.create_unit_views(connection)
        if version < 4:
            connection.execute(f"SET VARIABLE ivflow_folder = {duck.literal_path(folder.root)}")
            with suppress(duckdb.Error):
                connection.execute(resource("count_records.sql"))
        connection.execute("CHECKPOINT")
        with_records = duck.column(
            connection, "SELECT fingerprint FROM _store.outputs WHERE records_in <> 'pruned'"
        )
    if version < 4:
        upgrade_folder(folder, with_records)

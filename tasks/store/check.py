"""Reads the database and everything in its folder, and says what is damaged and how to mend it."""

import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from pathlib import Path

import duckdb
from filelock import FileLock, Timeout

from _ivflow import checksums, duck
from _ivflow.errors import InputError, IvflowError, TransientError, listed
from _ivflow.tasks.store import database, journal, sizes
from _ivflow.tasks.store.folder import Folder
from _ivflow.tasks.store.upgrade import folder_of, open_upgraded

_CURRENT = "`ivflow run` makes it again from the source, or else lets go of it; the results stay"
_EARLIER = "it belongs to run {}: restore it from a backup, or the next run lets go of it; the results stay"
_UNUSED = "no result depends on it; the next run removes it"
_UNWRITABLE = ". First run `ivflow check` as a user who can write to the folder"
_OUTPUTS = """
    SELECT fingerprint, records_in, list(run_id ORDER BY run_id), max(run_id) >=
        (SELECT coalesce(max(run_id), 0) FROM _store.runs WHERE status = 'succeeded')
    FROM _store.outputs JOIN _store.stage_runs USING (fingerprint) GROUP BY ALL
"""


@dataclass
class Checked:
    faults: list[IvflowError] = field(default_factory=list)
    files: int = 0
    """In the folder."""


@dataclass(frozen=True)
class _Stored:
    is_only_in_folder: bool
    remedy: str


def check(path: Path, wait: float) -> Checked:
    """Leaves a note in each damaged folder, which has the next run make it again or remove it."""
    if not path.exists():
        raise InputError(f"there is nothing to check: {path} does not exist")
    folder, checked = Folder.beside(path), Checked()
    checksums.forget()
    with suppress(IvflowError):  # an upgrade needs the lock; what stops it is met again below
        open_upgraded(path, 0).close()
    with ExitStack() as stack:
        if (folder.root / "lock").exists():
            with suppress(OSError):  # a backup may be read-only
                try:
                    stack.enter_context(FileLock(folder.root / "lock").acquire(timeout=wait))
                except Timeout:
                    raise TransientError(f"a run is using {path.name}", "try again when it ends") from None
        folder, stored = _check_database(path, wait, checked.faults)
        checked.faults += _folder_faults(folder, stored)
        checked.files = sum(len(files) for each in folder.listed_folders() for *_, files in os.walk(each))
    return checked


def _check_database(path: Path, wait: float, faults: list[IvflowError]) -> tuple[Folder, dict[str, _Stored]]:
    """Returns its folder, and the outputs that it knows of, by fingerprint."""
    try:
        with open_upgraded(path, wait) as connection:
            if tables := _unreadable_tables(path):
                faults.append(database.damaged(path, tables))
            folder, rows = folder_of(connection, path), connection.sql(_OUTPUTS).fetchall()
    except TransientError:
        raise
    except IvflowError as error:  # it cannot be opened
        faults.append(error)
        return Folder.beside(path), {}
    except duckdb.Error as error:
        if not database.is_corrupt(error):
            raise
        faults[:] = faults or [database.damaged(path)]
        return Folder.beside(path), {}
    return folder, {
        name: _Stored(place == "parquet", _CURRENT if is_current else _EARLIER.format(listed(runs)))
        for name, place, runs, is_current in rows
    }


def _unreadable_tables(path: Path) -> list[str]:
    """Reads every value, since DuckDB tests a block's checksum only when it reads the block."""
    unreadable = []
    with ExitStack() as stack:
        connection = stack.enter_context(database.attach(path, read_only=True))
        for schema, table in connection.sql("SELECT schema_name, table_name FROM duckdb_tables()").fetchall():
            try:
                name = f"{duck.name(schema)}.{duck.name(table)}"
                connection.sql(f"SELECT bit_xor(hash(COLUMNS(*))) FROM {name}").fetchall()
            except duckdb.Error as error:
                if not database.is_corrupt(error):
                    raise
                unreadable.append(f"{schema}.{table}")
                connection = stack.enter_context(database.attach(path, read_only=True))  # it may have ended
    return unreadable


def _fault(path: Path, remedy: str) -> IvflowError:
    return IvflowError(f"{path} is {'damaged' if path.exists() else 'missing'}", remedy)


def _folder_faults(folder: Folder, stored: Mapping[str, _Stored]) -> Iterator[IvflowError]:
    needed = (folder.outputs / name for name, each in stored.items() if each.is_only_in_folder)
    for each in sorted({*needed, *folder.listed_folders()}):
        remedy = stored[each.name].remedy if each.name in stored else _UNUSED
        if not each.exists():
            yield _fault(each, remedy)
        for path in sizes.damaged_files(each):
            yield _fault(path, remedy if os.access(each, os.W_OK) else remedy + _UNWRITABLE)
    for path in (*folder.cache.glob("*.json"), *(folder.root / "runs").glob("*.json")):
        if not folder.read_checked(path):
            yield _fault(path, _UNUSED)
    yield from journal.faults(folder)

"""Reads the database and everything in its folder, and says what is damaged and how to mend it."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import duckdb
from filelock import FileLock, Timeout

from _ivflow import checksums, duck
from _ivflow.errors import InputError, IvflowError, TransientError, listed
from _ivflow.tasks.store import database, journal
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


def check(path: Path, wait: float) -> tuple[list[IvflowError], int]:
    """The faults and the number of files. A damaged folder gets a note, so that the next run mends it."""
    if not path.exists():
        raise InputError(f"there is nothing to check: {path} does not exist")
    checksums.forget()
    with suppress(IvflowError), open_upgraded(path, 0):
        pass  # an upgrade needs the lock; what stops it is met again below
    folder, faults, outputs = Folder.beside(path), [], []
    with ExitStack() as stack:
        if (folder.root / "lock").exists():
            with suppress(OSError):  # a backup may be read-only
                try:
                    stack.enter_context(FileLock(folder.root / "lock").acquire(timeout=wait))
                except Timeout:
                    raise TransientError(f"a run is using {path.name}", "try again when it ends") from None
        try:
            with open_upgraded(path, wait) as connection:
                if tables := _unreadable_tables(path):
                    faults.append(database.damaged(path, tables))
                folder, outputs = folder_of(connection, path), connection.sql(_OUTPUTS).fetchall()
        except TransientError:
            raise
        except IvflowError as error:  # it cannot be opened, or its list of outputs is damaged
            faults = faults or [error]
        faults += _folder_faults(folder, outputs)
        n_files = sum(len(files) for each in folder.listed_folders() for *_, files in os.walk(each))
    return faults, n_files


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


def _folder_faults(folder: Folder, outputs: list[tuple[Any, ...]]) -> Iterator[IvflowError]:
    """`outputs` are the rows of the query `_OUTPUTS`."""
    needed = (folder.outputs / name for name, records_in, *_ in outputs if records_in == "parquet")
    remedies = {
        name: _CURRENT if is_latest else _EARLIER.format(listed(runs)) for name, _, runs, is_latest in outputs
    }
    for each in sorted({*needed, *folder.listed_folders()}):
        remedy = remedies.get(each.name, _UNUSED)
        if not each.exists():
            yield _fault(each, remedy)
        for path in checksums.damaged_files(each):
            yield _fault(path, remedy if os.access(each, os.W_OK) else remedy + _UNWRITABLE)
    for path in (*folder.cache.glob("*.json"), *folder.runs.glob("*.json")):
        if not folder.read_checked(path):
            yield _fault(path, _UNUSED)
    yield from journal.faults(folder)

"""Brings a store to today's format when it is opened, so that no other code knows an earlier one."""

import json
import math
import os
import shutil
import zlib
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryDirectory

import duckdb

from _ivflow import checksums, duck
from _ivflow.errors import DamageError, IvflowError, TransientError
from _ivflow.schemas import resource
from _ivflow.tasks.store import database, replacing, views
from _ivflow.tasks.store.folder import MANIFEST, Folder
from _ivflow.tasks.store.model import Output, Run
from _ivflow.tasks.store.views import RECORD_VIEWS

_COPY = "upgraded-copy-of-the-store.duckdb"
_OF_OTHER_SHAPES = ("times", "parts")
# Ours have comments. `history.interactions` is slow, and is worked out from rows that the others show.
_VIEWS = """
    SELECT schema_name || '.' || view_name FROM duckdb_views()
    WHERE database_name = 'ivflow' AND schema_name IN ('main', 'history') AND comment NOT NULL
      AND view_name IN ? AND (schema_name, view_name) <> ('history', 'interactions')
"""


@contextmanager
def open_upgraded(
    path: Path, wait: float, on_wait: Callable[[str], None] = lambda message: None, *, has_lock: bool = False
) -> Iterator[duck.Connection]:
    """A read-only connection. Whoever cannot upgrade the store gets one to a temporary copy of it."""
    with database.naming_damage(path):
        with database.open_read_only(path, wait, on_wait) as connection:
            if database.is_current(connection):
                yield connection
                return
        if has_lock:
            _upgrade(path)
        elif not _try_to_upgrade(path):
            status = path.stat()
            path = Path(_temporary_copy(path.absolute(), status.st_ino, status.st_mtime_ns).name, _COPY)
        with database.open_read_only(path, wait, on_wait) as connection:
            yield connection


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
    _link_folder(Folder.beside(path), Folder.beside(copy))
    _migrate(copy, Folder.beside(copy))
    return place


def _migrate(draft: Path, folder: Folder) -> None:
    with replacing.open_draft(draft) as connection:
        version = database.format_version(connection)
        with _keeping_views(connection):
            database.migrate(connection)
            views.create_fixed_views(connection)
            views.create_unit_views(connection)
        if version < 4:
            connection.execute(f"SET VARIABLE ivflow_folder = {duck.literal_path(folder.root)}")
            with suppress(duckdb.Error):
                connection.execute(resource("count_records.sql"))
        connection.execute("CHECKPOINT")
        query = "SELECT fingerprint FROM _store.outputs WHERE records_in <> 'pruned'"
        with_records = duck.column(connection, query)
    if version < 4:
        _upgrade_folder(folder, with_records)


@contextmanager
def _keeping_views(connection: duck.Connection) -> Iterator[None]:
    """Raises unless each view shows the same afterwards, on the columns and for the runs that it had.

    The views of records are left out, since a migration touches neither them nor the records.
    """
    names = duck.column(connection, _VIEWS, [sorted(views.view_names() - RECORD_VIEWS.keys())])
    # Format 3 could show a unit both from a run and from the archive, which the ledger cannot.
    units = "history.units" if "history.units" in names else "history.scores"
    connection.execute(
        "CREATE TEMP TABLE kept_runs AS SELECT run_id FROM _store.runs;"
        f"CREATE TEMP TABLE shown_twice AS SELECT run_id, unit FROM {units} GROUP BY ALL HAVING count(*) > 1"
    )
    queries = {name: _summary(name, connection.sql(f"FROM {name}").columns) for name in names}
    before = {name: connection.sql(query).fetchall()[0] for name, query in queries.items()}
    yield
    for name, query in queries.items():
        digest, total = connection.sql(query).fetchall()[0]
        if digest != before[name][0] or not math.isclose(total, before[name][1], rel_tol=1e-6):
            raise IvflowError(
                f"cannot bring the database to today's format: the view {name} would show other rows",
                "it was left as it is, and the release that made it still opens it",
            )


def _summary(view: str, columns: list[str]) -> str:
    """SQL for a hash of the view's rows, and a total of the values that a new query may round otherwise."""
    rows, total = view, "0"
    if view == "main.interactions":
        columns, total = [each for each in columns if each != "value"], "coalesce(sum(abs(value)), 0)"
    if "run_id" not in columns:
        rows = f"(SELECT *, _store.latest() AS run_id FROM {view})"
    elif view != "main.alerts":  # which outlast their runs
        rows += " SEMI JOIN kept_runs USING (run_id)"
    if "unit" in columns:
        rows += " ANTI JOIN shown_twice USING (run_id, unit)"
    return f"SELECT sum(hash({', '.join(map(duck.name, columns))})), {total} FROM {rows}"


def _upgrade_folder(folder: Folder, with_records: Collection[str]) -> None:
    """To format 4, in steps that may be repeated. No earlier output is reused: those `with_records` stay."""
    folder.forget_sources()
    for output in folder.outputs.glob("*/"):
        if output.name not in with_records:
            folder.discard(output)
            continue
        with suppress(DamageError, FileNotFoundError, ValueError):  # it stays as it is, and counts as damaged
            _upgrade_output(folder, output)
    for note in folder.runs.glob("*.json"):
        with suppress(DamageError, ValueError):
            run = Run.model_validate_json(checksums.read(note) or note.read_bytes())
            folder.note(run.model_copy(update={"stages": []}))
    if not (journal := folder.root / "journal").is_symlink():
        for path in journal.glob("[0-9a-f]" * 32 + ".json"):
            path.rename(path.with_stem(f"{path.stem}_{zlib.crc32(path.read_bytes()):08x}"))


def _upgrade_output(folder: Folder, output: Path) -> None:
    """One without checksums gets them if its tables have all their rows."""
    entries = checksums.entries(output)
    if not entries or any(entry.checksum is None for entry in entries.values()):
        tables = Output.model_validate_json((output / MANIFEST).read_bytes()).tables
        if any(_rows(output / name) != rows for name, rows in tables.items()):
            raise DamageError.of(output)
        entries = checksums.measured(output)
    unlisted = (*_OF_OTHER_SHAPES, checksums.LIST, checksums.SUSPECTS)
    kept = {name: entry for name, entry in entries.items() if not name.startswith(unlisted)}
    folder.write_checked(output / checksums.LIST, json.dumps(kept))
    for table in (output / name for name in _OF_OTHER_SHAPES):
        if table.is_symlink():
            table.unlink()
        folder.discard(table)


def _rows(table: Path) -> int | None:
    """None if there is no part, or one cannot be opened."""
    return duck.peek(f"SELECT sum(num_rows) FROM parquet_file_metadata({duck.literal_path(table)} || '/*')")


def _link_folder(folder: Folder, copy: Folder) -> None:
    """Make a folder that has the same outputs and journal, and can be upgraded without changing those."""
    copy.root.mkdir()
    copy.prepare()
    (copy.root / "journal").symlink_to(folder.root / "journal")
    for path in folder.outputs.glob("*/*"):
        target = copy.outputs / path.relative_to(folder.outputs)
        target.parent.mkdir(exist_ok=True)
        with suppress(OSError):  # a run has just removed it, or this user may not read it
            if path.is_dir():
                target.symlink_to(path)
            else:
                shutil.copyfile(path, target)

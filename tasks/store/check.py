"""Reads the database and everything in its folder, and says what is damaged and how to mend it."""

import json
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from pathlib import Path

import duckdb
from filelock import FileLock, Timeout

from _ivflow import checksums
from _ivflow.errors import DamageError, InputError, IvflowError, TransientError, listed
from _ivflow.tasks.store import blocks, database, journal, sizes
from _ivflow.tasks.store.folder import Folder

_CURRENT = "`ivflow run` makes it again from the source; if that is gone, restore it from a backup"
_EARLIER = (
    "it belongs to run {}: restore it from a backup, or the next run lets go of those records;"
    " the results stay"
)
_CACHED = "it is made again when a run next reads the sources, as `ivflow run --force` does"
_NOTE = "it notes a run that was interrupted; the next run removes it"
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
    without_checksum: int = 0
    """Parts stored by earlier releases, of which only the size or the footer is known."""


@dataclass(frozen=True)
class _Stored:
    is_only_in_folder: bool
    remedy: str


def check(path: Path, wait: float) -> Checked:
    """Changes nothing, but for a note in each damaged folder that has the next run make it again."""
    if not path.exists():
        raise InputError(f"there is nothing to check: {path} does not exist")
    folder, checked = Folder.beside(path), Checked()
    checksums.forget()
    with ExitStack() as stack:
        if (folder.root / "lock").exists():
            with suppress(OSError):  # a backup may be read-only
                try:
                    stack.enter_context(FileLock(folder.root / "lock").acquire(timeout=wait))
                except Timeout:
                    raise TransientError(f"a run is using {path.name}", "try again when it ends") from None
        stored = _check_database(path, wait, checked.faults)
        checked.faults += [*_output_faults(folder, stored), *_other_faults(folder)]
        for file in (*folder.outputs.rglob("*"), *folder.cache.rglob("*")):
            checked.files += file.is_file()
            checked.without_checksum += file.suffix == ".parquet" and not _has_checksum(file)
    return checked


def _check_database(path: Path, wait: float, faults: list[IvflowError]) -> dict[str, _Stored]:
    """Returns the outputs that it knows of, by fingerprint."""
    try:
        with database.open_read_only(path, wait) as connection:
            if tables := blocks.unreadable_tables(path):
                faults.append(database.damaged(path, tables))
            rows = connection.sql(_OUTPUTS).fetchall()
    except TransientError:
        raise
    except IvflowError as error:  # it cannot be opened
        faults.append(error)
        return {}
    except duckdb.Error as error:
        if not database.is_corrupt(error):
            raise
        faults[:] = faults or [database.damaged(path)]
        return {}
    return {
        name: _Stored(place == "parquet", _CURRENT if is_current else _EARLIER.format(listed(runs)))
        for name, place, runs, is_current in rows
    }


def _fault(path: Path, remedy: str) -> IvflowError:
    return IvflowError(f"{path} is {'damaged' if path.exists() else 'missing'}", remedy)


def _output_faults(folder: Folder, stored: Mapping[str, _Stored]) -> Iterator[IvflowError]:
    needed = (folder.outputs / name for name, each in stored.items() if each.is_only_in_folder)
    for output in sorted({*needed, *folder.outputs.glob("*")}):
        remedy = stored[output.name].remedy if output.name in stored else _CURRENT
        for path in sizes.damaged_files(output) or ([] if folder.output(output.name) else [output]):
            yield _fault(path, remedy)


def _other_faults(folder: Folder) -> Iterator[IvflowError]:
    lists = folder.cache.rglob(sizes.SIZES)
    cached = {path for each in lists for path in sizes.damaged_files(each.parent)}
    for path in sorted(cached.union(filter(_is_damaged_json, folder.cache.rglob("*.json")))):
        yield _fault(path, _CACHED)
    for path in filter(_is_damaged_json, (folder.root / "runs").glob("*.json")):
        yield _fault(path, _NOTE)
    yield from journal.faults(folder)


def _is_damaged_json(path: Path) -> bool:
    try:
        json.loads(checksums.read(path))
    except (DamageError, ValueError):
        return True
    return False


def _has_checksum(part: Path) -> bool:
    try:
        entry = (checksums.entries(part.parent.parent) or {}).get(f"{part.parent.name}/{part.name}")
    except DamageError:
        return True
    return bool(entry and entry.checksum is not None)

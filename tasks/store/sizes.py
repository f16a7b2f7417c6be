"""Tells whether a stored folder still has all of its files, each whole.

A folder lists its files' sizes and checksums. `is_whole` costs one `stat` a part, and `damaged_files` reads
everything. Format 2 listed sizes alone. Format 1 kept no list: there the parts' footers are read instead.
"""

import json
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from _ivflow import checksums, duck
from _ivflow.checksums import Entry
from _ivflow.errors import DamageError

SIZES = checksums.LIST


def measured(folder: Path, *, is_new: bool) -> str:
    """The text of the folder's list. Only a new folder gets checksums: an old one may have decayed."""
    entries = dict(checksums.linked(folder))
    (folder / checksums.LINKED).unlink(missing_ok=True)
    listed = {}
    for each in os.scandir(folder):
        names = [f"{each.name}/{part.name}" for part in os.scandir(each)] if each.is_dir() else []
        for name in [each.name] if is_new and each.is_file() else names:
            listed[name] = entries.get(name) or Entry(
                (folder / name).stat().st_size,
                checksums.of_file(folder / name, is_new=True) if is_new else None,
            )
    return checksums.wrap(json.dumps(listed))


def is_whole(folder: Path, without_list: Callable[[], bool]) -> bool:
    """`without_list` decides if the folder has no readable list.

    Of the parts, only those are hashed that have been found damaged before.
    """
    try:
        if (entries := checksums.entries(folder)) is None:
            return without_list()
        listed_at, suspects = (folder / SIZES).stat().st_mtime_ns, _suspects(folder)
        return all(
            _is_as_listed(f"{folder}/{name}", entry.size, listed_at)
            if name.endswith(".parquet") and name not in suspects
            else checksums.matches(folder / name, entry)
            for name, entry in entries.items()
        )
    except (FileNotFoundError, DamageError):
        return False


def _suspects(folder: Path) -> set[str]:
    try:
        return set((folder / checksums.SUSPECTS).read_text("utf-8", "replace").splitlines())
    except FileNotFoundError:
        return set()


def _is_as_listed(part: str, size: int, listed_at: int) -> bool:
    status = os.stat(part)  # noqa: PTH116 (making a Path costs more than the call)
    if status.st_size != size or status.st_mtime_ns <= listed_at:
        return status.st_size == size
    with Path(part).open("rb") as file:  # it is newer than the list: either changed, or just copied
        file.seek(-4, os.SEEK_END)
        return file.read() == b"PAR1"


def damaged_files(folder: Path, table: str | None = None) -> list[Path]:
    """Hash the folder's files, or those of one table. From then on, `is_whole` knows of any that fail."""
    try:
        entries = checksums.entries(folder) or {}
    except DamageError:
        return [folder / SIZES]
    names = [
        name
        for name, entry in entries.items()
        if (not table or name.startswith(f"{table}/")) and not checksums.matches(folder / name, entry)
    ]
    if new := set(names) - _suspects(folder):
        checksums.suspect(folder, new)
    return [folder / name for name in names]


def has_rows(folder: Path, tables: Mapping[str, int]) -> bool:
    """Whether each table's parts can be opened, and have that many rows."""
    return all(_rows(list((folder / name).glob("*.parquet"))) == rows for name, rows in tables.items())


def has_pieces(folder: Path, tables: Sequence[str], rows: int) -> bool:
    """Whether a converted source of that many `rows` has each of its pieces in each table."""
    parts = {name: list((folder / name).glob("*.parquet")) for name in tables}
    if not folder.exists() or len({len(each) for each in parts.values()}) > 1:
        return False
    counts = {name: count for name, each in parts.items() if (count := _rows(each)) is not None}
    return len(counts) == len(tables) and counts["records"] + counts["dropped"] >= rows


def _rows(parts: Sequence[Path]) -> int | None:
    """None if there is no part, or one cannot be opened."""
    paths = ", ".join(map(duck.literal_path, parts))
    return duck.peek(f"SELECT sum(num_rows) FROM parquet_file_metadata([{paths}])") if parts else None

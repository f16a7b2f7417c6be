"""Tells whether a stored folder still has all of its files, each whole.

A folder lists its files' sizes and checksums. `is_whole` costs one `stat` a part, and `damaged_files` reads
everything.
"""

import os
from contextlib import suppress
from pathlib import Path

from _ivflow import checksums
from _ivflow.checksums import LIST, Entry
from _ivflow.errors import DamageError


def measured(folder: Path) -> dict[str, Entry]:
    """What the folder's list should hold."""
    entries = checksums.linked(folder)
    (folder / checksums.LINKED).unlink(missing_ok=True)
    listed = {}
    for each in os.scandir(folder):
        names = [f"{each.name}/{part.name}" for part in os.scandir(each)] if each.is_dir() else [each.name]
        for name in names:
            listed[name] = entries.get(name) or Entry(
                (folder / name).stat().st_size, checksums.of_file(folder / name, is_new=True)
            )
    return listed


def is_whole(folder: Path) -> bool:
    """Of the parts, only those are hashed that have been found damaged before."""
    try:
        if (entries := checksums.entries(folder)) is None:
            return False
        listed_at, suspects = (folder / LIST).stat().st_mtime_ns, _suspects(folder)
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
    names = [LIST] if folder.exists() else []
    with suppress(DamageError):
        if entries := checksums.entries(folder):
            chosen = (name for name in entries if not table or name.startswith(f"{table}/"))
            names = [name for name in chosen if not checksums.matches(folder / name, entries[name])]
    if new := set(names) - _suspects(folder):
        checksums.suspect(folder, new)
    return [folder / name for name in names]

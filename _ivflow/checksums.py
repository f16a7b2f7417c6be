"""Checksums of the files that are stored beside the database.

A stored folder lists the size and CRC-32 of each of its files. A part is compared with that list when a run
first reads it, so parts that are not read cost nothing. A small file on its own carries its checksum inside.
"""

import json
import os
import zlib
from collections.abc import Iterable
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from _ivflow.errors import DamageError

LIST = "sizes.json"
LINKED = "linked.txt"
"""In a folder that is still being written: the checksums that its linked parts brought along."""
SUSPECTS = "damaged.txt"
"""The folder's files that have failed their checksum. Plans test them again, as they may be restored."""

_BEFORE, _AFTER = b'{"crc32":"', b'","content":'
_START = len(_BEFORE) + 8 + len(_AFTER)

_hashed: dict[tuple[int, ...], int] = {}


class Entry(NamedTuple):
    size: int
    checksum: int


def wrap(text: str) -> str:
    """JSON that holds the JSON `text` and its checksum."""
    return f"{_BEFORE.decode()}{zlib.crc32(text.encode()):08x}{_AFTER.decode()}{text}}}"


def read(path: Path) -> bytes:
    """The JSON in a file that was written with `wrap`. Empty for any other file."""
    data = path.read_bytes()
    if not (data.startswith(_BEFORE) or data[:_START].endswith(_AFTER)):  # one fault cannot spoil both
        return b""
    content = data[_START:-1]
    if data != b"%s%08x%s%s}" % (_BEFORE, zlib.crc32(content), _AFTER, content):
        raise DamageError.of(path)
    return content


def _identity(path: Path | str) -> tuple[int, ...]:
    status = os.stat(path)  # noqa: PTH116 (making a Path costs more than the call)
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns


def of_file(path: Path, *, is_new: bool = False) -> int:
    """A file is hashed once until `forget`, whichever of its hard links is named.

    A new file is hashed in any case, since it may have the inode of one that was removed.
    """
    checksum = _hashed.get(key := _identity(path))
    if checksum is None or is_new:
        checksum = 0
        with path.open("rb", buffering=0) as file:
            while block := file.read(1 << 18):
                checksum = zlib.crc32(block, checksum)
        _hashed[key] = checksum
    return checksum


def forget() -> None:
    """Call this as a run or a query begins: a file can decay while the process lives."""
    _hashed.clear()
    _parsed.cache_clear()


def entries(folder: Path) -> dict[str, Entry] | None:
    """The folder's list, by relative path. None if it has none; a list that is damaged raises."""
    try:
        return _parsed(folder / LIST, _identity(folder / LIST))
    except (FileNotFoundError, NotADirectoryError):
        return None


@lru_cache(64)
def _parsed(path: Path, identity: tuple[int, ...]) -> dict[str, Entry] | None:
    try:
        if path.name == LINKED:
            lines = (json.loads(line) for line in path.read_bytes().splitlines())
            return {name: Entry(*entry) for name, entry in lines}
        return {name: Entry(*entry) for name, entry in json.loads(read(path)).items()}
    except (ValueError, TypeError, AttributeError):
        return None


def linked(draft: Path) -> dict[str, Entry]:
    try:
        return _parsed(draft / LINKED, _identity(draft / LINKED)) or {}
    except FileNotFoundError:
        return {}


def _name(part: Path) -> str:
    return f"{part.parent.name}/{part.name}"


def _entries_around(part: Path) -> dict[str, Entry]:
    try:
        return entries(part.parent.parent) or linked(part.parent.parent)
    except (PermissionError, IsADirectoryError):  # the part is a source, and that file is its owner's
        return {}


def pass_on(source: Path, target: Path) -> None:
    """Note that the part `target` is a link to `source`, or a copy, and so has the same checksum."""
    if entry := _entries_around(source).get(_name(source)):
        with (target.parent.parent / LINKED).open("a", encoding="utf-8") as file:
            file.write(json.dumps([_name(target), entry]) + "\n")


def matches(path: Path, entry: Entry) -> bool:
    try:
        return path.stat().st_size == entry.size and entry.checksum == of_file(path)
    except FileNotFoundError:
        return False


def suspect(folder: Path, names: Iterable[str]) -> None:
    """Leave word for the next plan, if the folder can be written."""
    with suppress(OSError), (folder / SUSPECTS).open("a", encoding="utf-8") as file:
        file.writelines(f"{name}\n" for name in names)


def verify(parts: Iterable[Path]) -> None:
    """Raise `DamageError` if one of these Parquet files is a stored part that is not as it was stored."""
    table, listed = None, {}
    for part in parts:
        if part.parent != table:
            table, listed = part.parent, _entries_around(part)
        if (entry := listed.get(_name(part))) and not matches(part, entry):
            suspect(part.parent.parent, [_name(part)])
            raise DamageError.of(part)


def measured(folder: Path) -> dict[str, Entry]:
    """What the folder's list should hold."""
    known = linked(folder)
    (folder / LINKED).unlink(missing_ok=True)
    listed = {}
    for each in os.scandir(folder):
        names = [f"{each.name}/{part.name}" for part in os.scandir(each)] if each.is_dir() else [each.name]
        for name in names:
            listed[name] = known.get(name) or Entry(
                (folder / name).stat().st_size, of_file(folder / name, is_new=True)
            )
    return listed


def is_whole(folder: Path) -> bool:
    """Costs one `stat` a part. Of the parts, only those are hashed that have been found damaged before."""
    try:
        if (known := entries(folder)) is None:
            return False
        listed_at, suspects = (folder / LIST).stat().st_mtime_ns, _suspects(folder)
        return all(
            _is_as_listed(f"{folder}/{name}", entry.size, listed_at)
            if name.endswith(".parquet") and name not in suspects
            else matches(folder / name, entry)
            for name, entry in known.items()
        )
    except (FileNotFoundError, DamageError):
        return False


def _suspects(folder: Path) -> set[str]:
    try:
        return set((folder / SUSPECTS).read_text("utf-8", "replace").splitlines())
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
        if known := entries(folder):
            chosen = (name for name in known if not table or name.startswith(f"{table}/"))
            names = [name for name in chosen if not matches(folder / name, known[name])]
    if new := set(names) - _suspects(folder):
        suspect(folder, new)
    return [folder / name for name in names]

"""Tells whether a stored folder still has all of its Parquet parts, each whole.

A folder lists its parts' sizes, so the check costs one `stat` a part. Format 1 kept no such list: there the
parts' footers are read instead.
"""

import json
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from _ivflow import duck

SIZES = "sizes.json"


def measured(folder: Path) -> str:
    """The text of the folder's list of sizes."""
    return json.dumps(
        {
            f"{table.name}/{part.name}": part.stat().st_size
            for table in folder.iterdir()
            if table.is_dir()
            for part in list(os.scandir(table))
        }
    )


def is_whole(folder: Path, without_list: Callable[[], bool]) -> bool:
    """`without_list` decides if the folder has no readable list of sizes."""
    try:
        sizes, listed_at = json.loads((folder / SIZES).read_bytes()), (folder / SIZES).stat().st_mtime_ns
    except (FileNotFoundError, ValueError):
        return without_list()
    try:
        return all(_is_as_listed(f"{folder}/{name}", size, listed_at) for name, size in sizes.items())
    except FileNotFoundError:
        return False


def _is_as_listed(part: str, size: int, listed_at: int) -> bool:
    status = os.stat(part)  # noqa: PTH116 (making a Path costs more than the call)
    if status.st_size != size or status.st_mtime_ns <= listed_at or not part.endswith(".parquet"):
        return status.st_size == size
    with Path(part).open("rb") as file:  # it is newer than the list: either changed, or just copied
        file.seek(-4, os.SEEK_END)
        return file.read() == b"PAR1"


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

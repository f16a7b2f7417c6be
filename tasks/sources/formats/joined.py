"""Joins small files of one layout end to end, since reading each alone costs far more than its records."""

import codecs
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from uuid import uuid4

import numpy as np
import polars as pl

from _ivflow.tasks.sources.formats import access_log, delimited, json_lines, parquet, pieces, reader_of, text
from _ivflow.tasks.sources.formats.archives import unpacked
from _ivflow.tasks.sources.formats.batches import CELLS_IN_A_PIECE, ROWS_IN_A_FILE, Piece, ReadJob

LARGEST_FILE = 512 << 10
"""In bytes. Beyond this, what a file costs by itself matters little beside what its records cost."""


@dataclass(frozen=True)
class SmallFile:
    job: ReadJob
    layout: Hashable
    """Files can be joined if this is equal."""
    header: bytes = b""
    lines: bytes | None = None
    """Those under the header. None for Parquet."""


def opened(job: ReadJob, scratch: Path) -> SmallFile | None:
    """None if the file has to be read by itself."""
    table = next(unpacked(job, scratch))
    if table.name != job.name or table.path.stat().st_size > 8 * LARGEST_FILE:
        return None
    data = table.path.read_bytes()
    if (read := reader_of(data[:4096])) is parquet.read:
        return SmallFile(table, tuple(pl.read_parquet_schema(data).items()))
    if read not in (delimited.read, json_lines.read, access_log.read):
        return None
    first, end, rest = (data := b"".join(text.blocks(table))).partition(b"\n")
    if read is delimited.read:  # an open quote would swallow the next file's lines
        return (
            SmallFile(table, first, first + end, rest) if first.strip() and not data.count(b'"') % 2 else None
        )
    return SmallFile(table, (read, *re.findall(rb'"([^"]*)"\s*:', first)), lines=data)


def joined_pieces(job: ReadJob, files: Sequence[SmallFile], scratch: Path) -> list[Piece] | None:
    """`_row` also says which file a record is in, as `Piece.files` explains. None if a line is no record."""
    if files[0].lines is None:
        return _parquet(replace(job, path=files[0].job.path), files, scratch)
    bodies, path = [file.lines or b"" for file in files], scratch / uuid4().hex
    path.write_bytes(b"".join([codecs.BOM_UTF8, files[0].header, *bodies]))
    starts, found = np.cumsum([0, *(each.count(b"\n") for each in bodies)]), []
    for piece in pieces(replace(job, path=path), scratch):
        lines = (frame := piece.whole())["_row"].to_numpy()
        places = np.searchsorted(starts, lines - bool(files[0].header)) - 1
        if piece.bad_lines or places.max(initial=0) >= len(files):
            return None
        found.append(
            piece.replaced(frame.with_columns(_row=places * ROWS_IN_A_FILE + lines - starts[places]), scratch)
        )
    return found


def _parquet(job: ReadJob, files: Sequence[SmallFile], scratch: Path) -> list[Piece] | None:
    first = next(parquet.read(job))
    if not isinstance(first, Piece) or not first.schema:
        return None
    if job.settings.timezone and any(dtype == pl.Datetime("ns", None) for _, dtype in first.schema.values()):
        return None  # a later file may be Spark's, whose times look like these but are in UTC
    paths, most = [str(file.job.path) for file in files], CELLS_IN_A_PIECE // len(first.schema)
    chosen = [pl.nth(place).alias(name) for name, (place, _) in first.schema.items()]
    place = pl.col("_file").cast(pl.Enum(paths)).to_physical().cast(pl.Int64)
    frame = pl.scan_parquet(paths, glob=False, hive_partitioning=False, include_file_paths="_file")
    found = frame.head(most).select(*chosen, _row=place).collect()
    rows = pl.col("_row") * ROWS_IN_A_FILE + pl.int_range(1, pl.len() + 1).over("_row")
    return [first.replaced(found.with_columns(_row=rows).rechunk(), scratch)] if found.height < most else None

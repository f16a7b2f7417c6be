"""Surveys small files of one layout as one, since reading each alone costs far more than its records.

If anything is irregular, they are tried in halves, and then alone.
"""

import codecs
import re
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, groupby
from pathlib import Path
from uuid import uuid4

import numpy as np
import polars as pl

from _ivflow.config.source import Source
from _ivflow.errors import InputError, IvflowError
from _ivflow.tasks.records.engine import checkpoint
from _ivflow.tasks.sources.files import SourceFile
from _ivflow.tasks.sources.formats import access_log, delimited, json_lines, parquet, pieces, reader_of, text
from _ivflow.tasks.sources.formats.archives import unpacked
from _ivflow.tasks.sources.formats.batches import CELLS_IN_A_PIECE, ROWS_IN_A_FILE, Piece, ReadJob
from _ivflow.tasks.sources.inference.survey import Surveyed, reading_faults, survey_pieces
from _ivflow.tasks.sources.tidying import folder_columns
from _ivflow.tasks.sources.values.numbers import MARKS

LARGEST_FILE = 512 << 10
"""In bytes. Beyond this, what a file costs by itself matters little beside what its records cost."""
_FEWEST_TO_HALVE = 8


@dataclass(frozen=True)
class SmallFile:
    job: ReadJob
    layout: Hashable
    """Files can be joined if this is equal."""
    header: bytes = b""
    lines: bytes | None = None
    """Those under the header. None for Parquet."""


def survey_together(settings: Source, scratch: Path, files: Sequence[SourceFile]) -> list[Surveyed]:
    """Each survey is of some consecutive files. Those that are in none have to be read by themselves."""

    def small(file: SourceFile) -> SmallFile | None:
        with suppress(IvflowError, OSError), reading_faults(file):  # reading it alone names the fault
            return _opened(ReadJob(file.path, file.name, settings, scratch))
        return None

    runs = groupby(map(small, files), lambda file: file and (file.layout, *folder_columns(file.job.name)))
    return [each for _, alike in runs for each in _in_halves(list(filter(None, alike)))]


def _opened(job: ReadJob) -> SmallFile | None:
    """None if the file has to be read by itself."""
    table = next(unpacked(job))
    if table.name != job.name or table.path.stat().st_size > 8 * LARGEST_FILE:
        return None
    data = table.path.read_bytes()
    if (read := reader_of(data[:4096])) is parquet.read:
        return SmallFile(table, tuple(pl.read_parquet_schema(data).items()))
    if read not in (delimited.read, json_lines.read, access_log.read):
        return None
    first, end, rest = (data := b"".join(text.blocks(table))).partition(b"\n")
    if read is delimited.read:  # an open quote would swallow the next file's lines
        can_join = first.strip() and not data.count(b'"') % 2
        return SmallFile(table, first, first + end, rest) if can_join else None
    return SmallFile(table, (read, *re.findall(rb'"([^"]*)"\s*:', first)), lines=data)


def _joined_text(job: ReadJob, files: Sequence[SmallFile]) -> list[Piece]:
    """`_row` also says which file a record is in, as `Piece.files` says. Empty if a line is no record."""
    bodies, path = [file.lines or b"" for file in files], job.scratch / uuid4().hex
    path.write_bytes(b"".join([codecs.BOM_UTF8, files[0].header, *bodies]))
    starts, found = np.cumsum([0, *(each.count(b"\n") for each in bodies)]), []
    for piece in pieces(replace(job, path=path)):
        lines = (frame := piece.whole())["_row"].to_numpy()
        places = np.searchsorted(starts, lines - bool(files[0].header)) - 1
        if piece.bad_lines or places.max(initial=0) >= len(files):
            return []
        rows = places * ROWS_IN_A_FILE + lines - starts[places]
        found.append(job.rewrite(piece, frame.with_columns(_row=rows)))
    return found


def _joined_parquet(job: ReadJob, files: Sequence[SmallFile]) -> list[Piece]:
    first = next(parquet.read(job))
    if first.offset is None or not first.schema:  # without an offset, its columns needed converting
        return []
    if job.settings.timezone and any(dtype == pl.Datetime("ns", None) for _, dtype in first.schema.values()):
        return []  # a later file may be Spark's, whose times look like these but are in UTC
    paths, most = [str(file.job.path) for file in files], CELLS_IN_A_PIECE // len(first.schema)
    chosen = [pl.nth(place).alias(name) for name, (place, _) in first.schema.items()]
    place = pl.col("_file").cast(pl.Enum(paths)).to_physical().cast(pl.Int64)
    frame = pl.scan_parquet(paths, glob=False, hive_partitioning=False, include_file_paths="_file")
    found = frame.head(most).select(*chosen, _row=place).collect()
    rows = pl.col("_row") * ROWS_IN_A_FILE + pl.int_range(1, pl.len() + 1).over("_row")
    return [job.rewrite(first, found.with_columns(_row=rows).rechunk())] if found.height < most else []


def _in_halves(files: Sequence[SmallFile]) -> list[Surveyed]:
    checkpoint()
    with suppress(InputError, pl.exceptions.PolarsError, pl.exceptions.PanicException):
        if len(files) > 1 and (found := _survey(files)):
            return [found]
    if len(files) < _FEWEST_TO_HALVE:
        return []
    return _in_halves(files[: len(files) // 2]) + _in_halves(files[len(files) // 2 :])


def _survey(files: Sequence[SmallFile]) -> Surveyed | None:
    first, names = files[0].job, [file.job.name for file in files]
    job = ReadJob(first.path, first.name, first.settings, first.scratch, others=names[1:])
    join = _joined_parquet if files[0].lines is None else _joined_text
    found, read = survey_pieces(job, join(job, files))
    # Each file has its own decimal mark, and its own order of day and month.
    counts = [column.counts for column in found.columns.values()]
    marks = {mark for mark in MARKS for each in counts if each[mark] > each["both"]}
    is_open = not job.settings.date_order and any(each["open"] or each["hours"] for each in counts)
    ambiguous = "ambiguous comma" if found.decimal == "." and "," not in marks else "ambiguous"
    is_open |= not job.settings.decimal and any(each[ambiguous] for each in counts)
    is_open |= found.findings.has_numbers_as_text
    maybe_intervals = (column.counts for column in found.columns.values() if column.bounds)
    is_open |= any(max(each[mark] for mark in MARKS) < each["filled"] for each in maybe_intervals)
    if not found.rows or found.warnings or len(marks) > 1 or is_open:
        return None
    examples = (kept for column in found.columns.values() for kept in column.examples.values())
    for example in chain.from_iterable(examples):
        place, example.line = divmod(example.line, ROWS_IN_A_FILE)
        example.file = names[place]
    return found, [replace(piece, files=names) for piece in read]

"""Joins small files of one layout into one table, at a fraction of the cost of reading each.

A file takes part only if it is so plain that its own reader would find nothing to decide or to report.
"""

import csv
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

import numpy as np
import polars as pl
from polars.exceptions import PanicException, PolarsError

from _ivflow.errors import InputError
from _ivflow.tasks.records.columns import plain
from _ivflow.tasks.sources.findings import Findings
from _ivflow.tasks.sources.formats import delimited, json_lines, parquet, reader_of, stacked, text
from _ivflow.tasks.sources.formats.archives import unpacked
from _ivflow.tasks.sources.formats.batches import CELLS_IN_A_PIECE, ROWS_IN_A_FILE, Batch, Piece, ReadJob
from _ivflow.tasks.sources.formats.body import kind
from _ivflow.tasks.sources.formats.dialect import DELIMITERS, Dialect, sniff

LARGEST_FILE = 512 << 10
"""In bytes. Beyond this, what a file costs by itself matters little beside what its records cost."""
_FAULTS = (InputError, OSError, ValueError, RecursionError, csv.Error, PolarsError, PanicException)


@dataclass(frozen=True)
class SmallFile:
    job: ReadJob
    layout: Hashable
    """Files can be joined if this is equal."""
    content: Dialect | list[json_lines.Record] | None = None
    body: bytes = b""
    """The lines under the header."""
    rows: Sequence[int] = ()
    """The line of each JSON record."""

    @property
    def is_parquet(self) -> bool:
        return self.content is None


class Opener:
    """Opens files one after the other, and works out a dialect once for all files that begin alike."""

    def __init__(self, scratch: Path) -> None:
        self._scratch = scratch
        self._dialects: dict[Hashable, Dialect | None] = {}

    def open(self, job: ReadJob) -> SmallFile | None:
        """None if the file has to be read by itself."""
        warnings: list[str] = []
        try:
            table = next(unpacked(replace(job, warn=warnings.append), self._scratch))
            found = self._open(table) if table.name == job.name else None
        except _FAULTS:
            return None
        return None if warnings else found

    def _open(self, job: ReadJob) -> SmallFile | None:
        with job.path.open("rb") as file:
            head = file.read(4096)
            if file.seek(0, 2) > 8 * LARGEST_FILE:  # as it is once unpacked
                return None
        read = reader_of(head)
        if read is parquet.read:
            return SmallFile(job, tuple(pl.read_parquet_schema(job.path.read_bytes()).items()))
        if read is json_lines.read and (entries := list(json_lines.entries(job))):
            records = [json_lines.record_in(line) for _, line in entries]
            keys = frozenset(chain.from_iterable(records))
            return SmallFile(job, keys, records, rows=[row for row, _ in entries])
        return self._delimited(job, b"".join(text.blocks(job))) if read is delimited.read else None

    def _delimited(self, job: ReadJob, data: bytes) -> SmallFile | None:
        header, _, body = data.partition(b"\n")
        body = body.rstrip(b"\n") + b"\n"
        delimiter = job.settings.delimiter or max(DELIMITERS, key=header.decode().count)
        rivals = "" if job.settings.delimiter else DELIMITERS.partition(delimiter)[0]
        lines, quotes = body.count(b"\n"), body.count(b'"')
        if (
            delimiter == " "
            or quotes % 2
            or (not quotes and body.count(mark := delimiter.encode()) != lines * header.count(mark))
            or any(2 * data.count(each.encode()) > lines for each in rivals)
            or (b"#" in data and any(line.lstrip(b' \t"').startswith(b"#") for line in data.split(b"\n")))
            or stacked.has_wordy_line(body)
        ):
            return None
        first = next(csv.reader([body[: body.index(b"\n")].decode()], delimiter=delimiter))
        if (start := (header, *map(kind, first))) not in self._dialects:
            self._dialects[start] = _plain_dialect(job, data, delimiter)
        dialect = self._dialects[start]
        return SmallFile(job, header, dialect, body) if dialect else None


def _plain_dialect(job: ReadJob, data: bytes, delimiter: str) -> Dialect | None:
    """None unless the first line is a header of words, with the records right under it."""
    warnings: list[str] = []
    dialect = sniff(job := replace(job, warn=warnings.append, findings=Findings()), data)
    header = next(csv.reader([data[: data.index(b"\n")].decode()], delimiter=delimiter))
    is_plain = (dialect.delimiter, dialect.first_line, len(dialect.names)) == (delimiter, 2, len(header))
    has_words = {kind(cell) for cell in header} <= {"word", ""}
    return dialect if is_plain and has_words and not warnings and job.findings == Findings() else None


def join(job: ReadJob, files: Sequence[SmallFile]) -> Batch | None:
    """None if the files differ after all. `_row` also says which file it is in, as `Piece.files` explains."""
    if isinstance(dialect := files[0].content, Dialect):
        return _delimited(dialect, files)
    return _parquet(job, files) if files[0].is_parquet else _json(job, files)


def _delimited(dialect: Dialect, files: Sequence[SmallFile]) -> Batch | None:
    if not (batch := delimited.regular_batch(dialect, b"".join(file.body for file in files), 0)):
        return None
    starts = np.cumsum([0, *(file.body.count(b"\n") for file in files)])
    lines = batch.frame["_row"].to_numpy()
    places = np.searchsorted(starts, lines, "right") - 1
    rows = pl.Series(places * ROWS_IN_A_FILE + lines - starts[places] + dialect.first_line)
    return delimited.finished(dialect, Batch(batch.frame.with_columns(_row=rows)))


def _json(job: ReadJob, files: Sequence[SmallFile]) -> Batch | None:
    table = json_lines.Table(job)
    for place, file in enumerate(files):
        assert isinstance(file.content, list)
        for row, record in zip(file.rows, file.content, strict=True):
            table.add(place * ROWS_IN_A_FILE + row, record)
    if len(table.keys) * len(table.rows) > CELLS_IN_A_PIECE:
        return None
    keys, batch = files[0].layout, table.take()
    assert isinstance(keys, frozenset)
    # A file's own values decide whether a column of it is one of numbers or of text.
    has_numbers = (pl.selectors.numeric().is_not_null().any()).over(pl.col("_row") // ROWS_IN_A_FILE).all()
    if table.has_mixed_columns or not all(batch.frame.select(has_numbers).row(0)):
        return None
    return batch if len(set(map(plain, keys))) == len(keys) else None


def _parquet(job: ReadJob, files: Sequence[SmallFile]) -> Batch | None:
    first = next(parquet.read(replace(job, path=files[0].job.path)))
    if not isinstance(first, Piece) or not first.schema:
        return None
    if job.settings.timezone and any(dtype == pl.Datetime("ns", None) for _, dtype in first.schema.values()):
        return None  # a later file may be Spark's, whose times look like these but are in UTC
    paths, most = [str(file.job.path) for file in files], CELLS_IN_A_PIECE // len(first.schema)
    chosen = [pl.nth(place).alias(name) for name, (place, _) in first.schema.items()]
    place = pl.col("_file").rle_id().cast(pl.Int64)
    frame = pl.scan_parquet(paths, glob=False, hive_partitioning=False, include_file_paths="_file")
    found = frame.head(most).select(*chosen, _row=place).collect()
    rows = pl.col("_row") * ROWS_IN_A_FILE + pl.int_range(1, pl.len() + 1).over("_row")
    return Batch(found.with_columns(_row=rows).rechunk()) if found.height < most else None

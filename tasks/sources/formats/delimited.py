"""CSV and TSV. polars reads the well-formed blocks. Others are read line by line, to report each bad line."""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import chain, groupby

import numpy as np
import polars as pl

from _ivflow.tasks.sources.formats.batches import (
    COMMENT,
    LONGEST_LINE,
    REPEATED_HEADER,
    BadLine,
    Batch,
    ReadJob,
)
from _ivflow.tasks.sources.formats.body import width
from _ivflow.tasks.sources.formats.dialect import Dialect, sniff
from _ivflow.tasks.sources.formats.stacked import cut
from _ivflow.tasks.sources.formats.text import blocks

_MOST_LINES_IN_A_RECORD = 1_000
_NEEDLESS_SPACES = re.compile(rb"(?m)^ +| +$|(?<= ) +")
_QUOTE, _NEWLINE = ord('"'), ord("\n")


def read(job: ReadJob) -> Iterator[Batch]:
    for start, parts in groupby(cut(job, blocks(job)), lambda part: part[0]):
        yield from _table(job.with_header(1) if start > 1 else job, (block for _, block in parts), start)


def _table(job: ReadJob, stream: Iterator[bytes], start: int) -> Iterator[Batch]:
    dialect = sniff(job, head := next(stream))
    line = start + dialect.first_line - 1
    rest = b""
    after_header = head.split(b"\n", line - start)[line - start :] or [b""]
    for block in chain(after_header, stream, [None]):
        data = rest + (block or b"")
        if not data and block is None:
            return
        if dialect.delimiter == " " and b'"' not in data:
            data = _NEEDLESS_SPACES.sub(b"", data)
        batch, rest = regular_batch(dialect, data, line), b""
        if batch is None:
            batch, rest = careful_batch(dialect, data, line, final=block is None)
        line += data.count(b"\n") - rest.count(b"\n")
        yield finished(dialect, batch)


def regular_batch(dialect: Dialect, block: bytes, line: int) -> Batch | None:
    """The records, if every line has the header's fields and every quote is where the standard puts it."""
    block = block.rstrip(b"\n") + b"\n"
    data, delimiter, fields = np.frombuffer(block, np.uint8), ord(dialect.delimiter), len(dialect.names)
    marks = np.flatnonzero((data == delimiter) | (data == _NEWLINE))
    newlines = marks[data[marks] == _NEWLINE]
    if b'"' in block:
        quotes = np.flatnonzero(data == _QUOTE)
        beside = np.concatenate(
            [data[quotes[::2] - 1], data[quotes[1::2] + 1]]
        )  # index -1 is the last newline
        if len(quotes) % 2 or not np.isin(beside, (delimiter, _NEWLINE, _QUOTE)).all():
            return None
        runs = np.diff(np.searchsorted(marks, quotes), prepend=0, append=len(marks))
        marks = marks[np.repeat(np.arange(len(runs)) % 2 == 0, runs)]  # those outside quotes
    ends = marks[fields - 1 :: fields]
    if (
        fields < 2
        or (delimiter == ord(" ") and b'"' in block)
        or not np.array_equal(ends, marks[data[marks] == _NEWLINE])
    ):
        return None
    schema = {str(place): pl.String for place in range(fields)}
    # The empty first record keeps polars from taking the block's first bytes for a compressed file's mark.
    blank = dialect.delimiter.encode() * (fields - 1) + b"\n"
    frame = pl.read_csv(blank + block, has_header=False, separator=dialect.delimiter, schema=schema)[1:]
    rows = line + np.concatenate([[0], np.searchsorted(newlines, ends[:-1]) + 1])
    return Batch(frame.with_columns(_row=pl.Series(rows, dtype=pl.Int64)))


def careful_batch(dialect: Dialect, block: bytes, line: int, *, final: bool) -> tuple[Batch, bytes]:
    """The records and the bad lines; and the block's tail, if a quoted cell may go on in the next."""
    lines = block.decode().split("\n")[:-1] if block.strip(b"\n") else []
    fields = len(dialect.names)
    records, rows, bad = [], [], []
    at = 0
    while at < len(lines):
        text, used = lines[at], 1
        if not text:
            at += 1
            continue
        cells: list[str] | None = text.split(dialect.delimiter)
        if '"' in text or dialect.delimiter == " ":
            cells, used = _quoted_record(dialect, lines, at)
            if used > len(lines) - at and not final:
                break
        if cells is not None and dialect.least_fields <= len(cells) and width(cells) <= fields:
            records.append(cells[:fields] + [""] * (fields - len(cells)))
            rows.append(line + at)
        elif (dialect.has_comments and text.startswith("#")) or text == "```":
            bad.append(BadLine(line + at, text, COMMENT))
            used = 1
        elif cells is None or width(cells):
            shape = "a quote that is not closed" if cells is None else f"{len(cells)} fields"
            bad.append(
                BadLine(line + at, text, f"{shape} where the header has {dialect.least_fields} fields")
            )
            used = 1  # a stray quote must not take the following records with it
        at += used
    schema = {str(place): pl.String for place in range(fields)}
    frame = pl.DataFrame(records, schema, orient="row").with_columns(_row=pl.Series(rows, dtype=pl.Int64))
    return Batch(frame, bad), "".join(text + "\n" for text in lines[at:]).encode()


def _quoted_record(dialect: Dialect, lines: Sequence[str], at: int) -> tuple[list[str] | None, int]:
    """The record that starts at line `at`, and its number of lines: more than there are, if it runs out."""
    used = size = 0

    def following(most: int) -> Iterator[str]:
        nonlocal used, size
        used = size = 0
        while used < most and size <= LONGEST_LINE:
            used += 1
            if at + used > len(lines):
                return
            size += len(lines[at + used - 1])
            yield lines[at + used - 1] + "\n"

    spaced = dialect.padded or dialect.delimiter == " "
    try:
        reader = csv.reader(
            following(_MOST_LINES_IN_A_RECORD),
            delimiter=dialect.delimiter,
            skipinitialspace=spaced,
            strict=True,
        )
        return next(reader), used
    except csv.Error:
        # Loose quoting, as in `"Weird Al" Yankovic`, is read as people mean it, but only within one line.
        cells = next(csv.reader([lines[at] + "\n"], delimiter=dialect.delimiter, skipinitialspace=spaced))
        return (None, used) if cells[-1].endswith("\n") else (cells, 1)


def finished(dialect: Dialect, batch: Batch) -> Batch:
    """Give the columns their names, make empty cells NULL, and take out the lines that are not records."""
    cells = pl.exclude("_row")
    frame = batch.frame.with_columns(cells.str.strip_chars()) if dialect.padded else batch.frame
    frame = frame.with_columns(pl.when(cells != "").then(cells))
    frame, bad = _without_other_lines(dialect, frame)
    series = [frame[str(place)].alias(name) for place, name in enumerate(dialect.names) if name]
    # Where commas divide the fields, a point in a number is a decimal point.
    decimal = "." if dialect.delimiter == "," else None
    return Batch(pl.DataFrame([*series, frame["_row"]]), [*batch.bad_lines, *bad], decimal)


def _without_other_lines(dialect: Dialect, frame: pl.DataFrame) -> tuple[pl.DataFrame, list[BadLine]]:
    """Remove empty rows, comments and repeats of the header. The last two are returned as bad lines."""
    cells = pl.exclude("_row").str.strip_chars().fill_null("")
    first = pl.col("0").str.strip_chars().fill_null("")
    rows = [[cell.strip() for cell in row[: frame.width - 1]] for row in dialect.header_rows]
    is_comment = first.str.starts_with("#") & pl.lit(dialect.has_comments)
    # To save time, only rows whose first cell is blank or like the header's are checked in full.
    suspects = frame.filter(first.is_in(["", *(row[0] for row in rows)]) | is_comment)
    repeats = (
        pl.all_horizontal(
            pl.col(str(place)).str.strip_chars() == cell for place, cell in enumerate(row) if cell
        )
        for row in rows
        if any(row)
    )
    has_number = pl.any_horizontal(cells.str.contains(r"^[^\pL#]*\d[^\pL]*$"))
    reason = (
        pl.when(pl.all_horizontal(cells == "")).then(pl.lit(""))
        .when(pl.any_horizontal(False, *repeats)).then(pl.lit(REPEATED_HEADER))
        .when(is_comment & ~has_number).then(pl.lit(COMMENT))
    )  # fmt: skip
    found = suspects.select("_row", text=pl.concat_str(cells, separator=dialect.delimiter), reason=reason)
    if (found := found.drop_nulls("reason")).height:
        frame = frame.filter(~pl.col("_row").is_in(found["_row"].implode()))
    return frame, [BadLine(*each) for each in found.filter(pl.col("reason") != "").rows()]

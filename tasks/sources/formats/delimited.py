"""CSV and TSV. polars reads the well-formed blocks. Others are read line by line, to report each bad line."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, groupby

import numpy as np
import polars as pl

from _ivflow.tasks.sources.formats.batches import COMMENT, REPEATED_HEADER, BadLine, Piece, ReadJob
from _ivflow.tasks.sources.formats.headers import SAMPLE_ROWS, Row, find_header, kind, starts_with_hash, width
from _ivflow.tasks.sources.formats.names import column_names, is_rsda
from _ivflow.tasks.sources.formats.stacked import cut
from _ivflow.tasks.sources.formats.text import LONGEST_LINE, blocks

DELIMITERS = "\t;|,"  # on a tie the earlier wins: commas also stand in numbers and names
_LONE_HASH = re.compile("^#+ +")
_SAMPLE_BYTES = 1 << 20
_DECLARED = re.compile(r'"?sep=([\t -!#-~])"?[\t,;]*', re.IGNORECASE)  # a first line such as sep=; for Excel

csv.field_size_limit(max(csv.field_size_limit(), LONGEST_LINE))
_MOST_LINES_IN_A_RECORD = 1_000
_NEEDLESS_SPACES = re.compile(rb"(?m)^ +| +$|(?<= ) +")
_QUOTE, _NEWLINE = ord('"'), ord("\n")


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    header_rows: Sequence[Sequence[str]]
    """As written, to know them again in files that were joined end to end."""
    names: Sequence[str | None]
    least_fields: int
    """The fewest fields that a line may have: those of the header, less its trailing empty ones."""
    first_line: int
    """Where the records start."""
    padded: bool
    """Cells are set off with spaces, which are not part of them."""
    has_comments: bool = False
    """Whether a line above the records starts with #, so that later ones may too."""


def _rows(lines: Sequence[str], delimiter: str, first: int) -> list[Row]:
    if delimiter == " ":  # in "# x y", the # is no column
        lines = [_LONE_HASH.sub("#", line.strip(" ")) for line in lines]
    reader = csv.reader((line + "\n" for line in lines[first:]), delimiter=delimiter, skipinitialspace=True)
    rows: list[Row] = []
    line = first + 1
    with suppress(csv.Error):  # an open quote has swallowed the rest; the reader of records reports it
        for cells in reader:
            rows.append((line, cells))
            line = first + reader.line_num + 1
    return rows


def _regularity(rows: Sequence[Row]) -> int:
    """How many rows have the commonest number of fields, if that is more than one."""
    if rows and not starts_with_hash(rows[-1][1]):
        rows = [row for row in rows if not starts_with_hash(row[1])]
    return max(Counter(len(cells) for _, cells in rows if len(cells) > 1).values(), default=0)


def _sniff(job: ReadJob, block: bytes) -> Dialect:
    """How the file is laid out, from its first lines."""
    end = block.find(b"\n", _SAMPLE_BYTES)
    lines = block[: end if end > 0 else -1].decode().split("\n", SAMPLE_ROWS)[:SAMPLE_ROWS]
    declared = _DECLARED.fullmatch(lines[0])
    choices = job.settings.delimiter or (declared[1] if declared else DELIMITERS)
    parsed = {delimiter: _rows(lines, delimiter, int(bool(declared))) for delimiter in choices}
    best = max(map(_regularity, parsed.values()))
    # Take the first that is nearly the best. In 1,5;2,5 commas split lines as evenly as semicolons do, and
    # one title line with a comma would otherwise make them win.
    delimiter = next(each for each in choices if _regularity(parsed[each]) >= 0.9 * best)
    rows = parsed[delimiter]
    if len(choices) > 1 and 2 * best < sum(map(bool, lines)):  # last, since spaces also stand in cells
        spaced = _rows(lines, " ", 0)
        if _regularity(spaced) > max(2 * best, 1) and _has_numbers(spaced):
            delimiter, rows, best = " ", spaced, _regularity(spaced)
    if not best and any(width(cells) for _, cells in rows):
        cause = "no comma, semicolon, tab, bar or space divides its lines into columns"
        raise job.error(cause, "set source.delimiter")
    header = find_header(job, rows)
    line, (last_line, last), cells = header.rows[0][0], header.rows[-1], header.cells
    body = [each for number, each in rows if number > last_line and width(each)]
    if shift := _has_row_names(cells, body, quoted=lines[line - 1].startswith('"')):
        cells = ["", *cells]
    names = column_names(job, cells)
    header.note_units(job, names[shift:])
    raw = lines[line - 1].split(delimiter)
    padded = sum(cell != cell.strip() for cell in raw) >= max(len(raw) - 1, 1)
    padded |= starts_with_hash(raw) and any(each.startswith(" ") for each in lines[-2:])
    header_rows = [[""] * shift + list(each) for _, each in header.rows if width(each) > 1]
    first_line = last_line + 1 + sum(cell.count("\n") for cell in last)
    has_comments = any(starts_with_hash(each) for number, each in rows if number <= last_line)
    return Dialect(delimiter, header_rows, names, width(cells), first_line, padded, has_comments)


def _has_numbers(rows: Sequence[Row]) -> bool:
    """False for prose, which has spaces too."""
    return 2 * sum(any(kind(cell) == "number" for cell in cells) for _, cells in rows[-20:]) > len(rows[-20:])


def _has_row_names(header: Sequence[str], body: Sequence[Sequence[str]], *, quoted: bool) -> bool:
    """Whether R wrote it, with row names in a first column that has no header. RSDA is an R package."""
    longer = [cells for cells in body if len(cells) == len(header) + 1]
    is_labelled = len({cells[0] for cells in longer}) == len(longer)
    is_shifted = len(longer) * 2 > len(body) and any(cells[-1].strip() for cells in longer)
    return (quoted or is_rsda(header)) and is_shifted and is_labelled


def read(job: ReadJob) -> Iterator[Piece]:
    for start, parts in groupby(cut(job, blocks(job)), lambda part: part[0]):
        yield from _table(job.with_header(1) if start > 1 else job, (block for _, block in parts), start)


def _table(job: ReadJob, stream: Iterator[bytes], start: int) -> Iterator[Piece]:
    dialect = _sniff(job, head := next(stream))
    line = start + dialect.first_line - 1
    rest = b""
    after_header = head.split(b"\n", line - start)[line - start :] or [b""]
    for block in chain(after_header, stream, [None]):
        data = rest + (block or b"")
        if not data and block is None:
            return
        if dialect.delimiter == " " and b'"' not in data:
            data = _NEEDLESS_SPACES.sub(b"", data)
        frame, bad, rest = regular_batch(dialect, data, line), list[BadLine](), b""
        if frame is None:
            frame, bad, rest = careful_batch(dialect, data, line, final=block is None)
        line += data.count(b"\n") - rest.count(b"\n")
        yield _piece(job, dialect, frame, bad)


def regular_batch(dialect: Dialect, block: bytes, line: int) -> pl.DataFrame | None:
    """The records, if every line has the header's fields and every quote is where the standard puts it."""
    if len(dialect.names) < 2 or (dialect.delimiter == " " and b'"' in block):
        return None
    block = block.rstrip(b"\n") + b"\n"
    data, delimiter, fields = np.frombuffer(block, np.uint8), ord(dialect.delimiter), len(dialect.names)
    marks = np.flatnonzero((data == delimiter) | (data == _NEWLINE))
    newlines = marks[data[marks] == _NEWLINE]
    if b'"' in block:
        quotes = np.flatnonzero(data == _QUOTE)
        beside = data[np.concatenate([quotes[::2] - 1, quotes[1::2] + 1])]  # index -1 is the last newline
        if len(quotes) % 2 or not np.isin(beside, (delimiter, _NEWLINE, _QUOTE)).all():
            return None
        runs = np.diff(np.searchsorted(marks, quotes), prepend=0, append=len(marks))
        marks = marks[np.repeat(np.arange(len(runs)) % 2 == 0, runs)]  # those outside quotes
    ends = marks[fields - 1 :: fields]
    if not np.array_equal(ends, marks[data[marks] == _NEWLINE]):
        return None
    schema = {str(place): pl.String for place in range(fields)}
    # The empty first record keeps polars from taking the block's first bytes for a compressed file's mark.
    blank = dialect.delimiter.encode() * (fields - 1) + b"\n"
    frame = pl.read_csv(blank + block, has_header=False, separator=dialect.delimiter, schema=schema)[1:]
    rows = line + np.concatenate([[0], np.searchsorted(newlines, ends[:-1]) + 1])
    return frame.with_columns(_row=pl.Series(rows, dtype=pl.Int64))


def careful_batch(
    dialect: Dialect, block: bytes, line: int, *, final: bool
) -> tuple[pl.DataFrame, list[BadLine], bytes]:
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
            reason = f"{shape} where the header has {dialect.least_fields} fields"
            bad.append(BadLine(line + at, text, reason))
            used = 1  # a stray quote must not take the following records with it
        at += used
    schema = {str(place): pl.String for place in range(fields)}
    frame = pl.DataFrame(records, schema, orient="row").with_columns(_row=pl.Series(rows, dtype=pl.Int64))
    return frame, bad, "".join(text + "\n" for text in lines[at:]).encode()


def _quoted_record(dialect: Dialect, lines: Sequence[str], at: int) -> tuple[list[str] | None, int]:
    """The record that starts at line `at`, and its number of lines: more than there are, if it runs out."""
    used = 0

    def following() -> Iterator[str]:
        nonlocal used
        size = 0
        while used < _MOST_LINES_IN_A_RECORD and size <= LONGEST_LINE:
            used += 1
            if at + used > len(lines):
                return
            size += len(lines[at + used - 1])
            yield lines[at + used - 1] + "\n"

    spaced = dialect.padded or dialect.delimiter == " "
    try:
        reader = csv.reader(following(), delimiter=dialect.delimiter, skipinitialspace=spaced, strict=True)
        return next(reader), used
    except csv.Error:
        # Loose quoting, as in `"Weird Al" Yankovic`, is read as people mean it, but only within one line.
        cells = next(csv.reader([lines[at] + "\n"], delimiter=dialect.delimiter, skipinitialspace=spaced))
        return (None, used) if cells[-1].endswith("\n") else (cells, 1)


def _piece(job: ReadJob, dialect: Dialect, frame: pl.DataFrame, bad: Sequence[BadLine]) -> Piece:
    """Give the columns their names, make empty cells NULL, and take out the lines that are not records."""
    cells = pl.exclude("_row")
    frame = frame.with_columns(cells.str.strip_chars()) if dialect.padded else frame
    frame = frame.with_columns(pl.when(cells != "").then(cells))
    frame, others = _without_other_lines(dialect, frame)
    series = [frame[str(place)].alias(name) for place, name in enumerate(dialect.names) if name]
    decimal = "." if dialect.delimiter == "," else None  # between commas, a point in a number is decimal
    return job.save(pl.DataFrame([*series, frame["_row"]]), [*bad, *others], decimal)


def _without_other_lines(dialect: Dialect, frame: pl.DataFrame) -> tuple[pl.DataFrame, list[BadLine]]:
    """Remove empty rows, comments and repeats of the header. The last two are returned as bad lines."""
    cells = pl.exclude("_row").str.strip_chars().fill_null("")
    first = pl.col("0").str.strip_chars().fill_null("")
    rows = [[cell.strip() for cell in row[: frame.width - 1]] for row in dialect.header_rows]
    is_comment = first.str.starts_with("#") & pl.lit(dialect.has_comments)
    # To save time, only rows whose first cell is blank or like the header's are checked in full.
    suspects = frame.filter(first.is_in(["", *(row[0] for row in rows)]) | is_comment)
    repeats = (
        pl.all_horizontal(pl.col(str(at)).str.strip_chars() == cell for at, cell in enumerate(row) if cell)
        for row in filter(any, rows)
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

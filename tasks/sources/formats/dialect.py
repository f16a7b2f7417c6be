"""How a delimited file is laid out, from its first lines."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from _ivflow.tasks.sources.formats.batches import LONGEST_LINE, ReadJob
from _ivflow.tasks.sources.formats.body import SAMPLE_ROWS, Row, kind, starts_with_hash, width
from _ivflow.tasks.sources.formats.headers import find_header
from _ivflow.tasks.sources.formats.names import column_names, is_rsda

DELIMITERS = "\t;|,"  # on a tie the earlier wins: commas also stand in numbers and names
_LONE_HASH = re.compile("^#+ +")
_SAMPLE_BYTES = 1 << 20
_DECLARED = re.compile(r'"?sep=([\t -!#-~])"?[\t,;]*', re.IGNORECASE)  # a first line such as sep=; for Excel

csv.field_size_limit(max(csv.field_size_limit(), LONGEST_LINE))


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
    try:
        for cells in reader:
            rows.append((line, cells))
            line = first + reader.line_num + 1
    except csv.Error:
        pass  # an open quote has swallowed the rest; the reader of records reports it
    return rows


def _regularity(rows: Sequence[Row]) -> int:
    """How many rows have the commonest number of fields, if that is more than one."""
    if rows and not starts_with_hash(rows[-1][1]):
        rows = [row for row in rows if not starts_with_hash(row[1])]
    return max(Counter(len(cells) for _, cells in rows if len(cells) > 1).values(), default=0)


def sniff(job: ReadJob, block: bytes) -> Dialect:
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
        raise job.error(
            "no comma, semicolon, tab, bar or space divides its lines into columns", "set source.delimiter"
        )
    header = find_header(job, rows)
    line, (last_line, last), cells, written = header.rows[0][0], header.rows[-1], header.cells, header.rows
    body = [each for number, each in rows if number > last_line and width(each)]
    if shift := _has_row_names(cells, body, quoted=lines[line - 1].startswith('"')):
        cells = ["", *cells]
    names = column_names(job, cells)
    header.note_units(job, names[shift:])
    raw = lines[line - 1].split(delimiter)
    return Dialect(
        delimiter,
        [[""] * shift + list(each) for _, each in written if width(each) > 1],
        names,
        width(cells),
        last_line + 1 + sum(cell.count("\n") for cell in last),
        padded=sum(cell != cell.strip() for cell in raw) >= max(len(raw) - 1, 1)
        or (starts_with_hash(raw) and any(each.startswith(" ") for each in lines[-2:])),
        has_comments=any(starts_with_hash(each) for number, each in rows if number <= last_line),
    )


def _has_numbers(rows: Sequence[Row]) -> bool:
    """False for prose, which has spaces too."""
    return 2 * sum(any(kind(cell) == "number" for cell in cells) for _, cells in rows[-20:]) > len(rows[-20:])


def _has_row_names(header: Sequence[str], body: Sequence[Sequence[str]], *, quoted: bool) -> bool:
    """Whether R wrote it, with row names in a first column that has no header. RSDA is an R package."""
    longer = [cells for cells in body if len(cells) == len(header) + 1]
    return (
        (quoted or is_rsda(header))
        and len(longer) * 2 > len(body)
        and any(cells[-1].strip() for cells in longer)
        and len({cells[0] for cells in longer}) == len(longer)
    )

"""Rows that sum up others: subtotals, totals and footers. A label suggests one, and arithmetic proves it."""

import math
import re
from collections.abc import Callable, Iterator, Sequence, Set
from functools import cache, partial
from itertools import islice, pairwise
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from _ivflow.tasks.sources.formats import headers
from _ivflow.tasks.sources.formats.batches import ROWS_IN_A_FILE, TOTAL, BadLine, Piece, ReadJob
from _ivflow.tasks.sources.values import numbers
from _ivflow.tasks.sources.values.labels import as_text

Floats = NDArray[np.float64]
Places = NDArray[np.int64]
Kind = tuple[str, ...]
Values = Sequence[Callable[[], Floats]]
"""The columns of numbers. Each is read when first needed, since a few show that a row sums up nothing."""

_TOTAL = (
    r"(?:sub|grand|sous)?[ -]?tota(?:ls?|le|al|ux)|sum|(?:zwischen|gesamt)?summe|gesamt(?:ergebnis)?|ergebnis"
    r"|s[uo]mm?a|[合小総总總][計计]|[합소총]계|итого|всего"
)
_STATISTICS: dict[str, tuple[Callable[[Floats], Any], ...]] = {
    _TOTAL: (np.sum, np.mean),  # the first must hold in some column; in others there may be averages
    "all|overall": (np.sum, np.mean),
    "average|avg|mean|mittelwert|moyenne|m[eé]dia|promedio": (np.mean,),
    "median": (np.median,),
    "max|maximum": (np.max,),
    "min|minimum": (np.min,),
    "count": (len,),
    r"sd|std|stdev|std\.? ?dev|standard deviation": (lambda x: np.std(x, ddof=len(x) > 1), np.std),
}
_WORDS = "|".join(_STATISTICS)
_ENDS = (rf"(?i)^\W*({_WORDS})(?:[\s:.(].*|\W*)$", rf"(?i)\s({_WORDS})\W*$")
_LABEL = "|".join(_ENDS)  # slower to search for than each, which is tied to one end of the cell
_LEADING_COLUMNS, _MOST_LABEL_COLUMNS, _MOST_NUMBER_COLUMNS = 2, 5, 12
_FEWEST_TERMS = 4  # for a sum to prove itself without a label
_MOST_TESTED = 9  # rows of one kind; if most of those add up, so do the others
_PLAIN_TOTAL = rf"(?i)^\W*(?:{_TOTAL})\W*$"


def set_aside(job: ReadJob, pieces: list[Piece]) -> list[Piece]:
    filled = [each for each in pieces if each.rows]
    if job.settings.totals == "keep" or not filled or not (lines := _totals(job, filled)):
        return pieces
    kept, is_total = [], pl.col("_row").is_in(lines)
    for piece in pieces:
        rows = (frame := piece.whole()).filter(is_total)
        cells = zip(rows["_row"], *(as_text(rows[name]).fill_null("") for name in piece.schema), strict=True)
        aside = [BadLine(row, ", ".join(texts), TOTAL) for row, *texts in cells]
        kept.append(job.rewrite(piece, frame.filter(~is_total), aside) if aside else piece)
    return kept


def _totals(job: ReadJob, pieces: Sequence[Piece]) -> list[int]:
    head = pieces[0].load(list(pieces[0].schema)[:200], 50)
    names = head.drop("_row").columns
    numeric = [name for name in names if _holds_numbers(head[name])]
    places = [name for place, name in enumerate(names) if place < _LEADING_COLUMNS or name not in numeric]
    places = [name for name in places[:_MOST_LABEL_COLUMNS] if pieces[0].schema[name][1] == pl.String]
    texts = (piece.text(name).unique() for piece in pieces for name in places)
    has_labels = bool(numeric) and any(each.str.contains(end).any() for each in texts for end in _ENDS)
    if not (has_labels or (numeric and places and len(pieces) == 1)):  # a larger file is no report
        return []
    labels = pl.DataFrame([pl.concat(piece.text(name) for piece in pieces) for name in places])
    lines = pl.concat(piece.load([])["_row"] for piece in pieces)
    ends = np.flatnonzero(np.diff(lines.to_numpy() // ROWS_IN_A_FILE, append=-1)) + 1
    values = [cache(partial(_numbers, job, pieces, name)) for name in numeric[:_MOST_NUMBER_COLUMNS]]
    footers = [end - 1 for start, end in pairwise([0, *ends]) if _is_footer(start, end, labels, values)]
    kinds = _kinds(labels) if has_labels else {}
    proven = _proven(kinds, kinds.keys(), labels, values, ends)
    # A shop called Total was left out of those sums. Having failed to add up, it counts in them.
    rest = kinds.keys() - proven
    for kind in sorted(rest) if len(rest) > 1 else ():
        proven |= _proven({each: kinds[each] for each in (*proven, kind)}, {kind}, labels, values, ends)
    for kind in kinds.keys() - proven:  # a last row that is called Total, but does not add up
        rows = kinds[kind]
        are_last = np.isin(rows + 1, ends).all()
        if are_last and any(each.gather(rows).str.contains(_PLAIN_TOTAL).any() for each in labels):
            if job.settings.totals == "drop":
                proven.add(kind)
            else:
                seen = "the last row is called a total, but its numbers are not the sums of the others"
                job.propose(seen, "totals", "drop", "sets it aside", 'set source.totals = "keep"')
    return sorted({*lines.gather(footers), *(line for kind in proven for line in lines.gather(kinds[kind]))})


def _holds_numbers(cells: pl.Series) -> bool:
    if cells.dtype.is_numeric() or cells.dtype.is_temporal():
        return cells.dtype.is_numeric() and cells.count() > 0
    counts = numbers.survey(as_text(cells), ())
    return 2 * max(counts["."], counts[","]) > counts["filled"]


def _is_footer(start: int, end: int, labels: pl.DataFrame, values: Values) -> bool:
    """Whether a file's last row sums up the others. Its label may be in any language, or be left out."""
    last, rest = labels.row(end - 1), labels[start : end - 1]
    own = (cell for cell, column in zip(last, rest, strict=True) if cell not in column)
    if rest.height < _FEWEST_TERMS or not any(headers.kind(cell or "") in ("word", "") for cell in own):
        return False
    sums = ((column()[end - 1], column()[start : end - 1]) for column in values)
    # Terms of both signs may cancel to an ordinary value, which a record could have by chance.
    telling = ((cell, x) for cell, x in sums if not (x < 0).any() or abs(cell) > np.nanmax(np.abs(x)))
    return _sums_up(("total",), telling)


def _numbers(job: ReadJob, pieces: Sequence[Piece], name: str) -> Floats:
    text = pl.concat(piece.text(name) for piece in pieces)
    counts = numbers.survey(text.head(1_000), ())
    mark = job.settings.decimal or ("," if counts[","] > counts["."] else ".")
    return numbers.to_numbers(text, mark, job.settings.missing).to_numpy()


def _kinds(labels: pl.DataFrame) -> dict[Kind, Places]:
    """The labelled rows, grouped by which word each column has; "" for a blank, and "-" for other text."""
    cells = pl.exclude("_row")
    has_word = pl.any_horizontal(cells.str.contains(pattern) for pattern in _ENDS)
    # Unless it is a bare "Total", a label has one other text beside it at most: All of Me is a song.
    is_bare = pl.any_horizontal(cells.str.contains(_PLAIN_TOTAL))
    is_sparse = pl.sum_horizontal(cells.str.contains(r"\pL")) <= 2
    labelled = labels.with_row_index("_row").filter(has_word).filter(is_bare | is_sparse)
    leading, trailing = (cells.str.extract(_LABEL, group).str.to_lowercase() for group in (1, 2))
    no_word = pl.when(cells.is_null()).then(pl.lit("")).otherwise(pl.lit("-"))
    shapes = leading.fill_null(trailing).fill_null(no_word)
    grouped = labelled.with_columns(shapes).group_by(labels.columns, maintain_order=True).agg("_row")
    return {tuple(kind): np.array(rows, np.int64) for *kind, rows in grouped.rows()}


def _proven(
    kinds: dict[Kind, Places], tested: Set[Kind], labels: pl.DataFrame, values: Values, ends: Places
) -> set[Kind]:
    """Those `tested` whose rows add up, if no row of `kinds` is a record. Files stop at `ends`."""
    is_record = np.ones(labels.height, bool)
    for rows in kinds.values():
        is_record[rows] = False
    records, proven = np.flatnonzero(is_record), set()
    # For each labelled row, the number of records above it.
    breaks = np.unique([0, *np.searchsorted(records, [*np.flatnonzero(~is_record), *ends])])

    def adds_up(row: int, kind: Kind, own_breaks: Places) -> bool:
        groups = _groups(row, records, (breaks, own_breaks), kind, labels)
        return any(_sums_up(kind, ((column()[row], column()[each]) for column in values)) for each in groups)

    for kind in tested:
        rows = kinds[kind]
        own = np.unique([0, *np.searchsorted(records, [*rows, *ends])])
        tried = rows[:: 1 + len(rows) // (_MOST_TESTED + 1)]
        failures = (row for row in tried if not adds_up(row, kind, own))
        half = math.ceil(len(tried) / 2)
        if len(list(islice(failures, half))) < half:
            proven.add(kind)
    return proven


def _groups(
    row: int, records: Places, breaks: Sequence[Places], kind: Kind, labels: pl.DataFrame
) -> Iterator[Places]:
    """What a row may sum up: the records back or on to the next such row, all, or those with its labels."""
    here = np.searchsorted(records, row)
    for ends in breaks:
        place = int(np.searchsorted(ends, here))
        yield records[ends[max(place - 1, 0)] : here]
        yield records[here : ends[min(place + 1, len(ends) - 1)]]
    yield records
    yield np.arange(row)  # a sum down the whole column counts the subtotals again
    for column, shape in zip(labels, kind, strict=True):
        if shape:
            yield records[(column == column[int(row)]).fill_null(False).to_numpy()[records]]


def _sums_up(kind: Kind, columns: Iterator[tuple[float, Floats]]) -> bool:
    word = next(each for each in reversed(kind) if each not in ("", "-"))
    statistics = next((each for pattern, each in _STATISTICS.items() if re.fullmatch(pattern, word)), ())
    holds = []
    for cell, column in columns:
        column = column[np.isfinite(column)]
        if np.isfinite(cell) and cell and len(column):  # a zero proves nothing
            holds.append([_is_rounded(cell, statistic, column) for statistic in statistics])
        if len(holds) == 3 and not np.any(holds):
            return False
    if not holds or not statistics:
        return False
    table = np.array(holds)
    if statistics[0] is np.sum and word not in ("all", "overall"):
        return bool(table[:, 0].any() and 2 * table.any(axis=1).sum() >= len(table))
    return bool(table.any(axis=1).mean() > 0.7)


def _is_rounded(cell: float, statistic: Callable[[Floats], Any], values: Floats) -> bool:
    """Whether `cell` is the statistic, to its own last digit. In a sum, the rounding of the terms adds up."""
    digits = next((each for each in range(300) if round(cell, each) == cell), 300)
    terms = np.sqrt(len(values)) if statistic is np.sum and digits else 0
    return bool(abs(cell - statistic(values)) <= 0.51 * 10.0**-digits * (1 + terms) + 1e-9 * abs(cell))

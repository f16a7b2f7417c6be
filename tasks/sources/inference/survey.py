"""What each of one source's columns holds, from all of its cells."""

import os
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import polars as pl
from pydantic import BaseModel, Field

from _ivflow.config.source import Source
from _ivflow.errors import InputError, TransientError, counted
from _ivflow.tasks.records.columns import entry_for, plain
from _ivflow.tasks.records.engine import checkpoint, in_threads
from _ivflow.tasks.sources.files import SourceFile
from _ivflow.tasks.sources.findings import Findings
from _ivflow.tasks.sources.formats import pieces
from _ivflow.tasks.sources.formats.batches import NOT_RECORDS, ROWS_IN_A_FILE, TOTAL, BadLine, Piece, ReadJob
from _ivflow.tasks.sources.formats.names import MOST_COLUMNS
from _ivflow.tasks.sources.tidying import tidied
from _ivflow.tasks.sources.values import measures, numbers, times

EXAMPLES = 3
_EARLY_CHECK = 10_000  # past this many bad lines, check source.max_bad_share before the file ends


class Example(BaseModel):
    line: int
    text: str
    file: str | None = None
    """In a survey of several files, the one that has it."""


class ColumnSurvey(BaseModel):
    name: str
    counts: Counter[str] = Field(default_factory=Counter)
    """Those of `numbers.survey`, or of `times.survey` for the time column."""
    bounds: Counter[str] = Field(default_factory=Counter)
    """The same for the halves of the cells that hold an interval."""
    types: set[str] = set()
    """The types it comes in, besides numbers and text."""
    examples: dict[str, list[Example]] = {}
    """Cells to quote in errors, by what they fail as: a number with `.` or `,`, `interval`, `ambiguous`."""
    distinct: int = 0
    """The number of distinct values among its first cells."""
    sampled: int = 0
    """The number of those cells."""
    counter: bool = True
    """Whether it counts up by one, as a row index does."""


class FileSurvey(BaseModel):
    name: str
    others: list[str] = []
    """The files after it, if the survey is of several that are read alike."""
    rows: int = 0
    decimal: str | None = None
    columns: dict[str, ColumnSurvey] = {}
    """By `plain(name)`, which ignores case and spacing."""
    warnings: list[str] = []
    findings: Findings = Field(default_factory=Findings)

    @property
    def names(self) -> list[str]:
        return [self.name, *self.others]

    @property
    def is_empty(self) -> bool:
        """Whether it has not even a header."""
        return not self.columns and not self.rows


Surveyed = tuple[FileSurvey, list[Piece]]


@contextmanager
def reading_faults(file: SourceFile, *, is_in_use: bool = True) -> Iterator[None]:
    """Turn polars's errors into input errors, unless the file changed meanwhile: then report that instead."""
    try:
        yield
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        raise InputError(f"cannot read {file.name}: {str(error).partition(chr(10))[0]}") from None
    except PermissionError:
        if os.access(file.path, os.R_OK):
            raise
        raise InputError(f"cannot read {file.name}: Permission denied") from None
    finally:
        if is_in_use:
            file.check_unchanged()


def survey_file(settings: Source, file: SourceFile, scratch: Path, threads: int = 1) -> Surveyed:
    def survey(file: SourceFile) -> Surveyed:
        job = ReadJob(file.path, file.name, settings, scratch)
        with reading_faults(file):
            return survey_pieces(job, _read(job), threads)

    try:
        file.check_unchanged()
        return survey(file)
    except TransientError:
        return survey(file.as_hashed(scratch))


def survey_pieces(job: ReadJob, read: list[Piece], threads: int = 1) -> Surveyed:
    """Tidy the pieces and survey their cells, with a warning if lines were left out."""
    found, read = FileSurvey(name=job.name, others=list(job.others)), tidied(job, read)
    for piece in read:
        checkpoint()
        found.rows, found.decimal = found.rows + piece.rows, piece.decimal
        _add_piece(job, found, piece, threads)
    lines = sorted((line for piece in read for line in piece.bad_lines), key=lambda line: line.row)
    for view, is_total in (("rejects", False), ("dropped", True)):
        if bad := [line for line in lines if (line.reason == TOTAL) == is_total]:
            which = f"{counted(len(bad), 'line')}, from line {bad[0].row} ({bad[0].reason})"
            job.warn(f"left out {which}; see the view {view}")
    found.warnings, found.findings = job.warnings, job.findings
    return found, read


def survey_as_time(settings: Source, found: FileSurvey, read: list[Piece]) -> None:
    """Survey the time column again, if it was not yet known to be the time."""
    if (key := plain(settings.time_column or "")) in found.columns:
        column = found.columns[key] = ColumnSurvey(name=found.columns[key].name)
        for frame in (piece.load([name]) for piece in read for name in piece.schema if plain(name) == key):
            _add_times(settings, column, *frame)


def _read(job: ReadJob) -> list[Piece]:
    read: list[Piece] = []
    ragged: list[BadLine] = []
    rows, names = 0, set[str]()
    for piece in pieces(job):
        checkpoint()
        read.append(piece)
        rows += piece.rows
        ragged += [line for line in piece.bad_lines if line.reason not in NOT_RECORDS]
        if len(ragged) > _EARLY_CHECK:
            _check_ragged(job, ragged, rows)
        names.update(map(plain, piece.schema))
        if len(names) > MOST_COLUMNS:
            raise job.error(f"it has more than the limit of {MOST_COLUMNS:,} columns")
    _check_ragged(job, ragged, rows)
    return read


def _check_ragged(job: ReadJob, ragged: list[BadLine], rows: int) -> None:
    limit = job.settings.max_bad_share
    if len(ragged) > limit * (rows + len(ragged)):
        others = "".join(f"line {line.row}: {line.text[:80]}\n  " for line in ragged[:EXAMPLES])
        how_many = share_of(len(ragged), rows + len(ragged), limit, "the lines are")
        hint = "fix the lines, set source.delimiter or source.header_row, or raise source.max_bad_share"
        raise job.error(f"{ragged[0].reason} ({how_many})", others + hint, ragged[0].row)


def share_of(bad: int, total: int, limit: float, what: str) -> str:
    return f"{100 * bad / total:.3g}% of {what} like this; the limit is {100 * limit:g}%"


def is_text(dtype: pl.DataType) -> bool:
    return isinstance(dtype, pl.String | pl.Categorical | pl.Enum)


def missing_words(settings: Source, column: str) -> list[str]:
    return [*settings.missing, *(entry_for(column, settings.missing_in) or ())]


def _add_piece(job: ReadJob, found: FileSurvey, piece: Piece, threads: int) -> None:
    settings = job.settings
    time = plain(settings.time_column or "")
    labels = set(map(plain, settings.labels)) - set(map(plain, settings.variable_parts))
    needed = [
        name
        for name, (_, dtype) in piece.schema.items()
        if plain(name) == time or (plain(name) not in labels and (is_text(dtype) or dtype.is_integer()))
    ]
    frame = piece.load(needed)
    for name in piece.schema:
        found.columns.setdefault(plain(name), ColumnSurvey(name=name))

    def add(name: str) -> None:
        column, dtype = found.columns[plain(name)], piece.schema[name][1]
        if plain(name) == time:
            _add_times(settings, column, frame[name], frame["_row"])
        elif plain(name) in labels or dtype == pl.Null:
            return
        elif is_text(dtype):
            _add_distinct(column, frame[name])
            text, unit = frame[name].cast(pl.String), entry_for(name, settings.units)
            _add_text(job, column, text if unit is None else measures.in_unit(text, unit)[0], frame["_row"])
        elif dtype.is_numeric():
            whole = dtype.is_integer() and dtype not in (pl.UInt64, pl.Int128)
            column.counts += Counter(filled=piece.rows, typed=piece.rows, fractional=int(not whole))
            column.counter &= whole and _counts_up(frame[name], frame["_row"])
            if whole:
                _add_distinct(column, frame[name])
        else:
            column.types.add(repr(dtype))
            column.sampled = min(piece.rows, 1000)
            column.distinct = column.sampled * dtype.is_temporal()

    list(in_threads(add, list(piece.schema), threads))


def _add_times(settings: Source, column: ColumnSurvey, values: pl.Series, lines: pl.Series) -> None:
    values = values.cast(pl.String) if is_text(values.dtype) else values
    column.counts += times.survey(values, settings)
    if settings.every[-1] in "mh":
        column.counts += times.survey_offsets(values, column.counts, settings)
        column.counts += Counter() if column.counts["clocked"] else times.survey_clocks(values, settings)
    needs_example = column.counts["open"] and "ambiguous" not in column.examples
    if needs_example and (at := times.first_ambiguous(values)) is not None:
        column.examples["ambiguous"] = [Example(line=lines[at], text=str(values[at]))]


def _counts_up(values: pl.Series, rows: pl.Series) -> bool:
    """Within each of the files that were joined."""

    def holds(some: pl.Series) -> bool:
        whole = some.cast(pl.Int64, strict=False)
        is_first = (rows.head(len(some)) // ROWS_IN_A_FILE).diff().fill_null(1) != 0
        return not whole.null_count() and bool((is_first | (whole.cast(pl.Float64).diff() == 1)).all())

    return holds(values.head(10)) and holds(values)


def _add_distinct(column: ColumnSurvey, values: pl.Series) -> None:
    if not column.distinct:
        first = values.head(1000).drop_nulls()
        column.distinct, column.sampled = first.n_unique(), len(first)


def _add_text(job: ReadJob, column: ColumnSurvey, text: pl.Series, lines: pl.Series) -> None:
    settings, missing = job.settings, missing_words(job.settings, text.name)
    counts = numbers.survey(text, missing)
    column.counts += counts
    column.counter &= not counts["fractional"] and _counts_up(text, lines)

    def note(kind: str, places: pl.Series) -> None:
        kept = column.examples.setdefault(kind, [])
        kept += [Example(line=lines[at], text=text[at][:80]) for at in places.head(EXAMPLES - len(kept))]

    def wanted(kind: str) -> bool:
        return len(column.examples.get(kind, ())) < EXAMPLES

    if counts["ambiguous"] and wanted("ambiguous") and counts["both"] == max(counts["."], counts[","]):
        note("ambiguous", numbers.ambiguous(text).arg_true())
    if counts["."] == counts["filled"] and not settings.decimal and settings.kind != "intervals":
        return
    # In a column of words, the first cells are examples enough.
    some = text if max(counts["."], counts[","]) * 10 > counts["filled"] else text.head(100)
    filled = numbers.present(some, missing).is_not_null()
    for mark in numbers.MARKS:
        if counts[mark] < counts["filled"] and wanted(mark):
            note(mark, (filled & numbers.to_numbers(some, mark, missing).is_null()).arg_true())
    if (readable := max(counts["."], counts[","])) < counts["filled"]:
        cells = numbers.present(some if readable else text.drop_nulls().head(100), missing).drop_nulls()
        odd = cells.filter(numbers.to_numbers(cells, "." if counts["."] == readable else ",", ()).is_null())
        unit = measures.likely_unit(odd.head(1000), has_plain_numbers=readable > counts["zero"])
        if unit is not None and entry_for(text.name, settings.units) is None:
            seen = f'column "{text.name}" has numbers with a unit, such as "{odd[0]}"'
            job.propose(seen, "units", {text.name: unit}, "reads them as numbers")
            column.counts["with a unit"] += counts["filled"] - readable
    if numbers.may_hold_intervals(text):
        lower, upper = numbers.bounds_in(text)
        column.bounds += numbers.survey(pl.concat([lower, upper.alias(lower.name)]), ())
        note("interval", (numbers.present(text, missing).is_not_null() & lower.is_null()).arg_true())

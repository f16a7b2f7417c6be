"""Surveys small files together, where that decides everything as a survey of each would.

The joined records are surveyed as one file. If that shows anything which is decided file by file, such as
a row of totals or an open order of day and month, the files are tried in halves, and at last left alone.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from pathlib import Path

import polars as pl

from _ivflow.config.source import Source
from _ivflow.errors import InputError
from _ivflow.tasks.records.columns import entry_for, plain
from _ivflow.tasks.records.engine import checkpoint
from _ivflow.tasks.sources.files import SourceFile
from _ivflow.tasks.sources.formats.batches import ROWS_IN_A_FILE, Piece, ReadJob
from _ivflow.tasks.sources.formats.joined import Opener, SmallFile, join
from _ivflow.tasks.sources.inference.survey import FileSurvey, add_piece, is_text
from _ivflow.tasks.sources.tidying import folders, long_form, totals
from _ivflow.tasks.sources.values import cell_intervals, measures, numbers

_FEWEST_TO_HALVE = 8
_PLACE = pl.col("_row") // ROWS_IN_A_FILE


def may_be_joined(settings: Source) -> bool:
    """False if the config asks for a step that looks at each file as a whole."""
    is_reshaped = settings.variable or settings.time_columns or len(settings.time_parts) > 1
    return bool(settings.unit or settings.time) and settings.kind != "intervals" and not is_reshaped


def survey_together(
    settings: Source, files: Sequence[SourceFile], scratch: Path
) -> list[tuple[FileSurvey, Piece]]:
    """Each survey is of some consecutive files. Those that are in none have to be read by themselves."""
    opener = Opener(scratch)
    opened = [opener.open(ReadJob(file.path, file.name, settings, lambda _: None)) for file in files]
    found = [
        each
        for _, alike in groupby(opened, lambda file: file and file.layout)
        for each in _in_halves(settings, [file for file in alike if file], scratch)
    ]
    for file in files:
        file.check_unchanged()
    return found


def _in_halves(
    settings: Source, files: Sequence[SmallFile], scratch: Path
) -> Iterator[tuple[FileSurvey, Piece]]:
    checkpoint()
    try:
        found = _survey(settings, files, scratch) if len(files) > 1 else None
    except (InputError, pl.exceptions.PolarsError, pl.exceptions.PanicException):
        found = None  # reading the file by itself will name the fault
    if found:
        yield found
    elif len(files) >= _FEWEST_TO_HALVE:
        yield from _in_halves(settings, files[: len(files) // 2], scratch)
        yield from _in_halves(settings, files[len(files) // 2 :], scratch)


def _survey(settings: Source, files: Sequence[SmallFile], scratch: Path) -> tuple[FileSurvey, Piece] | None:
    names = [file.job.name for file in files]
    found = FileSurvey(name=names[0], others=names[1:])
    job = ReadJob(files[0].job.path, found.name, settings, found.warnings.append, found.findings)
    batch = join(job, files)
    if not batch or batch.bad_lines or batch.frame.select(_PLACE.n_unique()).item() < len(files):
        return None
    if (frame := _with_folders(job, names, batch.frame)) is None:
        return None
    piece = replace(replace(batch, frame=frame).save(scratch), files=names)
    found.rows, found.decimal, of_folders = piece.rows, piece.decimal, len(found.findings.proposals)
    add_piece(job, found, piece, 1)
    cells = {plain(name): frame[name] for name in piece.schema}
    seeks_totals = settings.totals == "drop" or not (settings.totals or files[0].is_parquet)
    if (
        found.warnings
        or len(found.findings.proposals) > of_folders
        or long_form.may_propose(job, piece)
        or not _has_plain_times(found, settings)
        or not _has_one_decimal_mark(found, cells, frame["_row"], settings)
        or any(_has_odd_cells(found, each, settings, seeks_totals=seeks_totals) for each in cells.values())
    ):
        return None
    for key, column in found.columns.items():
        if column.counts["filled"] and not column.counts["fractional"]:
            column.counter = _counts_up_in_each(cells[key], frame["_row"])
        for example in (each for kept in column.examples.values() for each in kept):
            place, example.line = divmod(example.line, ROWS_IN_A_FILE)
            example.file = names[place]
    return found, piece


def _with_folders(job: ReadJob, names: Sequence[str], frame: pl.DataFrame) -> pl.DataFrame | None:
    if not any("=" in name for name in names):
        return frame
    pairs = [folders.pairs_in(name, frame.columns) for name in names]
    if any(list(each) != list(pairs[0]) for each in pairs):
        return None
    places = frame.select(_PLACE).to_series()
    return frame.with_columns(
        pl.Series(key, [each[key] for each in pairs], pl.String).gather(places)
        for key in folders.wanted(job, pairs[0])
    )


def _has_plain_times(found: FileSurvey, settings: Source) -> bool:
    if not settings.time_column:
        return True
    if not (column := found.columns.get(plain(settings.time_column))):
        return False
    is_open = column.counts["open"] or column.counts["hours"]
    return not column.counts["days"] and bool(settings.date_order or not is_open)


def _has_one_decimal_mark(
    found: FileSurvey, cells: dict[str, pl.Series], rows: pl.Series, settings: Source
) -> bool:
    """Whether a number such as 1,234 means the same in every file."""
    counts = {key: column.counts for key, column in found.columns.items()}
    shown = {mark for mark in numbers.MARKS for each in counts.values() if each[mark] > each["both"]}
    if settings.decimal or len(shown) > 1:
        return bool(settings.decimal)
    if not any(each["ambiguous"] for each in counts.values()):
        return True
    if found.decimal and shown <= {found.decimal} and not any(c["ambiguous comma"] for c in counts.values()):
        return True
    if not shown:
        return False
    mark = shown.pop()
    other = "," if mark == "." else "."
    is_proof = pl.repeat(False, len(rows), eager=True)
    for key, each in counts.items():
        if each["both"] < each[mark] == each["filled"]:  # a column that counts in each file's majority
            text = cells[key].cast(pl.String)
            is_proof |= (
                numbers.to_numbers(text, mark, settings.missing).is_not_null()
                & numbers.to_numbers(text, other, ()).is_null()
            )
            if (rows.filter(is_proof) // ROWS_IN_A_FILE).n_unique() == len(found.names):
                return True
    return False


def _has_odd_cells(found: FileSurvey, cells: pl.Series, settings: Source, *, seeks_totals: bool) -> bool:
    """Whether some file may have a row of totals, or intervals, units or percent signs of its own."""
    counts = found.columns[plain(cells.name)].counts
    if not is_text(cells.dtype):
        return False
    if 0 < counts["percent"] < counts["filled"]:
        return True
    if 0 < counts["filled"] == max(counts["."], counts[","], counts["times"]):
        return False
    text = cells.cast(pl.String).drop_nulls().unique()
    if seeks_totals and totals.has_label(text):
        return True
    if not counts["filled"] or counts["times"]:  # labels and times are not read as numbers
        return False
    text = text.filter(text.str.contains(r"^\W*\d"))
    for mark in numbers.MARKS:
        text = text.filter(numbers.to_numbers(text, mark, ()).is_null())
    has_units = entry_for(cells.name, settings.units) is None and measures.split(text)[1].count()
    return bool(has_units or cell_intervals.split(text)[0].count())


def _counts_up_in_each(cells: pl.Series, rows: pl.Series) -> bool:
    whole = (cells.cast(pl.String) if is_text(cells.dtype) else cells).cast(pl.Int64, strict=False)
    is_first = (rows // ROWS_IN_A_FILE).diff().fill_null(1) != 0
    return not whole.null_count() and bool((is_first | (whole.cast(pl.Float64).diff() == 1)).all())

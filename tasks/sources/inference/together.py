"""Surveys small files as one. If anything is irregular, they are tried in halves, and then alone."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import groupby
from pathlib import Path

from polars.exceptions import PanicException, PolarsError

from _ivflow.config.source import Source
from _ivflow.errors import InputError, IvflowError
from _ivflow.tasks.records.engine import checkpoint
from _ivflow.tasks.sources.files import SourceFile
from _ivflow.tasks.sources.formats.batches import ROWS_IN_A_FILE, Piece, ReadJob
from _ivflow.tasks.sources.formats.joined import SmallFile, joined_pieces, opened
from _ivflow.tasks.sources.inference.survey import FileSurvey, add_piece
from _ivflow.tasks.sources.tidying import folders, tidied
from _ivflow.tasks.sources.values.numbers import MARKS

_FEWEST_TO_HALVE = 8
Surveyed = tuple[FileSurvey, list[Piece]]


def survey_together(settings: Source, files: Sequence[SourceFile], scratch: Path) -> list[Surveyed]:
    """Each survey is of some consecutive files. Those that are in none have to be read by themselves."""

    def small(file: SourceFile) -> SmallFile | None:
        with suppress(IvflowError, OSError, PolarsError, PanicException):  # reading it alone names the fault
            found = opened(ReadJob(file.path, file.name, settings, lambda _: None), scratch)
            file.check_unchanged()
            return found
        return None

    def layout(file: SmallFile | None) -> Hashable:
        return file and (file.layout, *folders.pairs_in(file.job.name))

    return [
        each
        for _, alike in groupby(map(small, files), layout)
        for each in _in_halves(settings, [file for file in alike if file], scratch)
    ]


def _in_halves(settings: Source, files: Sequence[SmallFile], scratch: Path) -> Iterator[Surveyed]:
    checkpoint()
    found = None
    with suppress(InputError, PolarsError, PanicException):
        found = _survey(settings, files, scratch) if len(files) > 1 else None
    if found:
        yield found
    elif len(files) >= _FEWEST_TO_HALVE:
        yield from _in_halves(settings, files[: len(files) // 2], scratch)
        yield from _in_halves(settings, files[len(files) // 2 :], scratch)


def _survey(settings: Source, files: Sequence[SmallFile], scratch: Path) -> Surveyed | None:
    names = [file.job.name for file in files]
    found = FileSurvey(name=names[0], others=names[1:])
    job = ReadJob(
        files[0].job.path, found.name, settings, found.warnings.append, found.findings, found.others
    )
    read = tidied(job, joined_pieces(job, files, scratch) or [], scratch)
    for piece in read:
        found.rows, found.decimal = found.rows + piece.rows, piece.decimal
        add_piece(job, found, piece, 1)
    # Each file has its own decimal mark, and its own order of day and month.
    counts = [column.counts for column in found.columns.values()]
    marks = {mark for mark in MARKS for each in counts if each[mark] > each["both"]}
    is_open = not settings.date_order and any(each["open"] or each["hours"] for each in counts)
    ambiguous = "ambiguous comma" if found.decimal == "." and "," not in marks else "ambiguous"
    is_open |= not settings.decimal and any(each[ambiguous] for each in counts)
    is_open |= found.findings.has_numbers_as_text
    is_open |= any(  # whether a column holds intervals
        each.bounds and max(each.counts[mark] for mark in MARKS) < each.counts["filled"]
        for each in found.columns.values()
    )
    if not found.rows or found.warnings or any(each.bad_lines for each in read) or len(marks) > 1 or is_open:
        return None
    for example in (
        each for column in found.columns.values() for kept in column.examples.values() for each in kept
    ):
        place, example.line = divmod(example.line, ROWS_IN_A_FILE)
        example.file = names[place]
    return found, [replace(piece, files=names) for piece in read]

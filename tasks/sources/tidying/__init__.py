"""Turns a table as it was exported into one of records. A file that needs no step is not copied."""

from pathlib import Path

from _ivflow.errors import InputError
from _ivflow.tasks.sources.formats.batches import Piece, ReadJob
from _ivflow.tasks.sources.tidying import folders, long_form, time_columns, time_parts, totals

_STEPS = (
    totals.set_aside,  # first, so that no later step takes such a row's label for a time or a metric
    folders.add_columns,  # before the steps that may need one, as in year=2024/month=3
    time_columns.lengthen,
    time_parts.join,
    long_form.widen,  # last, since it multiplies the columns
)


def tidied(job: ReadJob, pieces: list[Piece], scratch: Path) -> list[Piece]:
    """Apply every step. The steps' errors get the file's name here."""
    try:
        for step in _STEPS:
            pieces = step(job, pieces, scratch)
    except InputError as error:
        raise job.error(error.message, error.hint) from None
    return pieces

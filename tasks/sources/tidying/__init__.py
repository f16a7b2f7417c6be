"""Turns a table as it was exported into one of records. A file that needs no step is not copied."""

import re
from urllib.parse import unquote

import polars as pl

from _ivflow.errors import InputError
from _ivflow.tasks.records.columns import plain
from _ivflow.tasks.sources.formats.batches import ROWS_IN_A_FILE, Piece, ReadJob
from _ivflow.tasks.sources.formats.names import RESERVED
from _ivflow.tasks.sources.tidying import long_form, time_parts, totals

_FOLDER = re.compile(r"(?<![^/])(\w[^=/]*)=([^/]*)(?=/)")
_NO_VALUE = ("", "NULL", "__HIVE_DEFAULT_PARTITION__")


def tidied(job: ReadJob, pieces: list[Piece]) -> list[Piece]:
    """Apply every step. The steps' errors get the file's name here."""
    try:
        # First, so that no later step takes such a row's label for a time or a metric.
        pieces = totals.set_aside(job, pieces)
        pieces = _with_folders(job, pieces)  # the time may need them, as in year=2024/month=3
        pieces = time_parts.lengthen(job, pieces)
        pieces = time_parts.join(job, pieces)
        return long_form.widen(job, pieces)  # last, since it multiplies the columns
    except InputError as error:
        raise job.error(error.message, error.hint) from None


def folder_columns(file: str) -> dict[str, str | None]:
    """Folders named `key=value`, as Hive, Spark and DuckDB write them, give each record a column."""
    pairs = (map(unquote, pair) for pair in _FOLDER.findall(file))
    return {key: None if value in _NO_VALUE else value for key, value in pairs}


def _with_folders(job: ReadJob, pieces: list[Piece]) -> list[Piece]:
    """A column that the file has too is left as it is."""
    taken = RESERVED | {plain(name) for piece in pieces for name in piece.schema}
    pairs = [folder_columns(name) for name in (job.name, *job.others)]
    if not (keys := [key for key in pairs[0] if plain(key) not in taken]):
        return pieces
    job.findings.folders.update(map(plain, keys))
    place = pl.col("_row") // ROWS_IN_A_FILE
    columns = [pl.lit(pl.Series(key, [each[key] for each in pairs], pl.String)).gather(place) for key in keys]
    return [job.rewrite(piece, piece.whole().with_columns(columns)) for piece in pieces]

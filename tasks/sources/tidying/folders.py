"""Folders named `key=value`, as Hive, Spark and DuckDB write them, give each record a column."""

import re
from pathlib import Path
from urllib.parse import unquote

import polars as pl

from _ivflow.tasks.records.columns import plain
from _ivflow.tasks.sources.formats.batches import ROWS_IN_A_FILE, Piece, ReadJob
from _ivflow.tasks.sources.formats.names import RESERVED

_PAIR = re.compile(r"(?<![^/])(\w[^=/]*)=([^/]*)(?=/)")
_NO_VALUE = ("", "NULL", "__HIVE_DEFAULT_PARTITION__")


def add_columns(job: ReadJob, pieces: list[Piece], scratch: Path) -> list[Piece]:
    """A column that the file has too is left as it is."""
    taken = RESERVED | {plain(name) for piece in pieces for name in piece.schema}
    pairs = [pairs_in(name) for name in (job.name, *job.others)]
    if not (keys := [key for key in pairs[0] if plain(key) not in taken]):
        return pieces
    job.findings.folders.update(map(plain, keys))
    place = pl.col("_row") // ROWS_IN_A_FILE
    columns = [pl.lit(pl.Series(key, [each[key] for each in pairs], pl.String)).gather(place) for key in keys]
    return [piece.replaced(piece.whole().with_columns(columns), scratch) for piece in pieces]


def pairs_in(file: str) -> dict[str, str | None]:
    pairs = (map(unquote, pair) for pair in _PAIR.findall(file))
    return {key: None if value in _NO_VALUE else value for key, value in pairs}

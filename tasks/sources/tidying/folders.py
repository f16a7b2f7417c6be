"""Folders named `key=value`, as Hive, Spark and DuckDB write them, give each record a column."""

import re
from collections.abc import Collection, Iterable
from pathlib import Path, PurePath
from urllib.parse import unquote

import polars as pl

from _ivflow.errors import listed
from _ivflow.tasks.records.columns import plain
from _ivflow.tasks.sources.formats.batches import Piece, ReadJob
from _ivflow.tasks.sources.formats.names import RESERVED

_PAIR = re.compile(r"(\w[^=]*)=(.*)")
_NO_VALUE = ("", "NULL", "__HIVE_DEFAULT_PARTITION__")


def add_columns(job: ReadJob, pieces: list[Piece], scratch: Path) -> list[Piece]:
    found = pairs_in(job.name, (name for piece in pieces for name in piece.schema))
    if not (columns := [pl.lit(found[key], pl.String).alias(key) for key in wanted(job, found)]):
        return pieces
    return [piece.replaced(piece.whole().with_columns(columns), scratch) for piece in pieces]


def pairs_in(file: str, columns: Iterable[str]) -> dict[str, str | None]:
    """A column that the file has too is left as it is."""
    taken = RESERVED | set(map(plain, columns))
    matches = (_PAIR.fullmatch(part) for part in PurePath(file).parent.parts)
    pairs = (map(unquote, match.groups()) for match in matches if match)
    return {key: None if value in _NO_VALUE else value for key, value in pairs if plain(key) not in taken}


def wanted(job: ReadJob, keys: Collection[str]) -> list[str]:
    """The keys that become columns."""
    named = set(map(plain, job.settings.labels))
    if job.settings.folders is None and (others := [key for key in keys if plain(key) not in named]):
        job.propose(f"its folders' names hold {listed(others)}", "folders", True, "makes columns of them")
    return [key for key in keys if job.settings.folders or plain(key) in named]

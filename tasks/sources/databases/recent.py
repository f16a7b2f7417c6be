"""Narrows a query to its recent rows, by comparing the bare time column, so that an index serves."""

import re
from collections.abc import Callable
from datetime import date, datetime, timedelta
from pathlib import Path

import polars as pl

from _ivflow.config.source import Source
from _ivflow.tasks.records.columns import plain

_QUOTES = {"file": '"', "postgresql": '"', "mysql": "`", "mariadb": "`"}


def recent_query(source: Source, kind: str, since: datetime, save: Callable[[str], Path]) -> str | None:
    """None if it might lose a recent row, or change a column's name. `save` runs a query."""
    if len(source.time_parts) != 1 or not (quote := _QUOTES.get(kind)):
        return None
    query = re.sub(r";\s*(--.*\s*)*\Z", "", source.query or "")
    rows = f"(\n{query}\n) AS recent"
    types = pl.read_parquet_schema(save(f"SELECT * FROM {rows} LIMIT 0").read_bytes())
    names = [name for name in types if plain(name) == plain(source.time_parts[0])]
    # These are what a subquery makes of a column that comes twice, or of a long expression.
    renamed = {plain(name) + end for name in types for end in ("_1", ":1")}
    if len(names) != 1 or any(plain(name) in renamed or name.startswith("Name_exp_") for name in types):
        return None
    column, day = quote + names[0].replace(quote, 2 * quote) + quote, since.date() - timedelta(days=1)
    bound: str | None = f"'{day}'"
    if not types[names[0]].is_temporal():
        ends = save(f"SELECT (SELECT min({column}) FROM {rows}) a, (SELECT max({column}) FROM {rows}) b")
        bound = None if source.time_format else _bound(pl.read_parquet(ends.read_bytes()).row(0), day)
    # MySQL ignores a subquery's ORDER BY, so it is said again.
    order = quote == "`" and re.search(r"(?i)\border\s+by\s[^()]*?(?=\blimit\b[^()]*\Z|\Z)", query)
    return bound and f"SELECT * FROM {rows} WHERE {column} >= {bound} {order[0] if order else ''}"


def _bound(ends: tuple[object, ...], day: date) -> str | None:
    """`day` as the column spells it. If its least and greatest values are spelt alike, so are the others."""
    if all(re.match(r"\d{4}-\d\d-\d\d", str(end)) for end in ends):
        return f"'{day}'"
    least, most = ends
    if isinstance(least, int | float) and isinstance(most, int | float):
        for per_second in (1, 10**3, 10**6, 10**9):
            if 3e8 * per_second <= least <= most < 1.9e9 * per_second:  # a greater one may be yyyymmddhh
                return str((day - date(1970, 1, 1)).days * 86_400 * per_second)
    return None

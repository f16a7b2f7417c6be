"""`source.query` inside a query of ours, which sums up its days or keeps only some of its rows."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime
from typing import Self

import polars as pl

from _ivflow.config.source import Source
from _ivflow.errors import InputError
from _ivflow.fingerprints import fingerprint
from _ivflow.tasks.records.columns import plain
from _ivflow.tasks.sources.databases.changes import CLOCK_MARGIN
from _ivflow.tasks.sources.databases.servers import MYSQL
from _ivflow.tasks.sources.files import Span

CHECKSUMS = {
    "file": ("hash({})", "{}"),
    "postgresql": ("hashtext(ROW({})::text)", "{}"),
    **dict.fromkeys(MYSQL, ("crc32(concat_ws(',', {}))", "quote(CAST({} AS BINARY))")),
}
"""For each kind of database that is scanned, the SQL for a row's checksum, and for each cell in that."""
_MOST_ARGUMENTS = 100  # a function of SQLite's takes no more than 127
_EPOCH = date(1970, 1, 1)


@dataclass(frozen=True)
class Subquery:
    kind: str
    rows: str
    """What follows FROM."""
    order: str
    columns: list[str]
    time: str
    """Quoted, as are `columns`."""
    is_temporal: bool
    ticks_per_day: int | None
    """If the time is a count since 1970."""

    @classmethod
    def of(cls, source: Source, kind: str, run: Callable[[str], pl.DataFrame]) -> Self | None:
        """None if a filter on its time might lose a row, or if a column's name would change."""
        if len(source.time_parts) != 1:
            return None
        query = re.sub(r";\s*(--.*\s*)*\Z", "", source.query or "")
        rows = f"(\n{query}\n) AS source_rows"
        types = run(f"SELECT * FROM {rows} LIMIT 0").schema
        times = [name for name in types if plain(name) == plain(source.time_parts[0])]
        # These are what a subquery makes of a column that comes twice, or of a long expression.
        renamed = {plain(name) + end for name in types for end in ("_1", ":1")}
        if len(times) != 1 or any(plain(name) in renamed or name.startswith("Name_exp_") for name in types):
            return None
        quote = "`" if kind in MYSQL else '"'
        quoted = {name: quote + name.replace(quote, 2 * quote) + quote for name in types}
        time, is_temporal, ticks_per_day = quoted[times[0]], types[times[0]].is_temporal(), None
        if not is_temporal:
            # If its least and greatest values are spelt alike, so are the others.
            ends = run(f"SELECT (SELECT min({time}) FROM {rows}) a, (SELECT max({time}) FROM {rows}) b")
            is_iso = all(re.match(r"\d{4}-\d\d-\d\d", str(end)) for end in ends.row(0))
            ticks_per_day = _ticks_per_day(*ends.row(0))
            if source.time_format or not (is_iso or ticks_per_day):
                return None
        # MySQL ignores a subquery's ORDER BY, so it is said again.
        order = kind in MYSQL and re.search(r"(?i)\border\s+by\s[^()]*?(?=\blimit\b[^()]*\Z|\Z)", query)
        again = ""
        with suppress(InputError):  # it may name a column that is not selected
            again = order[0] if order and run(f"SELECT * FROM {rows} {order[0]} LIMIT 0").width else ""
        return cls(kind, rows, again, [*quoted.values()], time, is_temporal, ticks_per_day)

    def digests(self, run: Callable[[str], pl.DataFrame]) -> dict[str, str]:
        """For each ISO day, a digest of its number of rows and the sum of their checksums.

        A sum of whole numbers is the same in any order, unlike one of floats, and no NaN can hide a change.
        """
        checksum, cell = CHECKSUMS[self.kind]
        cells = [cell.format(column) for column in self.columns]
        sums = ", ".join(
            f"sum({checksum.format(', '.join(cells[first : first + _MOST_ARGUMENTS]))}) AS sum{first}"
            for first in range(0, len(cells), _MOST_ARGUMENTS)
        )
        day = f"CAST({self.time} AS DATE)" if self.is_temporal else f"substr({self.time}, 1, 10)"
        if self.ticks_per_day:
            day = f"floor({self.time} / {self.ticks_per_day})"
        found = run(f"SELECT {day} AS period, count(*) AS n, {sums} FROM {self.rows} GROUP BY 1")
        if self.ticks_per_day:
            found = found.with_columns(pl.col("period").cast(pl.Int32).cast(pl.Date))
        totals = found.drop_nulls("period").cast(pl.String).sort("period").rows()
        return {str(date.fromisoformat(day)): fingerprint(figures)[:16] for day, *figures in totals}

    def narrowed_to(self, spans: Iterable[Span]) -> str:
        """The query for at least the rows in `spans`. It compares the bare column, so an index serves."""
        ranges = [
            f"{self.time} >= {self._literal(start - CLOCK_MARGIN)}"
            + ("" if end == datetime.max else f" AND {self.time} < {self._literal(end + CLOCK_MARGIN)}")
            for start, end in spans
        ]
        return f"SELECT * FROM {self.rows} WHERE {' OR '.join(ranges)} {self.order}"

    def _literal(self, time: datetime) -> str:
        """The start of its day, as the column spells it."""
        day = time.date()
        return str((day - _EPOCH).days * self.ticks_per_day) if self.ticks_per_day else f"'{day}'"


def _ticks_per_day(least: object, most: object) -> int | None:
    if isinstance(least, int | float) and isinstance(most, int | float):
        for per_second in (1, 10**3, 10**6, 10**9):
            if 3e8 * per_second <= least <= most < 1.9e9 * per_second:  # a greater one may be yyyymmddhh
                return 86_400 * per_second
    return None

"""Asks a database only for the recent buckets, and for the older ones whose rows have changed."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import date, datetime, timedelta
from heapq import nlargest

import polars as pl

from _ivflow.config.source import Source, bucket_size
from _ivflow.errors import InputError
from _ivflow.fingerprints import fingerprint
from _ivflow.schemas.notes import Scan
from _ivflow.tasks.records.columns import plain
from _ivflow.tasks.sources.databases.servers import MYSQL
from _ivflow.tasks.sources.files import Span, Wanted

CLOCK_MARGIN = timedelta(days=2)
"""The column's clock and the buckets' differ by at most 26 hours."""
_MOST_SPANS = 20
CHECKSUMS = {
    "file": ("hash({})", "{}"),
    "postgresql": ("hashtext(ROW({})::text)", "{}"),
    **dict.fromkeys(MYSQL, ("crc32(concat_ws(',', {}))", "quote(CAST({} AS BINARY))")),
}
"""For each kind of database that is scanned, the SQL for a row's checksum, and for each cell in that."""
_MOST_ARGUMENTS = 100  # a function of SQLite's takes no more than 127
_EPOCH = date(1970, 1, 1)


def spans_to_fetch(source: Source, wanted: Wanted, scan: Scan | None) -> tuple[Span, ...]:
    """Whole buckets, in order. `scan` is the one that has just been made, if any."""
    since, ranges = wanted.since, [wanted.also] if wanted.also else []
    if scan and wanted.scan:
        since = min(since, wanted.scan.since or since)
        for day, _ in scan.days.items() ^ wanted.scan.days.items():
            start = datetime.fromisoformat(day)
            ranges.append((start - CLOCK_MARGIN, start + timedelta(days=1) + CLOCK_MARGIN))
    # The last span has no end, so what comes after `since` needs no range of its own.
    ranges = [(start, min(end, since)) for start, end in ranges if start < since] + [(since, since)]
    count, unit = bucket_size(source.every)
    neighbours = 2 if source.counters else 0  # an increase depends on the readings around it
    firsts, lasts = (pl.Series(times).sort().dt.truncate(source.every) for times in zip(*ranges, strict=True))
    starts = firsts.dt.offset_by(f"-{neighbours * count}{unit}").to_list()
    ends = lasts.dt.offset_by(f"{(neighbours + 1) * count}{unit}").to_list()
    # Only the longest gaps between the ranges are left out, so that the query stays short.
    gaps = [(end, start) for end, start in zip(ends, starts[1:], strict=False) if end < start]
    gaps = sorted(nlargest(_MOST_SPANS - 1, gaps, key=lambda gap: gap[1] - gap[0]))
    edges = [starts[0], *(edge for gap in gaps for edge in gap), datetime.max]
    return tuple(zip(edges[::2], edges[1::2], strict=True))


class Subquery:
    """`source.query` inside a query of ours. `run` gives the rows of a query on this kind of database.

    Raises ValueError if a filter on its time might lose a row, or if a column's name would change.
    """

    def __init__(self, source: Source, kind: str, run: Callable[[str], pl.DataFrame]) -> None:
        query = re.sub(r";\s*(--.*\s*)*\Z", "", source.query or "")
        self.kind, self.run, self.rows = kind, run, f"(\n{query}\n) AS source_rows"
        types = run(f"SELECT * FROM {self.rows} LIMIT 0").schema
        (name,) = (each for each in types if plain(each) == plain(source.time_parts[0]))
        # These are what a subquery makes of a column that comes twice, or of a long expression.
        renamed = {plain(each) + end for each in types for end in ("_1", ":1")}
        if any(plain(each) in renamed or each.startswith("Name_exp_") for each in types):
            raise ValueError("a column is renamed")
        quote = "`" if kind in MYSQL else '"'
        self.quoted = {each: quote + each.replace(quote, 2 * quote) + quote for each in types}
        self.time, self.is_temporal = self.quoted[name], types[name].is_temporal()
        self.ticks_per_day = None  # unless the time is a count since 1970
        if not self.is_temporal:
            # If its least and greatest values are spelt alike, so are the others.
            least, most = (f"(SELECT {end}({self.time}) FROM {self.rows})" for end in ("min", "max"))
            ends = run(f"SELECT {least} a, {most} b").row(0)
            is_iso = all(re.match(r"\d{4}-\d\d-\d\d", str(end)) for end in ends)
            self.ticks_per_day = _ticks_per_day(*ends)
            if source.time_format or not (is_iso or self.ticks_per_day):
                raise ValueError("the time cannot be compared in SQL")
        # MySQL ignores a subquery's ORDER BY, so it is said again.
        order = kind in MYSQL and re.search(r"(?i)\border\s+by\s[^()]*?(?=\blimit\b[^()]*\Z|\Z)", query)
        self.order = ""
        with suppress(InputError):  # it may name a column that is not selected
            if order and run(f"SELECT * FROM {self.rows} {order[0]} LIMIT 0").width:
                self.order = order[0]

    def digests(self) -> dict[str, str]:
        """For each ISO day, a digest of its number of rows and the sum of their checksums.

        A sum of whole numbers is the same in any order, unlike one of floats, and no NaN can hide a change.
        """
        checksum, cell = CHECKSUMS[self.kind]
        cells = [cell.format(column) for column in self.quoted.values()]
        parts = {at: cells[at : at + _MOST_ARGUMENTS] for at in range(0, len(cells), _MOST_ARGUMENTS)}
        sums = ", ".join(f"sum({checksum.format(', '.join(each))}) AS sum{at}" for at, each in parts.items())
        day = f"CAST({self.time} AS DATE)" if self.is_temporal else f"substr({self.time}, 1, 10)"
        if self.ticks_per_day:
            day = f"floor({self.time} / {self.ticks_per_day})"
        found = self.run(f"SELECT {day} AS period, count(*) AS n, {sums} FROM {self.rows} GROUP BY 1")
        if self.ticks_per_day:
            found = found.with_columns(pl.col("period").cast(pl.Int32).cast(pl.Date))
        totals = found.drop_nulls("period").cast(pl.String).sort("period").rows()
        return {str(date.fromisoformat(day)): fingerprint(figures)[:16] for day, *figures in totals}

    def narrowed_to(self, spans: Iterable[Span]) -> str:
        """The query for at least the rows in `spans`. It compares the bare column, so an index serves."""
        ranges = []
        for start, end in spans:
            until = "" if end == datetime.max else f" AND {self.time} < {self._literal(end + CLOCK_MARGIN)}"
            ranges.append(f"{self.time} >= {self._literal(start - CLOCK_MARGIN)}{until}")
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

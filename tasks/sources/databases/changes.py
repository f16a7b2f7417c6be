"""Which buckets a database is asked for: the recent ones, and the older ones whose rows have changed."""

from datetime import datetime, timedelta
from heapq import nlargest

import polars as pl

from _ivflow.config.source import Source, bucket_size
from _ivflow.schemas.notes import Scan
from _ivflow.tasks.sources.files import Span, Wanted

CLOCK_MARGIN = timedelta(days=2)
"""The column's clock and the buckets' differ by at most 26 hours."""
_MOST_SPANS = 20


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

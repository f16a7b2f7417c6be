"""The label of the time bucket that a timestamp falls in."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import polars as pl

from _ivflow.config.source import bucket_size

_LABELS = {"m": "%F %H:%M", "h": "%F %H:00", "d": "%F", "w": "%F", "mo": "%Y-%m", "q": "%Y-Q%q", "y": "%Y"}


def bucket_labels(times: pl.Series, every: str) -> pl.Series:
    """Each naive wall-clock time's bucket, named by its start. Weeks start on Monday.

    Buckets of several days or longer are counted from 1970, so they do not move with the data.
    """
    count, unit = bucket_size(every)
    starts = times.dt.truncate(f"{count}{unit}")
    distinct = starts.drop_nulls().unique()
    if distinct.is_empty():
        return starts.cast(pl.String)
    labels = distinct.dt.strftime(_LABELS[unit])
    return starts.replace_strict(distinct, labels, default=None, return_dtype=pl.String)


def real_lengths(starts: pl.Series, every: str, zone: str | None) -> pl.Series:
    """The minutes in the buckets with these starts, allowing for changes of the clocks in `zone`."""
    ends = starts.dt.offset_by(every)
    lengths = (ends - starts).dt.total_minutes()
    if not zone:
        return lengths
    clock, margin = ZoneInfo(zone), timedelta(hours=3)

    def length(start: datetime, end: datetime, minutes: int) -> int:
        if clock.utcoffset(start - margin) == clock.utcoffset(end + margin):
            return minutes
        first, last = (each.replace(tzinfo=clock).astimezone(UTC) for each in (start - margin, end + margin))
        instants = pl.datetime_range(first, last, "1m", eager=True)
        wall = instants.dt.convert_time_zone(zone).dt.replace_time_zone(None)
        return int(wall.is_between(start, end, closed="left").sum())

    return pl.Series(list(map(length, starts, ends, lengths)), dtype=pl.Int64)

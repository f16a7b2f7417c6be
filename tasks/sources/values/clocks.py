"""Puts times with offsets on one clock, so that buckets under a day are told apart by their instant.

Without `source.timezone`, that is the clock of a zone whose offsets are the source's. Summer time then leaves
the times as they are written, while a feed that starts to write another offset is converted.
"""

from collections import Counter
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo, available_timezones

import polars as pl

from _ivflow.config.source import Source, bucket_size
from _ivflow.schemas.notes import Clock

_OFFSET = "offset"
_INSTANT = pl.col("time") - pl.duration(seconds=pl.col("offset"))


def survey_offsets(written: pl.DataFrame) -> Counter[str]:
    """The first and last instant of each offset in each month. `written` has `time` and `offset`."""
    rows = written.drop_nulls().with_columns(at=_INSTANT.dt.epoch("s"))
    month = pl.col("time").dt.truncate("1mo")
    ends = rows.group_by("offset", month).agg(first=pl.min("at"), last=pl.max("at"))
    return Counter(f"{_OFFSET} {at} {offset}" for offset, _, *both in ends.rows() for at in both)


def has_offsets(counts: Counter[str]) -> bool:
    return any(key.startswith(_OFFSET) for key in counts)


def followed(clock: Clock, counts: Counter[str], timezone: str | None) -> Clock | None:
    """`clock` with only those of its zones that also fit the newer times. None if no zone ever did."""
    if timezone:
        return clock.model_copy(update={"zones": [timezone]})
    zones, through = clock.zones, clock.through
    for at, offset in sorted(tuple(map(int, key.split()[1:])) for key in counts if key.startswith(_OFFSET)):
        moment = datetime.fromtimestamp(max(at, 0), UTC)
        is_stored = moment.replace(tzinfo=None) <= (clock.as_written_until or datetime.min)
        if at > through and (len(zones) != 1 or is_stored):
            fitting = _with_offset(zones, moment, offset)
            if not fitting and (is_stored or not zones):
                known = [each for each in available_timezones() if "/" in each]
                known.sort(key=lambda each: (each[:4] != "Etc/", each))
                fitting = _with_offset(known, moment, offset)
            zones, through = fitting or zones[:1], at
    return clock.model_copy(update={"zones": zones, "through": through}) if zones else None


def _with_offset(zones: list[str], moment: datetime, seconds: int) -> list[str]:
    offset = timedelta(seconds=seconds)
    return [each for each in zones if moment.astimezone(ZoneInfo(each)).utcoffset() == offset]


def on_clock(zone: str | None) -> pl.Expr:
    """Of a table of `time` and `offset`. A time without an offset is taken to be in the zone already."""
    if not zone:
        return pl.col("time")
    return _in_zone(zone).dt.replace_time_zone(None).fill_null(pl.col("time"))


def _in_zone(zone: str) -> pl.Expr:
    return _INSTANT.dt.replace_time_zone("UTC").dt.convert_time_zone(zone)


def splits_hours(every: str) -> bool:
    """Whether the hour that comes twice when clocks go back has buckets of its own each time."""
    count, unit = bucket_size(every)
    return every == "1h" or (unit == "m" and 60 % count == 0)


def placed(written: pl.DataFrame, settings: Source, zone: str | None, until: datetime | None) -> pl.DataFrame:
    """Each `time` on the buckets' clock, and a `suffix` for its label: the offset, in a repeated hour."""
    time, suffix = on_clock(settings.timezone), pl.lit(None, pl.String)
    if zone:
        is_new = pl.col("time") > (until or datetime.min)
        time = pl.when(is_new).then(on_clock(zone)).otherwise(time)
        first_pass = time.dt.replace_time_zone(zone, ambiguous="earliest", non_existent="null")
        is_repeated = is_new & (first_pass != _in_zone(zone)) & splits_hours(settings.every)
        suffix = pl.when(is_repeated).then(_in_zone(zone)).dt.strftime("%:z")
    return written.select(time=time, suffix=suffix)


def with_summer_time(times: pl.Series, zone: str | None) -> pl.Series:
    """Times on a clock that never changes, moved as the zone's clocks are."""
    if not zone:
        return times
    shift = times.dt.replace_time_zone("UTC").dt.convert_time_zone(zone).dt.dst_offset()
    return times + shift.cast(pl.Duration("us"))

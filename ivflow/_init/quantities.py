"""Recognises the columns of numbers that are no plain measurements: codes, times, totals and bearings."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta

import numpy as np
import polars as pl

from _ivflow.config.source import Source
from _ivflow.tasks.records.columns import CALENDAR, words
from _ivflow.tasks.records.increases import falls
from _ivflow.tasks.sources.values.times import moments_of

_CODE = re.compile(
    r"(.* )?(zip|zipcode|postcode|plz|fips|sku|ean|isbn|phone|code)|flight|stn|station|site|store|shop"
    r"|(.* )?(flight|train|route|line|serial|order|invoice|account|ticket|phone|part|store|tail)"
    r" ?(num|number)"
)
CODE, COUNTER, HTTP_STATUS = "a code", "a counter", "an HTTP status"
_LEAST_REPEATS = 3
_FEWEST_STEPS = 20
_LEAST_TIME = 10_000  # no smaller number is read as a time

_FEWEST_RISES = 20
_MOST_RESETS, _MOST_SLIPS = 0.1, 0.01  # for each rise: falls to under half, and smaller ones
_NUMBERING = {"seq", "seqno", "sequence", "serial", "index", "idx", "key", "version", "revision"}
_TICKS_A_SECOND = (1 / 86_400, 1 / 3600, 1 / 60, 1, 100, 1e3, 1e6, 1e9)

_DIRECTION = re.compile(
    r"\b((wind|wave|swell|gust|current)?dir(ection)?|wdir|wd|mwd|drct|bearing|heading|hdg|azimuth|course|cog"
    r"|compass|yaw|wind deg(rees)?|\w*richtung)\d*\b"
)
_OTHER_QUANTITY = re.compile(r"\b(temp\w*|speed|rate|vib\w*|std\w*|sd|sigma|err\w*|count|size|hours|load)\b")
_ARC = 41  # degrees around a cut
_RARE = 0.002  # the share of records that may lie in that arc


def why_no_measurement(values: pl.Series, moments: pl.Series | None, entities: pl.Series) -> str | None:
    """`moments` are the records' times, if they have any."""
    numbers = values.cast(pl.Float64)
    values = numbers.fill_nan(None)
    if (present := values.drop_nulls()).is_empty():
        return None
    if (present % 1 == 0).all():
        if why := _why_by_name(present):
            return why
        if moments is not None and 1 < present.n_unique() <= 366 and _follows_calendar(values, moments):
            return "calendar"
    if moments is not None and _is_second_time(numbers, moments):
        return "a time"
    return COUNTER if _is_counter(values, moments, entities) else None


def _is_second_time(values: pl.Series, moments: pl.Series) -> bool:
    """A time in any spelling that we read, or a clock or day of the year with decimals, beside `moments`."""
    step = 1 + len(values) // 2_000
    values, moments = values.gather_every(step), moments.gather_every(step)
    if moments.n_unique() < _FEWEST_STEPS:
        return False
    other = moments_of(values, Source()) if (values >= _LEAST_TIME).any() else None
    if other is not None and other.n_unique() > 2:
        apart = (other - moments).drop_nulls().abs()
        if (apart <= timedelta(days=31)).sum() > 0.9 * max(values.count(), _FEWEST_STEPS):
            return True
    hours = (moments - moments.dt.truncate("1d")).dt.total_seconds() / 3600
    days = (moments - moments.dt.truncate("1y")).dt.total_seconds() / 86_400
    clocks = (hours, hours * 60, hours * 3600, hours / 24, hours // 1 * 100 + hours % 1 * 60, days)
    return any(each.n_unique() > 3 and _spread(values - each) < 0.002 * _spread(each) for each in clocks)


def _spread(values: pl.Series) -> float:
    return float((values.quantile(0.9) or 0) - (values.quantile(0.1) or 0)) if values.count() else math.inf


def _is_counter(values: pl.Series, moments: pl.Series | None, entities: pl.Series) -> bool:
    """Whether it rises from nearly each record of an entity to the next; with no times, always by one."""
    table = pl.DataFrame({"value": values, "entity": entities, "time": moments}).drop_nulls("value")
    if moments is not None:
        table = table.sort("time", maintain_order=True)
    steps = table.select(pl.col("value").diff().over("entity")).to_series().drop_nulls()
    if len(steps) < _FEWEST_STEPS:
        return False
    if moments is None:
        return bool((steps == 1).all())
    return (steps > 0).sum() > 0.9 * len(steps) and (steps < 0).sum() < 0.02 * len(steps)  # it may be reset


def _why_by_name(present: pl.Series) -> str | None:
    """What a column of whole numbers is, if both its name and its values say so."""
    parts = words(present.name)
    for pattern, least, most in CALENDAR:
        if re.fullmatch(pattern, "".join(parts)) and present.is_between(least, most).all():
            return "calendar"
    if parts[-1] == "status" and present.is_between(100, 599).all() and (present == 200).any():
        return HTTP_STATUS
    if _CODE.fullmatch(" ".join(parts)) and not present.is_in([0.0, 1.0]).all():
        return CODE
    return "a time" if _is_time(parts, present) else None


def _is_time(parts: list[str], values: pl.Series) -> bool:
    """A date or an epoch, or a clock time written like 1745: no duration skips 60 to 99 in each hundred."""
    if {"date", "timestamp", "epoch"} & set(parts):
        return bool((values >= 19_000_101).all())
    is_clock = (values.is_between(0, 2400) & (values % 100 < 60)).all()
    is_varied = (values // 100).n_unique() >= 8 and (values % 100).n_unique() >= 30
    return "time" in parts and is_clock and is_varied


def _follows_calendar(values: pl.Series, moments: pl.Series) -> bool:
    """Whether the values count a part of the date, or come round again with it."""
    table = pl.DataFrame({"value": values, "time": moments}).drop_nulls()
    value, time = pl.col("value"), pl.col("time").dt
    yearly = [(part, "1y") for part in (time.month(), time.ordinal_day(), time.year())]
    for part, cycle in [(time.hour(), "1d"), (time.weekday(), "1w"), (time.day(), "1mo"), *yearly]:
        if table.select((value - part).n_unique()).item() == 1:
            return True
        is_fixed, seen = value.min() == value.max(), time.truncate(cycle).n_unique()
        slots = table.group_by(part).agg(is_fixed=is_fixed, seen=seen)
        if slots["is_fixed"].all() and (slots["seen"] >= _LEAST_REPEATS).all():
            return True
    return False


def running_totals(
    records: pl.DataFrame, names: Sequence[str], moments: pl.Series, entities: pl.Series
) -> list[str]:
    """`records` must be consecutive: taken far enough apart, any growing level only ever rises."""
    early = moments.rank("min") <= len(moments) // 16

    def slips_early(values: pl.Series) -> bool:
        """Most columns fall so often that their first records rule them out, which is quick to see."""
        _, steps = _steps(values.filter(early), moments.filter(early), entities.filter(early))
        return bool(steps["slipped"].sum() > _MOST_SLIPS * len(values))

    columns = (records[name] for name in names if words(name)[-1] not in _NUMBERING)
    candidates = (values for values in columns if not slips_early(values))
    return [values.name for values in candidates if _is_running_total(values, moments, entities)]


def _steps(values: pl.Series, moments: pl.Series, entities: pl.Series) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The readings in the order of time, and the steps from each to its entity's next."""
    total = pl.col("total")
    table = pl.DataFrame({"total": values.cast(pl.Float64), "time": moments, "entity": entities})
    table = table.filter(total.is_finite()).drop_nulls().sort("time", "total")
    seconds = pl.col("time").diff().over("entity").dt.total_microseconds() / 1e6
    steps = table.with_columns(before=total.shift().over("entity"), seconds=seconds).drop_nulls()
    steps = steps.with_columns(rise=total - pl.col("before"), fell=falls(total, pl.col("before")))
    is_reset = total.is_between(0, pl.col("before") / 2)
    return table, steps.with_columns(slipped=pl.col("fell") & ~is_reset)


def _is_running_total(values: pl.Series, moments: pl.Series, entities: pl.Series) -> bool:
    table, steps = _steps(values, moments, entities)
    # Records of one time were sorted by value, so a rise among them shows nothing.
    rises = steps.filter(pl.col("rise") > 0, pl.col("seconds") > 0).height
    slips = int(steps["slipped"].sum())
    resets = int(steps["fell"].sum()) - slips
    if rises < _FEWEST_RISES or resets > _MOST_RESETS * rises or slips > _MOST_SLIPS * rises:
        return False
    return not (_is_clock(steps.filter(~pl.col("fell"))) or _numbers_records(table))


def _is_clock(steps: pl.DataFrame) -> bool:
    """Whether it always rises by the same amount, or keeps time as an uptime does."""
    rise, pace = pl.col("rise"), pl.col("rise") / pl.col("seconds")
    is_even = ((rise / rise.median() - 1).abs() < 1e-6).mean() > 0.99
    keeps_time = (((pace / ticks - 1).abs() < 0.01).mean() > 0.9 for ticks in _TICKS_A_SECOND)
    return bool(steps.select(pl.any_horizontal(is_even, *keeps_time)).item())


def _numbers_records(table: pl.DataFrame) -> bool:
    """Whether the entities draw their values from one sequence, as they do ids."""
    in_turn = (table["entity"] != table["entity"].shift()).sum() >= _FEWEST_RISES
    return in_turn and bool((table["total"].diff().drop_nulls() > 0).all())


@dataclass(frozen=True)
class Bearing:
    """A compass bearing, on which 359° and 1° are close."""

    cut: int | None
    """A direction that the records avoid, on the source's scale. None if they go all round."""
    upwards: bool = False
    """Whether values up to the cut gain 360. If not, those above it lose 360."""

    def variables(self, name: str, column: str) -> dict[str, str]:
        """`column` is `name` as SQL."""
        if self.cut is None:
            return {f"{name}_east": f"sin(radians({column}))", f"{name}_north": f"cos(radians({column}))"}
        side, sign = ("<=", "+") if self.upwards else (">", "-")
        return {name: f"{column} {sign} 360 * ({column} {side} {self.cut})::int"}

    def remark(self, name: str) -> str:
        if self.cut is None:
            how = f"that goes all round; so it becomes {name}_east and {name}_north, each from -1 to 1"
        else:
            start = self.cut if self.upwards else self.cut - 360
            how = f"that is rarely near {self.cut}°; so it is measured from {start}° to {start + 360}°"
        return f"{name} is a compass bearing {how}"


def as_bearing(values: pl.Series) -> Bearing | None:
    """None unless both the name and the values fit, and the values come near both ends of their scale."""
    name = " ".join(words(values.name))
    if not _DIRECTION.search(name) or _OTHER_QUANTITY.search(name):
        return None
    degrees = values.cast(pl.Float64).to_numpy()
    degrees = degrees[np.isfinite(degrees)]
    if not degrees.size or np.ptp(degrees) < 360 - 2 * _ARC:
        return None
    end = 360 if degrees.min() >= 0 else 180
    if degrees.min() < end - 360 or degrees.max() > end:
        return None
    counts = np.bincount(np.round(degrees).astype(int) % 360, minlength=360)
    cuts = np.arange(end - 360, end, 5)
    apart = np.abs((cuts[:, None] - np.arange(360) + 180) % 360 - 180)
    near = (apart <= _ARC // 2) @ counts
    # Of the emptiest arcs, take the one that is farthest from the records.
    best = np.lexsort((-(apart @ counts), near))[0]
    if near[best] > _RARE * len(degrees):
        return Bearing(None)
    if near[0] == near[best]:  # the source's own cut is as good
        return None
    # Directions around north read best as -10 to 10, and others as they are on a compass.
    return Bearing(int(cuts[best]), upwards=bool(end == 180 or np.mean(degrees > cuts[best]) > 0.9))

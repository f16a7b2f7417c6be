"""The columns of numbers that measure nothing: parts of the calendar, other times, codes and counters."""

import math
import re
from datetime import timedelta

import polars as pl

from _ivflow.config.source import Source
from _ivflow.tasks.records.columns import CALENDAR, words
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


def why_no_measurement(values: pl.Series, moments: pl.Series | None, entities: pl.Series) -> str | None:
    """`moments` are the records' times, if they have any."""
    present = values.cast(pl.Float64).fill_nan(None).drop_nulls()
    if present.is_empty():
        return None
    if (present % 1 == 0).all() and (why := _why_no_quantity(values, present, moments)):
        return why
    if moments is not None and _is_second_time(values, moments):
        return "a time"
    return COUNTER if _is_counter(values, moments, entities) else None


def _is_second_time(values: pl.Series, moments: pl.Series) -> bool:
    """A time in any spelling that we read, or a clock or day of the year with decimals, beside `moments`."""
    step = 1 + len(values) // 2_000
    values, moments = values.cast(pl.Float64).gather_every(step), moments.gather_every(step)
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
    table = pl.DataFrame(
        {"value": values.cast(pl.Float64).fill_nan(None), "entity": entities, "time": moments}
    )
    table = table.drop_nulls("value")
    if moments is not None:
        table = table.sort("time", maintain_order=True)
    steps = table.select(pl.col("value").diff().over("entity")).to_series().drop_nulls()
    if len(steps) < _FEWEST_STEPS:
        return False
    if moments is None:
        return bool((steps == 1).all())
    return (steps > 0).sum() > 0.9 * len(steps) and (steps < 0).sum() < 0.02 * len(steps)  # it may be reset


def _why_no_quantity(values: pl.Series, present: pl.Series, moments: pl.Series | None) -> str | None:
    parts = words(values.name)
    for pattern, least, most in CALENDAR:
        if re.fullmatch(pattern, "".join(parts)) and present.is_between(least, most).all():
            return "calendar"
    if parts[-1] == "status" and present.is_between(100, 599).all() and (present == 200).any():
        return HTTP_STATUS
    if _CODE.fullmatch(" ".join(parts)) and not present.is_in([0.0, 1.0]).all():
        return CODE
    if _is_time(parts, present):
        return "a time"
    if moments is not None and 1 < present.n_unique() <= 366 and _follows_calendar(values, moments):
        return "calendar"
    return None


def _is_time(parts: list[str], values: pl.Series) -> bool:
    """A date or an epoch, or a clock time written like 1745: no duration skips 60 to 99 in each hundred."""
    if {"date", "timestamp", "epoch"} & set(parts):
        return bool((values >= 19_000_101).all())
    is_clock = (values.is_between(0, 2400) & (values % 100 < 60)).all()
    return (
        "time" in parts and is_clock and (values // 100).n_unique() >= 8 and (values % 100).n_unique() >= 30
    )


def _follows_calendar(values: pl.Series, moments: pl.Series) -> bool:
    """Whether the values count a part of the date, or come round again with it."""
    table = pl.DataFrame({"value": values.cast(pl.Float64), "time": moments}).fill_nan(None).drop_nulls()
    value, time = pl.col("value"), pl.col("time").dt
    cycles = [
        (time.hour(), "1d"),
        (time.weekday(), "1w"),
        (time.day(), "1mo"),
        (time.month(), "1y"),
        (time.ordinal_day(), "1y"),
        (time.year(), "1y"),
    ]
    for part, cycle in cycles:
        if table.select((value - part).n_unique()).item() == 1:
            return True
        slots = table.group_by(part).agg(
            is_fixed=value.min() == value.max(), seen=time.truncate(cycle).n_unique()
        )
        if slots["is_fixed"].all() and (slots["seen"] >= _LEAST_REPEATS).all():
            return True
    return False

"""Patterns in the records that a config should name: causes, clock changes, counts and segments."""

import re
from collections.abc import Sequence

import numpy as np
import polars as pl
from numpy.typing import NDArray

from _ivflow.config.source import Source
from _ivflow.tasks.records.columns import ID_NAME, SWITCHED_OFF, is_calendar_name, words
from _ivflow.tasks.sources.inference.layout import Layout
from _ivflow.tasks.sources.values.clocks import with_summer_time
from _ivflow.tasks.stages.segments.columns import can_serve
from _ivflow.tasks.store.units import entity_of
from ivflow._init.quantities import CODE, HTTP_STATUS
from ivflow._init.sample import are_times

# A column that reports a fault comes with other values too, but must not excuse them.
_FAULT = re.compile(
    r"\b(err|fail|fault|alarm|alert|warn|down|outage|anomal|outlier|incident|attack|fraud|crash|timeout|leak|trip"
    r"|late|delay|cancel|defect|reject|bad|broken|off|online|up\b|ok\b|health|succe|label|stat|flag|class|target)"
)
_FEWEST_UNITS, _LEAST_EFFECT = 8, 2.5  # with either value; and in robust standard deviations
_ZONES = ("Europe/London", "America/New_York", "Australia/Sydney", "Pacific/Auckland", "America/Santiago")
"""One for each common rule of summer time."""
_FEWEST_DAYS, _LEAST_GAIN = 5, 0.1
_MOST_COLUMNS = 30
_CLOCK_CHANGES_A_YEAR = 2
_MOST_VALUES = 200
_MOST_SEGMENT_COLUMNS = 12
_LEAST_REPEATS = 5  # of the average value; an id or a remark comes once or twice
_MOST_WORDS = 5  # in the average cell; more is free text


def is_on(name: str) -> pl.Expr:
    text = pl.col(name).cast(pl.String).str.strip_chars().str.to_lowercase().fill_null("")
    return (~text.is_in(SWITCHED_OFF)).cast(pl.Int8)


def causes(
    records: pl.DataFrame, entity: pl.Series, names: Sequence[str], texts: Sequence[str]
) -> dict[str, str]:
    """The columns that are on or off for whole units, each with a variable whose level follows it."""
    switches = [name for name in (*names, *texts) if records[name].drop_nulls().n_unique() == 2]
    others = [name for name in names if name not in switches][:_MOST_COLUMNS]
    switches = [name for name in switches if not _FAULT.search(" ".join(words(name)))]
    if not (switches and others):
        return {}
    means = (pl.col(name).mean() for name in (*switches, *others))
    units = records.group_by("_unit", entity.alias("_entity")).agg(means)
    found: dict[str, str] = {}
    for name in switches:
        low, high = (pl.col(name) == each for each in (records[name].min(), records[name].max()))
        counts = units.select(low=low.sum(), high=high.sum()).row(0)
        if min(counts) < _FEWEST_UNITS or sum(counts) < 0.95 * units.height:
            continue
        common, rare = (low, high) if counts[0] > counts[1] else (high, low)
        for other in others:
            moves = pl.col(other) - pl.col(other).filter(common).median().over("_entity")
            scaled = moves / (1.48 * moves.abs().filter(common).median().over("_entity"))
            if (units.select(scaled.fill_nan(0).filter(rare).median().abs()).item() or 0) > _LEAST_EFFECT:
                found.setdefault(name, other)
    return found


def summer_time(
    records: pl.DataFrame, entity: pl.Series, moments: pl.Series, names: Sequence[str]
) -> str | None:
    """A zone by whose summer time the hours of the day are clearly more alike than as they are written."""
    values = [pl.col(name).cast(pl.Float64).mean() for name in names[:_MOST_COLUMNS]]
    groups = records.group_by(entity.alias("_entity"), moments.dt.truncate("1h").alias("_hour"))
    hours = groups.agg(*values, _records=pl.len()).drop_nulls("_hour")
    value = pl.exclude("_entity", "_hour")
    clipped = value.clip(value.quantile(0.02), value.quantile(0.98))
    hours = hours.with_columns(clipped.over("_entity").cast(pl.Float64))
    hours = hours.with_columns(((value - value.mean()) / value.std()).over("_entity").fill_nan(0))

    def errors(times: pl.Series) -> NDArray[np.float64]:
        slot = pl.lit(times).dt.hour() + 24 * (pl.lit(times).dt.weekday() // 6)
        return np.array(hours.select(((value - value.mean().over("_entity", slot)) ** 2).sum()).row(0), float)

    written, gains = errors(hours["_hour"]), {}
    for zone in _ZONES:
        times = with_summer_time(hours["_hour"], zone)
        is_moved = times != hours["_hour"]
        if all(times.filter(side).dt.date().n_unique() >= _FEWEST_DAYS for side in (is_moved, ~is_moved)):
            gains[zone] = (1 - errors(times) / written.clip(1e-9))[written > 0].max(initial=0)
    best = max(gains, key=gains.__getitem__, default=None)
    return best if best and gains[best] > _LEAST_GAIN else None


def count_varies(sizes: pl.DataFrame, every: str) -> bool:
    """Whether an entity's buckets differ in their number of records, for a reason other than the calendar.

    `sizes` has each unit's `entity`, `start` and `n`. The first and last bucket may be cut short.
    """
    start, n = pl.col("start"), pl.col("n")
    inner = sizes.filter(start.is_between(start.min().over("entity"), start.max().over("entity"), "none"))
    if inner.select((n == n.min().over("entity")).all()).item():
        return False
    hours = (start.dt.offset_by(every) - start).dt.total_minutes() / 60
    inner = inner.with_columns(hours=hours).with_columns(rate=(n / pl.col("hours")).median().over("entity"))
    excess = (n / pl.col("rate") - pl.col("hours")).abs()  # in hours' worth of records
    odd = inner.with_columns(excess=excess).filter(pl.col("excess") > 1e-6)
    if not odd.select(((pl.col("excess") - pl.col("hours").clip(0, 1)).abs() < 1e-6).all()).item():
        return True
    days = odd.group_by(start.dt.year()).agg(days=start.dt.date().n_unique())
    return bool((days["days"] > _CLOCK_CHANGES_A_YEAR).any())


def segment_columns(
    records: pl.LazyFrame, layout: Layout, codes: dict[str, str], source: Source
) -> list[str]:
    """Text, codes and booleans with few values, in the source's order. Of too many, those with fewest."""
    schema = records.collect_schema()
    labels = {*layout.left_out, *(name for name, why in codes.items() if why in (CODE, HTTP_STATUS))}
    names = [name for name, kind in schema.items() if name in labels or kind == pl.Boolean]
    names = [name for name in names if can_serve(schema[name]) and schema[name] != pl.Date]
    names = [name for name in names if not (ID_NAME.search(name) or is_calendar_name(name))]
    if not names:
        return []
    # The estimate takes little memory whatever a column holds, and so comes before the count.
    rough = records.select(pl.col(name).cast(pl.String).approx_n_unique() for name in names)
    rough_counts = rough.collect(engine="streaming").row(0, named=True)
    entity = entity_of(pl.col("_unit"), layout)
    counts = {}
    for name in (name for name in names if rough_counts[name] <= 2 * _MOST_VALUES):
        groups = records.group_by("_unit", value=pl.col(name).cast(pl.String))
        cells = groups.len().collect(engine="streaming")
        filled = cells.drop_nulls("value").group_by("value").agg(pl.sum("len")).sort("value")
        values, size = filled["value"], filled["len"].sum()
        if (
            0 < len(values) <= min(_MOST_VALUES, size / _LEAST_REPEATS)
            and cells.select(entity.n_unique() < pl.struct(entity, "value").n_unique()).item()
            and (values.str.count_matches(r"\S+") * filled["len"]).sum() <= _MOST_WORDS * size
            and not (schema[name] == pl.String and are_times(values, source))
        ):
            counts[name] = len(values)
    kept = sorted(counts, key=counts.__getitem__)[:_MOST_SEGMENT_COLUMNS]
    return [name for name in names if name in kept]

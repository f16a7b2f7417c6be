"""What the baseline must be told, as the records show it: known causes, and a clock change."""

import re
from collections.abc import Sequence

import polars as pl

from _ivflow.tasks.records.columns import SWITCHED_OFF, words
from _ivflow.tasks.sources.values.clocks import with_summer_time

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
    units = records.group_by("_unit", entity.alias("_entity")).agg(
        pl.col(name).mean() for name in (*switches, *others)
    )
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
    hours = hours.with_columns(
        value.clip(value.quantile(0.02), value.quantile(0.98)).over("_entity").cast(pl.Float64)
    )
    hours = hours.with_columns(((value - value.mean()) / value.std()).over("_entity").fill_nan(0))

    def errors(times: pl.Series) -> pl.DataFrame:
        slot = pl.lit(times).dt.hour() + 24 * (pl.lit(times).dt.weekday() // 6)
        return hours.select(((value - value.mean().over("_entity", slot)) ** 2).sum())

    written, gains = errors(hours["_hour"]), {}
    for zone in _ZONES:
        times = with_summer_time(hours["_hour"], zone)
        days = [
            times.filter(side).dt.date().n_unique()
            for side in (times == hours["_hour"], times != hours["_hour"])
        ]
        if min(days) >= _FEWEST_DAYS:
            gains[zone] = (1 - errors(times).to_numpy()[0] / written.to_numpy()[0].clip(1e-9))[
                written.to_numpy()[0] > 0
            ].max(initial=0)
    best = max(gains, key=gains.__getitem__, default=None)
    return best if best and gains[best] > _LEAST_GAIN else None

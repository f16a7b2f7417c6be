"""From the readings of a running total to its increase at each reading."""

from typing import Literal

import polars as pl

_NEAR = 7
REACH = 2 * _NEAR + 1
"""An increase depends on this many steps at either side, and on no other reading."""
RESET, GAP, REPEAT, FIRST = "reset", "gap", "repeat", "first"

_JITTER = 1e-6  # of the total: a fall this small is rounding, as of single precision
_DIGITS = 13  # of the total: later digits of a difference of floats are noise
_LATE, _LONGEST = 1.5, 4.5  # in usual steps: a reading was missed; more than three were


def falls(total: pl.Expr, before: pl.Expr) -> pl.Expr:
    return (total - before < -_JITTER * before.abs()).fill_null(False)


def _nearby(value: pl.Expr, level: float, method: Literal["lower", "nearest"]) -> pl.Expr:
    """A quantile among the entity's readings at either side."""
    return value.rolling_quantile(level, method, 2 * _NEAR + 1, min_samples=1, center=True).over("entity")


def increases(readings: pl.DataFrame, every: str) -> pl.DataFrame:
    """Adds `increase`, for one usual step; `unknown`, which says why there is none; and `summand`.

    `readings` has `entity`, `time` and `total`, without nulls, and is sorted by them.
    """
    entity, time, total = pl.col("entity"), pl.col("time"), pl.col("total")

    def earlier(value: pl.Expr, steps: int = 1) -> pl.Expr:
        return pl.when(entity == entity.shift(steps)).then(value.shift(steps))

    fell, step, elapsed, usual = map(pl.col, ("fell", "step", "elapsed", "usual"))
    table = readings.with_columns(
        fell=falls(total, earlier(total)), step=(time - earlier(time)).dt.total_microseconds()
    )
    # One low reading, after which the total is back, was a glitch. The next increase starts from before it.
    is_back = earlier(fell) & (total >= earlier(total, 2))
    table = table.with_columns(
        rise=(total - pl.when(is_back).then(earlier(total, 2)).otherwise(earlier(total))).clip(0),
        elapsed=pl.when(is_back).then(step + earlier(step)).otherwise(step),
        usual=_nearby(pl.when(step > 0).then(step), 0.5, "lower"),
    )
    rise = pl.col("rise").cast(pl.Float64)
    if readings["total"].dtype.is_float():
        scale = 10.0 ** (_DIGITS - total.abs().log10().ceil()).clip(0, 22)
        rise = (rise * scale).round() / scale
    # In the hour that comes twice when clocks go back, each later reading sorts before an earlier, lower one.
    is_repeat = (step == 0) & ((rise == 0) | earlier(fell, -1))
    reasons = {FIRST: step.is_null(), RESET: fell, REPEAT: is_repeat, GAP: elapsed > _LONGEST * usual}
    unknown = pl.coalesce(pl.when(condition).then(pl.lit(why)) for why, condition in reasons.items())
    increase = pl.when(elapsed > _LATE * usual).then(rise * usual / elapsed).otherwise(rise)
    table = table.with_columns(rise=rise, unknown=unknown, increase=pl.when(unknown.is_null()).then(increase))
    return table.select(*readings.columns, "unknown", "increase", summand=_summands(every))


def _summands(every: str) -> pl.Expr:
    """What each reading adds to its bucket's sum, which missed readings and resets must not lower."""
    time, total, step, usual, unknown = map(pl.col, ("time", "total", "step", "usual", "unknown"))
    low, typical, high = (_nearby(pl.col("increase"), level, "nearest") for level in (0, 0.5, 1))
    # A total that started again from zero shows the increase. Otherwise the readings around it do.
    guess = pl.when(pl.col("fell") & total.is_between(low, high)).then(total).otherwise(typical)
    rise = (
        pl.when(unknown.is_null() | (unknown == GAP))
        .then(pl.col("rise") * pl.when(step < pl.col("elapsed")).then(step / pl.col("elapsed")).otherwise(1))
        .when((unknown != REPEAT) | (pl.col("rise") > 0))
        .then(guess * pl.when(step > _LATE * usual).then(step / usual).otherwise(1))
    )
    # Readings missed across the end of a bucket are shared out by when they were due.
    before, start = time.shift(), time.dt.truncate(every)
    left = (before.dt.truncate(every).dt.offset_by(every) - before).dt.total_microseconds()
    is_shared = (step > _LATE * usual) & (before < start)
    lent = pl.when(is_shared).then((left - 1) // usual * usual / step).otherwise(0)
    most = pl.when(is_shared).then(((time - start).dt.total_microseconds() + usual) / step)
    return rise * pl.min_horizontal(1 - lent, most) + (rise * lent).shift(-1).fill_null(0)

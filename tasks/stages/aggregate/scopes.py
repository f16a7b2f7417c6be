"""Which of the stored buckets a run works on: those that it learns from, and those that need a score."""

import math
from datetime import timedelta
from functools import partial

import polars as pl

from _ivflow.config.schedule import duration
from _ivflow.config.settings import Settings
from _ivflow.tasks.context import Context
from _ivflow.tasks.stages.aggregate.units import with_completeness
from _ivflow.tasks.store.results import SCORED, SILENT
from _ivflow.tasks.store.units import within
from ivcore._baseline.calendar import DAY, window_seconds
from ivcore._constants import TREND_DAYS

_ENOUGH_UNITS = 3_000
_WITNESSES = 3  # this many entities must have moved on, since one or two may have a wrong clock
_ALL_DAYS = 150_000


def with_scopes(context: Context, units: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The units with their completeness and silences, and the table `scopes`."""
    history, is_new = _history(context.settings, units), pl.col("scored_in").is_null()
    scopes = partial(_scopes, history, context.settings.source.every, context.last_incidents())
    is_due = (is_new | context.is_asked) & SCORED
    if context.settings.watches_time:
        # A fresh unit may turn out to be dated wrongly, so the history before the last judged one counts too.
        last_judged = pl.col("bucket") == pl.col("bucket").filter(~is_new).max().over("entity")
        in_scope = within(units, scopes(units, is_due | last_judged)) & ~units["is_misdated"]
        marked = with_completeness(context, units.filter(in_scope))
        units = pl.concat([marked, units.filter(~in_scope)], how="diagonal")
    else:
        units = units.filter(pl.col("records").is_not_null() | ~SILENT).with_columns(complete=True)
    return units, scopes(units, is_due)


def _history(settings: Settings, units: pl.DataFrame) -> timedelta:
    """`baseline.history`, or its default for these units. Without a baseline, it has no limit."""
    if not settings.baseline:
        return timedelta(_ALL_DAYS)
    if settings.baseline.history:
        return duration(settings.baseline.history)
    days = window_seconds(settings.source.every) / DAY
    # Hours need some months for their weekly season, days a year, and longer buckets several years.
    least = 120 if days < 0.25 else 400 if days <= 1 else round(300 * days)
    # A model needs many units to tell rare states from faults, so few entities get a longer history.
    entities = max(units.height, 1) / max(units["bucket"].n_unique(), 1)
    return timedelta(min(max(least, 100 * math.ceil(_ENOUGH_UNITS / entities * days / 100)), _ALL_DAYS))


def _scopes(
    history: timedelta, every: str, incidents: pl.DataFrame, units: pl.DataFrame, is_due: pl.Expr
) -> pl.DataFrame:
    """The table `scopes`. A unit `is_due` if it needs a score.

    An entity that stopped longer ago than the history has a row only if some unit of it is due. One with an
    open incident keeps the buckets before that, or a long fault would be all that is usual.
    """
    bucket = pl.col("bucket")
    units = units.filter(~pl.col("is_misdated"), ~SILENT).with_columns(is_due=is_due)
    ends = units.group_by("entity").agg(
        newest=pl.coalesce(bucket.filter("complete").max(), bucket.max()), due=bucket.filter("is_due").min()
    )
    newest, due = pl.col("newest"), pl.col("due")
    is_current = newest >= newest.top_k(_WITNESSES).min() - history
    still_open = incidents.filter(pl.col("ended").is_null(), kind="outlier")
    ends = ends.join(still_open.group_by("entity").agg(pl.min("started")), "entity", "left")
    before = min(history, timedelta(TREND_DAYS * max(window_seconds(every) / DAY, 1)))
    earliest = pl.min_horizontal(newest.dt.offset_by(every) - history, pl.col("started") - before)
    learnt_from = earliest.dt.truncate(every)
    start = pl.when(due < learnt_from).then(due - history).otherwise(learnt_from)
    ends = ends.drop_nulls("newest").filter(is_current | due.is_not_null())
    return ends.select("entity", start=start, learnt_from=learnt_from)

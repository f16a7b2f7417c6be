"""Whether the source as a whole is stale: it has stopped, or shrunk."""

from datetime import datetime, timedelta

import polars as pl

from _ivflow.config.schedule import duration
from _ivflow.schemas.notes import AggregateNotes, Arrivals
from _ivflow.tasks.context import Context
from _ivflow.tasks.stages.aggregate.completeness import Coverage
from _ivflow.tasks.stages.monitor.window import Window

_LEAST_SHARE_OF_RECORDS = 0.75  # of the last run's, in a source without times
_PATIENCE = 1.5  # times the usual wait
_LEAST_WAIT, _UNKNOWN_WAIT = timedelta(hours=1), timedelta(days=7)
_STEPS_KEPT = 200


def arrivals(covered: Coverage, before: Arrivals | None, now: datetime) -> Arrivals | None:
    """`before`, brought up to date."""
    times = covered.spans.filter(~pl.col("wild"))["last"]
    # A wrong clock can date a record in the future. That must not make the source look fresh.
    newest = times.filter(times <= now + timedelta(days=1)).max()
    if not isinstance(newest, datetime) or (before and newest == before.newest):
        return before
    steps = before.steps if before else []
    if before and newest > before.newest:
        steps = [*steps, newest - before.newest][-_STEPS_KEPT:]
    return Arrivals(newest=newest, seen_at=now, steps=steps)


def stale_source(context: Context, covered: Coverage, window: Window, seen: Arrivals | None) -> str | None:
    """A sentence on why a source with a time column is stale, or None if it is not."""
    assert context.settings.alerts
    ends, now = context.inputs["aggregate"].noted(AggregateNotes).source_ends, context.now
    if ends and ends < window.newest_before:
        return (
            f"It has shrunk: its buckets go up to {ends:%Y-%m-%d %H:%M}, and were complete up to"
            f" {window.newest_before:%Y-%m-%d %H:%M}."
        )
    if not seen:
        return None
    age = f"Its newest record is from {seen.newest:%Y-%m-%d %H:%M}"
    if limit := context.settings.alerts.fresh_within:
        return f"{age}, more than {limit} ago." if now - seen.newest > duration(limit) else None
    wait = _PATIENCE * _usual_wait(covered, seen)
    is_live = seen.steps or seen.seen_at - seen.newest <= wait  # old data that never moved are no feed
    if is_live and now - seen.seen_at > wait:
        return f"{age}, and none has come since {seen.seen_at:%Y-%m-%d %H:%M}, which is longer than usual."
    return None


def _usual_wait(covered: Coverage, seen: Arrivals) -> timedelta:
    """The longest pause in the records, or between their deliveries, that has come more than once."""
    spans = covered.spans.group_by("bucket").agg(pl.min("first"), pl.max("last")).sort("bucket")
    pauses = (spans["first"] - spans["last"].shift()).drop_nulls().to_list()
    repeated = (min(sorted(each)[-2:]) for each in (pauses, seen.steps or [_UNKNOWN_WAIT]) if each)
    return max(_LEAST_WAIT, *repeated)


def lost_records(records: int, before: int) -> str | None:
    """A sentence on why a source without a time column is stale, or None if it is not."""
    if records < _LEAST_SHARE_OF_RECORDS * before:
        return f"It has {records:,} records, and had {before:,}."
    return None

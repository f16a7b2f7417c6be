"""The incidents of the source as a whole: it is stale, a file is skipped, or its columns have changed."""

from collections.abc import Mapping
from datetime import datetime, timedelta

import polars as pl

from _ivflow.config.schedule import duration
from _ivflow.errors import listed
from _ivflow.schemas.notes import AggregateNotes, Arrivals, SkippedFile
from _ivflow.tasks.context import Context, RunInfo
from _ivflow.tasks.records.columns import plain
from _ivflow.tasks.stages.aggregate.completeness import Coverage
from _ivflow.tasks.stages.monitor.group import new_incident, short_id
from _ivflow.tasks.stages.monitor.window import Window
from _ivflow.tasks.store.alert_history import Incident

_LEAST_SHARE_OF_RECORDS = 0.75  # of the last run's, in a source without times
_PATIENCE = 1.5  # times the usual wait
_LEAST_WAIT, _UNKNOWN_WAIT = timedelta(hours=1), timedelta(days=7)
_STEPS_KEPT = 200

Columns = Mapping[str, str | None]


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


def staleness(context: Context, covered: Coverage, window: Window, seen: Arrivals | None) -> str | None:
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


def stale(cause: str | None, earlier: list[Incident], run: RunInfo) -> list[Incident]:
    """One incident lasts for as long as the source is stale, even if the cause changes."""
    if ongoing := next((each for each in earlier if not each.ended), None):
        ongoing.text = cause or ongoing.text
        ongoing.set_end(None if cause else run.now)
    elif cause:
        earlier.append(_new("stale", run, cause))
    return earlier


def _new(kind: str, run: RunInfo, text: str) -> Incident:
    return new_incident(short_id(kind, run.run_id, run.monitor), kind, None, run.now, text)


def skipped_files(files: list[SkippedFile], earlier: list[Incident], run: RunInfo) -> list[Incident]:
    """A file's incident lasts while the file is skipped and unchanged.

    An incident does not store its file. It is recognised by its id, a hash of the file and of its start.
    """
    unmatched = {each.incident_id: each for each in earlier if not each.ended}
    starts, new = {each.started for each in unmatched.values()}, []
    for file in files:
        if not any(unmatched.pop(short_id(file.name, file.sha256, start), None) for start in starts):
            name = short_id(file.name, file.sha256, run.now)
            new.append(new_incident(name, "failed", None, run.now, file.cause))
    for incident in unmatched.values():
        incident.set_end(run.now)
    return earlier + new


def columns_now(context: Context, before: Columns) -> dict[str, str | None]:
    """As in `MonitorNotes`. A column without values keeps its type, and one that is respelt its name."""
    spelling = {plain(name): name for name in before}
    now = {spelling.get(plain(name), name): holds for name, holds in context.layout.holds.items()}
    return dict.fromkeys(before) | {name: holds or before.get(name) or "" for name, holds in now.items()}


def changed_columns(context: Context, before: Columns, now: Columns, run: RunInfo) -> list[Incident]:
    """One for all of a night's changes. It stays open for as long as they keep a variable from its values."""
    quality, layout = context.settings.quality, context.layout
    unwatched = context.inputs["aggregate"].noted(AggregateNotes).unwatched
    own = context.results.table("variables").filter(pl.col("measure").is_null())["source_column"].drop_nulls()
    used = set(map(plain, (*own, *unwatched)))
    ignored = set(map(plain, quality.ignore if quality else now)) - used
    if context.settings.variables:  # whoever has put a new column in the config knows of it
        ignored |= used - {plain(name) for name, holds in before.items() if holds is not None}
    changes = [
        _change(name, before.get(name), holds)
        for name, holds in (now.items() if before and layout.holds else ())
        if holds != before.get(name)
        and (before.get(name) != "" or holds is None)
        and plain(name) not in ignored
    ]
    is_broken = bool(unwatched) or bool(context.settings.variables and used & set(map(plain, layout.absent)))
    earlier = run.history.of_kind("schema")
    ongoing = [each for each in earlier if not each.ended]
    if ongoing and not is_broken:  # whatever has changed now has mended it
        for each in ongoing:
            each.set_end(run.now)
    elif changes or (unwatched and not ongoing):
        text = f"{'; '.join(changes[:10])}." if changes else ""
        if unwatched:
            text += f" Not watched now: {listed(unwatched)}, as {next(iter(unwatched.values()))}."
        earlier.append(_new("schema", run, text.strip()))
        earlier[-1].set_end(None if is_broken else run.now)
    return earlier


def _change(name: str, before: str | None, now: str | None) -> str:
    if now is None:
        return f"{name} is gone"
    return f"{name} is new" if before is None else f"{name} holds {now}, and held {before}"

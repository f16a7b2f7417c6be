"""Step 3: decide which incidents need an alert: leave out what is muted, marked or already said.

An incident records its latest alert in its `told_` fields, which is how the next run knows.
"""

import json
from dataclasses import replace
from datetime import datetime
from itertools import accumulate
from math import dist, hypot

import polars as pl

from _ivflow.errors import counted
from _ivflow.method import MONITORING_METHOD
from _ivflow.schemas.notes import BaselineNotes, MonitorNotes
from _ivflow.tasks.context import Context, RunInfo
from _ivflow.tasks.stages.monitor.find import Anomaly, Moves
from _ivflow.tasks.stages.monitor.group import Group, describe, grouped, short_id
from _ivflow.tasks.stages.monitor.window import Window
from _ivflow.tasks.store import ledger
from _ivflow.tasks.store.alert_history import Incident
from _ivflow.tasks.store.journal import Alert, is_muted, muted_variables
from _ivflow.tasks.wording.story import moment

_SOURCE_HEADLINES = {
    "stale": "The source is stale.",
    "failed": "A file was skipped:",
    "schema": "The columns have changed:",
}


def source_alert(incident: Incident, run: RunInfo) -> Alert | None:
    """An incident of the whole source gets one alert. Only a mute of everything holds that back."""
    is_held_back = is_muted(run.history.mutes, None, None, run.now)
    if not incident.ended:
        incident.status = "muted" if is_held_back else "open"
    is_new_change = incident.kind == "schema" and incident.ended == incident.started == run.now
    if incident.told_through or is_held_back or not (incident.status == "open" or is_new_change):
        return None
    return _raise_alert(incident, f"{_SOURCE_HEADLINES[incident.kind]} {incident.text}")


def entity_alert(group: Group, window: Window | None, run: RunInfo, *, tells_ends: bool) -> Alert | None:
    """The alert that is due, if any. `window` is None for a source without a time column."""
    incident = group.incident
    window = window and window.of(incident.entity)
    latest = group.anomalies[-1] if group.anomalies else None
    incident.main_variables = list(latest.drivers) if latest else []
    time = _time_for_mutes(latest.bucket if latest else incident.through, run)
    if not incident.ended and is_muted(run.history.mutes, incident.entity, incident.main_variables, time):
        incident.status = "muted"
    candidates = _unmuted(_recent(group, window), run)
    if not candidates:
        return None

    # Deduplicate: after its first alert, an incident needs another only if it has changed in these ways.
    anomaly = max(candidates, key=lambda each: (each.verdict == "extreme", each.size))
    has_new_reason = incident.told_variable not in anomaly.drivers and anomaly.top_variable in anomaly.reasons
    also = "also " if incident.fault else ""
    if not incident.told_through:
        change = "is silent" if anomaly.kind == "silent" else f"is {also}unusual ({anomaly.verdict})"
    elif anomaly.delay and group.anomalies[0].delay:  # its evidence was still coming in
        return None
    elif tells_ends and incident.awaits_end is False and not incident.ended:  # its end has been told
        change = f"is {'silent' if anomaly.kind == 'silent' else 'unusual'} after all"
    elif anomaly.verdict == "extreme" and incident.told_verdict == "mild" and _is_worse(group):
        change = "has turned extreme"
    elif not window and has_new_reason:
        change = "is now unusual in another way"
    else:
        return None

    if incident.told_through:
        describe(incident, anomaly)
    subject = "The source" if incident.entity == "all" and window else incident.entity
    period = f" {_period(incident, window.every)}" if window else ""
    if window and anomaly.bucket and anomaly.bounds and anomaly.bucket != incident.started:
        period += f"; at {moment(anomaly.bucket, window.every)}"  # the time of its figures
    first, *others = anomaly.reasons
    reasons = ". ".join([anomaly.with_segment(first), *(anomaly.reasons[name] for name in others[:1])])
    return _raise_alert(incident, f"{subject} {change}{period}: {reasons}.", anomaly)


def _recent(group: Group, window: Window | None) -> list[Anomaly]:
    """Skip old buckets, and those that an earlier alert covered, even if their scores have changed."""
    is_untold_step = group.is_step and not (group.incident.ended or group.incident.told_through)
    if not window or is_untold_step:  # such a step still goes on
        return group.anomalies
    covered = group.incident.told_through or datetime.min
    return [
        each
        for each in group.anomalies
        if each.bucket and each.bucket >= window.alert_from - each.delay and each.bucket > covered
    ]


def _time_for_mutes(bucket: datetime | None, run: RunInfo) -> datetime:
    """A mute that has expired still covers the buckets before its end."""
    return min(run.now, bucket or run.now)


def _unmuted(anomalies: list[Anomaly], run: RunInfo) -> list[Anomaly]:
    """The anomalies that have a reason for an alert that is not muted, with only those reasons."""
    kept = []
    for anomaly in anomalies:
        muted = muted_variables(run.history.mutes, anomaly.entity, _time_for_mutes(anomaly.bucket, run))
        anomaly = replace(anomaly, quiet=anomaly.quiet | {name for name in muted if name})
        if anomaly.reasons and None not in muted:
            kept.append(anomaly)
    return kept


def _is_worse(group: Group) -> bool:
    """A step or a climb crosses the extreme cutoff in time, so it must have leapt to twice as far."""
    largest_so_far = accumulate((each.size for each in group.anomalies), max)
    later = zip(group.anomalies[1:], largest_so_far, strict=False)
    has_leapt = any(each.verdict == "extreme" and each.size > 2**2 * largest for each, largest in later)
    return has_leapt or not group.is_step


def _period(incident: Incident, every: str) -> str:
    start = moment(incident.started, every)
    if not incident.ended:
        return f"since {start}"
    if incident.buckets == 1:
        return f"at {start}, now over"
    return f"for {counted(incident.buckets, 'bucket')} from {start}, now over"


def _raise_alert(incident: Incident, text: str, anomaly: Anomaly | None = None) -> Alert:
    """The id depends only on the incident and its previous alert, so a repeated run gives the same id."""
    previous = incident.told_through, incident.told_verdict, incident.told_variable
    incident.told_through = incident.through
    if anomaly and anomaly.drivers:
        incident.told_verdict = "extreme" if "extreme" in (anomaly.verdict, incident.told_verdict) else "mild"
        incident.told_variable = next(iter(anomaly.reasons))
    return Alert(
        alert_id=short_id(incident.incident_id, *previous),
        incident_id=incident.incident_id,
        kind=incident.kind,
        entity=incident.entity,
        bucket=anomaly.bucket if anomaly else None,
        text=text,
    )


def without_expected(anomalies: list[Anomaly], context: Context) -> list[Anomaly]:
    """The anomalies, of which those like an incident that was marked as regular have no reason for an alert.

    A baseline that is learnt takes marks into account itself. This stands in for it where there is none or it
    is pinned, and for `expected` after the marked records have left the source.
    """
    has_time = bool(context.settings.source.time)
    marks = [each for each in context.marks if each.is_regular]
    baseline = context.inputs.get("baseline") if has_time and not context.pinned else None
    if baseline and set(baseline.noted(BaselineNotes).by) == set(context.layout.unit):
        # Each entity's moves are then measured from its new level, so one like the marked one is a new step.
        marks = [each for each in marks if each.mark != "new-normal"]
    by_entity, quiet = grouped(anomalies, "entity"), set()
    for mark in marks:
        later, marked = by_entity[mark.entity], []
        if has_time:
            later = [each for each in later if (each.bucket or mark.started) >= mark.started]
            marked = [each for each in later if each.bucket and each.bucket <= mark.through]
        examples = [json.loads(mark.moves or "{}"), *(each.moves for each in marked)]
        quiet |= {each.unit for each in later if any(_is_like(each.moves, other) for other in examples)}
    return [replace(each, quiet=frozenset(each.parts)) if each.unit in quiet else each for each in anomalies]


def _is_like(moves: Moves, example: Moves) -> bool:
    """Whether each main variable has moved as in the example, give or take half of that move."""
    return bool(moves) and all(
        name in example and dist(move, example[name]) <= hypot(*example[name]) / 2
        for name, move in moves.items()
    )


def already_judged(context: Context, last_run: MonitorNotes, units: pl.DataFrame) -> set[str]:
    """The units that another version of the method has judged with the same intervals, or may have."""
    if context.pinned or not last_run.at or last_run.method == MONITORING_METHOD:
        return set()
    columns = ["unit", "variable", "lower", "upper"]
    then = ledger.read(context.catalog, last_run.run_id, "intervals", columns)
    if then.is_empty():  # that run is no longer kept
        return set(units["unit"])
    changed = context.results.table("intervals", *columns).join(then, columns, "anti", nulls_equal=True)
    return set(then["unit"]) - set(changed["unit"])

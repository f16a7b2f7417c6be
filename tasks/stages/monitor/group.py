"""Step 2: group anomalies into incidents. Each function updates the `earlier` incidents that it is given."""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from dataclasses import dataclass, field
from datetime import datetime

import polars as pl

from _ivflow.fingerprints import fingerprint
from _ivflow.schemas.notes import SkippedFile
from _ivflow.tasks.context import RunInfo
from _ivflow.tasks.stages.monitor.find import Anomaly
from _ivflow.tasks.stages.monitor.window import Window
from _ivflow.tasks.store.alert_history import Incident


@dataclass
class Group:
    """An entity's incident, and the anomalies that this run finds in it, oldest first."""

    incident: Incident
    anomalies: list[Anomaly] = field(default_factory=list)


def short_id(*basis: object) -> str:
    return fingerprint(list(map(str, basis)))[:12]


def by_adjacent_buckets(
    anomalies: list[Anomaly], earlier: list[Incident], units: pl.DataFrame, window: Window, bucketing: str
) -> list[Group]:
    """With a time column, an incident is a run of anomalies of one kind in an entity's successive units."""
    series: dict[tuple[str | None, str], list[Group]] = defaultdict(list)
    for each in anomalies:
        own = series[each.entity, each.kind]
        if each.bucket:
            name = short_id(each.kind, each.entity, bucketing, each.bucket)
            own.append(Group(_new_incident(name, each.kind, each.entity, each.bucket), [each]))
    for incident in earlier:
        series[incident.entity, incident.kind].append(Group(incident))
    affected = units.filter(pl.col("entity").is_in([entity for entity, _ in series])).drop_nulls("bucket")
    timelines = dict(affected.group_by("entity").agg(pl.col("bucket").sort()).rows())

    groups = []
    for (entity, _), own in series.items():
        timeline = timelines.get(entity, [])
        for group in _merge_adjacent(own, timeline, window):
            incident = group.incident
            spanned = bisect_right(timeline, incident.through) - bisect_left(timeline, incident.started)
            incident.buckets = max(incident.buckets, spanned)
            has_later_unit = timeline and timeline[-1] > incident.through
            is_over = has_later_unit or incident.through < window.of(entity).open_from
            incident.set_end(incident.through if is_over else None)
            if not (incident.told_through and window.is_taken_over(incident.kind, incident.through)):
                _summarise(group)
            groups.append(group)
    return groups


def _merge_adjacent(groups: list[Group], timeline: list[datetime], window: Window) -> list[Group]:
    """Merge groups that have no bucket of `timeline` between them.

    An incident that has had an alert keeps its id and its buckets, so two of those are never merged.
    """
    merged: list[Group] = []
    for group in sorted(groups, key=lambda each: (each.incident.started, not each.incident.told_through)):
        incident, last = group.incident, merged[-1].incident if merged else None
        if (
            not last
            or bisect_left(timeline, incident.started) > bisect_right(timeline, last.through)
            or _stay_apart(last, incident, window)
        ):
            merged.append(group)
        elif not incident.told_through:
            last.through = max(last.through, incident.through)
            merged[-1].anomalies += group.anomalies
        elif not last.told_through:
            incident.started = last.started
            merged[-1].incident = incident
        else:
            merged.append(group)
    return merged


def _stay_apart(first: Incident, second: Incident, window: Window) -> bool:
    """An incident that has had an alert does not grow into buckets that an earlier method had judged.

    So it stays as it was told, and a new fault that follows those buckets gets an alert of its own.
    """
    is_told = bool(first.told_through or second.told_through)
    return is_told and second.started > first.through and window.is_taken_over(second.kind, second.started)


def by_entity(
    anomalies: list[Anomaly], earlier: list[Incident], run: RunInfo, *, keep_open: bool
) -> list[Group]:
    """Without a time column, an incident lasts for as many runs as its entity stays flagged."""
    groups = [Group(each) for each in earlier]
    ongoing = {each.incident.entity: each for each in groups if not each.incident.ended}
    for each in anomalies:
        if each.entity not in ongoing:
            name = short_id(each.entity, run.run_id)
            ongoing[each.entity] = Group(_new_incident(name, each.kind, each.entity, run.now))
            groups.append(ongoing[each.entity])
        ongoing[each.entity].anomalies.append(each)
        ongoing[each.entity].incident.through = run.now
    for group in ongoing.values():
        group.incident.set_end(None if group.anomalies or keep_open else run.now)
        _summarise(group)
    return groups


def stale_source(cause: str | None, earlier: list[Incident], run: RunInfo) -> list[Incident]:
    """One incident lasts for as long as the source is stale, even if the cause changes."""
    ongoing = next((each for each in earlier if not each.ended), None)
    if ongoing:
        ongoing.text = cause or ongoing.text
        ongoing.set_end(None if cause else run.now)
    elif cause:
        return [*earlier, _new_incident(short_id("stale", run.run_id), "stale", None, run.now, cause)]
    return earlier


def skipped_files(files: list[SkippedFile], earlier: list[Incident], run: RunInfo) -> list[Incident]:
    """A file's incident lasts while the file is skipped and unchanged.

    An incident does not store its file. It is recognised by its id, a hash of the file and of its start.
    """
    unmatched = {each.incident_id: each for each in earlier if not each.ended}
    starts, new = {each.started for each in unmatched.values()}, []
    for file in files:
        if not any(unmatched.pop(short_id(file.name, file.sha256, start), None) for start in starts):
            name = short_id(file.name, file.sha256, run.now)
            new.append(_new_incident(name, "failed", None, run.now, file.cause))
    for incident in unmatched.values():
        incident.set_end(run.now)
    return earlier + new


def _new_incident(name: str, kind: str, entity: str | None, start: datetime, text: str = "") -> Incident:
    return Incident(incident_id=name, entity=entity, kind=kind, started=start, through=start, text=text)


def _summarise(group: Group) -> None:
    """Describe the incident by its farthest unit. If it has none in this run, its description stays."""
    incident = group.incident
    if incident.kind == "silent":
        incident.text = "No values where it usually has some."
    elif group.anomalies:
        peak = max(group.anomalies, key=lambda each: each.distance2 or 0)
        top = peak.top_variable
        is_same = (incident.peak_unit, incident.top_variable) == (peak.unit, top)
        incident.peak_unit, incident.verdict, incident.distance2 = peak.unit, peak.verdict, peak.distance2
        incident.top_variable = top
        if is_same and incident.segment and top not in peak.segments:
            return  # the unit is too old to be searched again, so what was found in it stays
        incident.text = "" if top is None else f"{peak.with_segment(top)}."
        incident.segment = peak.segments[top][1] if top in peak.segments else None

"""Step 2: group anomalies into incidents. Each function updates the `earlier` incidents that it is given."""

import json
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta

import polars as pl

from _ivflow.fingerprints import fingerprint
from _ivflow.schemas.notes import LevelChange, SkippedFile
from _ivflow.tasks.context import RunInfo
from _ivflow.tasks.stages.monitor.apart import by_fault
from _ivflow.tasks.stages.monitor.find import Anomaly
from _ivflow.tasks.stages.monitor.window import Window
from _ivflow.tasks.store.alert_history import Incident
from _ivflow.tasks.store.journal import Mark

_FIRST_BUCKETS, _HALF_A_DAY = 4, timedelta(hours=12)


@dataclass
class Group:
    """An entity's incident, and the anomalies that this run finds in it, oldest first."""

    incident: Incident
    anomalies: list[Anomaly] = field(default_factory=list)
    is_step: bool = False
    """Whether it ends where a change of level does, or has got to."""

    @property
    def delay(self) -> timedelta:
        """As in `Anomaly`, for its latest."""
        return self.anomalies[-1].delay if self.anomalies else timedelta()


@dataclass(frozen=True)
class Course:
    """What decides how long an outlier's incident lasts, beside which buckets are flagged."""

    lingering: pl.Series
    """Units that are just under the cutoff. They neither prolong an incident nor end it."""
    level_changes: Sequence[LevelChange]
    """Each is one incident, flagged throughout or not."""
    marks: Sequence[Mark]


def short_id(*basis: object) -> str:
    return fingerprint(list(map(str, basis)))[:12]


def by_adjacent_buckets(
    anomalies: list[Anomaly],
    earlier: list[Incident],
    units: pl.DataFrame,
    window: Window,
    monitor: str,
    last: pl.DataFrame,
    course: Course,
) -> list[Group]:
    """With a time column, an incident is a run of anomalies of one kind in an entity's successive units.

    It keeps the id that it has among the `last` run's incidents. A new id hashes the `monitor`.
    """
    series: dict[tuple[str | None, str, str | None], list[Group]] = defaultdict(list)
    taken = {each.incident_id for each in earlier if each.is_withdrawn}
    listed = last.select("kind", "entity", "started", "fault", "incident_id").rows()
    ids = {tuple(key): name for *key, name in listed if name not in taken}

    def new_group(kind: str, entity: str, start: datetime, fault: str | None) -> Group:
        name = ids.get((kind, entity, start, fault)) or short_id(
            kind, entity, monitor, start, *filter(None, [fault])
        )
        while name in taken:
            name = short_id(name)
        series[entity, kind, fault].append(group := Group(new_incident(name, kind, entity, start)))
        group.incident.fault = fault
        return group

    earlier = [each for each in earlier if not each.is_withdrawn]
    entities = {each.entity for each in anomalies} | {each.entity for each in earlier}
    affected = units.filter(pl.col("entity").is_in(list(entities))).drop_nulls("bucket")
    timelines = dict(affected.group_by("entity").agg(pl.col("bucket").sort()).rows())
    lingering = set(
        affected.filter(pl.col("unit").is_in(course.lingering.implode())).select("entity", "bucket").rows()
    )
    outliers, changes = (
        defaultdict[str, list[Anomaly]](list),
        defaultdict[str | None, list[LevelChange]](list),
    )
    told = defaultdict[str | None, list[Incident]](list)
    for incident in earlier:
        series[incident.entity, incident.kind, incident.fault].append(Group(incident))
        told[incident.entity].append(incident)
    for change in course.level_changes:
        changes[change.entity].append(change)
    for bucket, each in sorted(
        ((each.bucket, each) for each in anomalies if each.bucket), key=lambda pair: pair[0]
    ):
        if each.kind == "outlier":
            outliers[each.entity].append(each)
        else:
            new_group(each.kind, each.entity, bucket, None).anomalies.append(each)
    for name, own_outliers in outliers.items():
        regular = [
            bucket
            for bucket in timelines[name]
            if (name, bucket) not in lingering
            and not any(each.started <= bucket <= each.through for each in changes[name])
        ]
        for each in by_fault(own_outliers, timelines[name], regular, told[name]):
            new_group("outlier", name, each.bucket or datetime.min, each.fault).anomalies.append(each)
    faults = dict(last.select("incident_id", "fault").rows())
    marked = [
        (each.entity, faults.get(each.incident_id), each.through) for each in course.marks if each.is_regular
    ]

    groups = []
    for (entity, kind, fault), own in series.items():
        decisive = timeline = timelines.get(entity, [])
        steps, settled, ends = set[datetime](), set[datetime](), set[datetime]()
        if kind == "outlier":
            decisive = [bucket for bucket in timeline if (entity, bucket) not in lingering]
            for change in changes[entity]:
                if start := _start_of(change, own, timeline):
                    new_group(kind, change.entity, start, fault).incident.through = change.through
                    (settled if change.is_settled else steps).add(change.through)
            # After these buckets the usual has changed, so no incident goes on, unless another change does.
            settled -= steps
            ends = settled | {through for *key, through in marked if key == [entity, fault]}
        for group in _merge_adjacent(own, decisive, ends):
            incident = group.incident
            spanned = bisect_right(timeline, incident.through) - bisect_left(timeline, incident.started)
            incident.buckets = max(incident.buckets, spanned)
            latest = max([incident.through, *timeline[-1:]])
            has_later_unit = decisive and min(decisive[-1], latest - group.delay) > incident.through
            is_over = has_later_unit or latest < window.of(entity).open_from or incident.through in ends
            group.is_step = incident.through in steps | settled
            if incident.through in settled:
                incident.new_level = True
            incident.set_end(incident.through if is_over else None)
            _summarise(group)
            groups.append(group)
    return groups


def _start_of(change: LevelChange, groups: list[Group], timeline: list[datetime]) -> datetime | None:
    """A change of level is an incident from where it is flagged, or from its start if that is near."""
    starts = [
        each.incident.started
        for each in groups
        if each.incident.started <= change.through
        and each.incident.through >= change.started
        and change.variable in (each.anomalies[0].parts if each.anomalies else [each.incident.told_variable])
    ]
    early = timeline[bisect_left(timeline, change.started) :][:_FIRST_BUCKETS]
    return (change.started if min(starts) <= early[-1] else min(starts)) if starts and early else None


def _merge_adjacent(groups: list[Group], timeline: list[datetime], ends: set[datetime]) -> list[Group]:
    """Merge groups that have no bucket of `timeline` between them, unless the first stops at one of `ends`.

    An incident that has had an alert keeps its id and its start, and two of those are never merged.
    """
    merged: list[Group] = []
    for group in sorted(groups, key=lambda each: (each.incident.started, not each.incident.told_through)):
        incident, last = group.incident, merged[-1].incident if merged else None
        # Of a column that goes on changing, the buckets between may not have shown their fault yet.
        reach = min(group.delay, merged[-1].delay) / 2 if merged else timedelta()
        if last and incident.fault and not (last.told_through or incident.told_through):
            reach = max(reach, _HALF_A_DAY)  # beside another fault, it may come and go
        if (
            not last
            or bisect_left(timeline, incident.started) > bisect_right(timeline, last.through + reach)
            or any(last.through == end < incident.started for end in ends)
        ):
            merged.append(group)
        elif not incident.told_through:
            last.through = max(last.through, incident.through)
            merged[-1].anomalies += group.anomalies
        elif not last.told_through:
            incident.through = max(last.through, incident.through)
            merged[-1] = group
        else:
            merged.append(group)
    return merged


def by_entity(
    anomalies: list[Anomaly], earlier: list[Incident], run: RunInfo, *, keep_open: bool
) -> list[Group]:
    """Without a time column, an incident lasts for as many runs as its entity stays flagged."""
    groups = [Group(each) for each in earlier]
    ongoing = {each.incident.entity: each for each in groups if not each.incident.ended}
    for each in anomalies:
        if each.entity not in ongoing:
            name = short_id(each.entity, run.run_id, run.monitor)
            ongoing[each.entity] = Group(new_incident(name, each.kind, each.entity, run.now))
            groups.append(ongoing[each.entity])
        ongoing[each.entity].anomalies.append(each)
        ongoing[each.entity].incident.through = run.now
    for group in ongoing.values():
        group.incident.set_end(None if group.anomalies or keep_open else run.now)
        _summarise(group)
    return groups


def withdrawn(earlier: list[Incident], end: datetime) -> list[Incident]:
    """Closes and gives those that go past the `end` of all buckets, as theirs were misdated or forgotten."""
    for each in earlier:
        if each.through > end:
            each.is_withdrawn = True
            each.set_end(each.through)
    return [each for each in earlier if each.is_withdrawn]


def stale_source(cause: str | None, earlier: list[Incident], run: RunInfo) -> list[Incident]:
    """One incident lasts for as long as the source is stale, even if the cause changes."""
    ongoing = next((each for each in earlier if not each.ended), None)
    if ongoing:
        ongoing.text = cause or ongoing.text
        ongoing.set_end(None if cause else run.now)
    elif cause:
        return [
            *earlier,
            new_incident(short_id("stale", run.run_id, run.monitor), "stale", None, run.now, cause),
        ]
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
            new.append(new_incident(name, "failed", None, run.now, file.cause))
    for incident in unmatched.values():
        incident.set_end(run.now)
    return earlier + new


def new_incident(name: str, kind: str, entity: str | None, start: datetime, text: str = "") -> Incident:
    return Incident(incident_id=name, entity=entity, kind=kind, started=start, through=start, text=text)


def _summarise(group: Group) -> None:
    """Describe the incident by its farthest unit. Once told, only another alert changes its description."""
    incident = group.incident
    if incident.kind == "silent":
        incident.text = "No values where it usually has some."
        return
    judgments = {each.unit: each.scored_in for each in group.anomalies}
    incident.set_judgments(
        judgments | incident.judgments if incident.told_through else judgments or incident.judgments
    )
    if group.anomalies and not incident.told_through:
        describe(incident, max(group.anomalies, key=lambda each: each.size))


def describe(incident: Incident, peak: Anomaly) -> None:
    top = peak.top_variable
    incident.peak_unit, incident.verdict, incident.distance2 = peak.unit, peak.verdict, peak.distance2
    incident.set_judgments(incident.judgments | ({peak.unit: peak.scored_in} if peak.scored_in else {}))
    incident.top_variable, incident.moves = top, json.dumps(peak.moves)
    incident.text = "" if top is None else f"{peak.with_segment(top)}."
    incident.segment = peak.segments[top][1] if top in peak.segments else None

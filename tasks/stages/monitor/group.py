"""Step 2: group anomalies into incidents. Each function updates the `earlier` incidents that it is given."""

import json
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from operator import attrgetter
from typing import Any, TypeVar

import polars as pl

from _ivflow.fingerprints import fingerprint
from _ivflow.schemas.notes import BaselineNotes, LevelChange
from _ivflow.tasks.context import Context, RunInfo
from _ivflow.tasks.stages.monitor.find import Anomaly, lingering
from _ivflow.tasks.stages.monitor.window import RECENT_BUCKETS, Window
from _ivflow.tasks.store import ledger
from _ivflow.tasks.store.alert_history import Incident

T = TypeVar("T")

_FIRST_BUCKETS, _DAY = 4, timedelta(days=1)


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


def grouped(items: Iterable[T], *attributes: str) -> defaultdict[Any, list[T]]:
    found, key = defaultdict(list), attrgetter(*attributes)
    for each in items:
        found[key(each)].append(each)
    return found


def short_id(*basis: object) -> str:
    return fingerprint(list(map(str, basis)))[:12]


def by_adjacent_buckets(
    context: Context,
    anomalies: list[Anomaly],
    earlier: list[Incident],
    units: pl.DataFrame,
    window: Window,
    monitor: str,
    last: pl.DataFrame,
) -> list[Group]:
    """With a time column, an incident is a run of anomalies of one kind in an entity's successive units.

    A unit just under the cutoff neither prolongs nor ends it. A change of level is one incident, flagged
    throughout or not. It keeps its id among the `last` run's incidents; a new id hashes the `monitor`.
    """
    taken = {each.incident_id for each in earlier if each.is_withdrawn}
    listed = last.select("kind", "entity", "started", "fault", "incident_id").rows()
    ids = {tuple(key): name for *key, name in listed if name not in taken}
    earlier = [each for each in earlier if not each.is_withdrawn]
    series = grouped(map(Group, earlier), "incident.entity", "incident.kind", "incident.fault")

    def new_group(kind: str, entity: str, start: datetime, fault: str | None) -> Group:
        name = ids.get((kind, entity, start, fault))
        name = name or short_id(kind, entity, monitor, start, *filter(None, [fault]))
        while name in taken:
            name = short_id(name)
        series[entity, kind, fault].append(group := Group(new_incident(name, kind, entity, start)))
        group.incident.fault = fault
        return group

    entities = {each.entity for each in anomalies} | {each.entity for each in earlier}
    affected = units.filter(pl.col("entity").is_in(list(entities)))
    timelines = dict(affected.drop_nulls("bucket").group_by("entity").agg(pl.col("bucket").sort()).rows())
    near_cutoff, told = lingering(context, affected), grouped(earlier, "entity")
    baseline = context.inputs.get("baseline")
    changes = grouped(baseline.noted(BaselineNotes).level_changes if baseline else [], "entity")
    by_kind = grouped(sorted((each for each in anomalies if each.bucket), key=attrgetter("bucket")), "kind")
    for each in by_kind["silent"]:
        new_group("silent", each.entity, each.bucket or datetime.min, None).anomalies.append(each)
    for name, outliers in grouped(by_kind["outlier"], "entity").items():
        clear = [each for each in timelines[name] if (name, each) not in near_cutoff]
        spans = [(change.started, change.through) for change in changes[name]]
        regular = [each for each in clear if not any(start <= each <= end for start, end in spans)]
        for each in _by_fault(outliers, timelines[name], regular, told[name]):
            new_group("outlier", name, each.bucket or datetime.min, each.fault).anomalies.append(each)
    faults, marks = dict(last.select("incident_id", "fault").rows()), grouped(context.marks, "entity")

    groups = []
    for (entity, kind, fault), own in series.items():
        decisive = timeline = timelines.get(entity, [])
        steps, settled, ends = set[datetime](), set[datetime](), set[datetime]()
        if kind == "outlier":
            decisive = [bucket for bucket in timeline if (entity, bucket) not in near_cutoff]
            for change in changes[entity]:
                if start := _start_of(change, own, timeline):
                    new_group(kind, change.entity, start, fault).incident.through = change.through
                    (settled if change.is_settled else steps).add(change.through)
            # After these buckets the usual has changed, so no incident goes on, unless another change does.
            settled -= steps
            marked = (each for each in marks[entity] if faults.get(each.incident_id) == fault)
            ends = settled | {each.through for each in marked if each.is_regular}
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


def _by_fault(
    anomalies: list[Anomaly], timeline: list[datetime], regular: list[datetime], told: list[Incident]
) -> Iterator[Anomaly]:
    """Split one entity's outliers, so that a column that goes wrong during an incident gets one of its own.

    The first fault is None, and each later one is named after a column. A fault may spread to other columns
    in its first day, until it has been told and has lasted a few buckets. A `regular` bucket ends them all.
    """
    fault_of: dict[str, str | None] = {}
    last_raised: dict[str, datetime] = {}
    latest, began, previous = None, datetime.min, None

    def buckets(start: datetime, end: datetime) -> int:
        return bisect_left(timeline, end) - bisect_left(timeline, start)

    for each in anomalies:
        bucket = each.bucket or began
        if not previous or bisect_left(regular, bucket) > bisect_right(regular, previous):
            fault_of, latest, began = {}, None, bucket
        for column, last in last_raised.items():  # one that has been quiet for a while may go wrong anew
            if last != previous and bucket - last > _DAY and buckets(last, bucket) > RECENT_BUCKETS:
                fault_of.pop(column, None)
        going_on = [one.fault for one in told if one.fault and one.started <= bucket <= one.through]
        fault_of |= {fault: fault for fault in going_on}

        raised = [part.column for part in each.parts.values() if part.is_raised]
        wrong = [part.column for part in each.parts.values() if part.is_wrong and part.column not in fault_of]
        is_told = any(one.told_through and began <= one.told_through < bucket for one in told)
        may_spread = bucket - began < _DAY and not (is_told and buckets(began, bucket) >= RECENT_BUCKETS)
        may_spread |= bool(each.delay)  # a column that goes on changing shows its fault late
        if wrong and not may_spread:
            latest, began = wrong[0], bucket
        if wrong or may_spread:
            fault_of = dict.fromkeys(raised, latest) | fault_of
        # Later faults that come back together are one.
        back = [column for column in raised if fault_of.get(column) and last_raised.get(column) != previous]
        fault_of |= dict.fromkeys(back, fault_of[back[0]]) if back else {}
        last_raised |= dict.fromkeys(raised, bucket)
        previous = bucket

        own = {column: fault_of[column] for column in raised if column in fault_of}
        if not any(own.values()):
            yield each
            continue
        for fault in dict.fromkeys(own.values()):
            parts = {name: part for name, part in each.parts.items() if own.get(part.column, "") == fault}
            yield replace(each, fault=fault, parts=parts)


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
            reach = max(reach, _DAY / 2)  # beside another fault, it may come and go
        if (
            not last
            or bisect_left(timeline, incident.started) > bisect_right(timeline, last.through + reach)
            or (last.through in ends and last.through < incident.started)
            or (last.told_through and incident.told_through)
        ):
            merged.append(group)
        elif incident.told_through:
            incident.through = max(last.through, incident.through)
            merged[-1] = group
        else:
            last.through = max(last.through, incident.through)
            merged[-1].anomalies += group.anomalies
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


def out_of_scope(
    context: Context, last: pl.DataFrame, units: pl.DataFrame, told: Sequence[Incident]
) -> list[Incident]:
    """The `last` run's incidents that are too old to be found again from `units`, except those `told`."""
    base, starts = context.base, units.group_by("entity").agg(start=pl.min("bucket"))
    found = last.drop_nulls(["entity", "ended"])
    found = found.join(starts, "entity", "left").filter((pl.col("started") < pl.col("start")).fill_null(True))
    if base and base.forgotten:
        stored = ledger.read(context.catalog, base.run.run_id, "units", ["entity", "bucket"])
        found = found.join(stored.rename({"bucket": "started"}), ["entity", "started"], "semi")
    series = grouped(told, "entity", "kind", "fault")

    def is_told(incident: Incident) -> bool:
        own = series[incident.entity, incident.kind, incident.fault]
        return any(incident.started <= each.through and each.started <= incident.through for each in own)

    old = (Incident(**row) for row in found.sort("entity", "started").to_dicts())
    return [each for each in old if not is_told(each)]


def without_remnants(groups: list[Group], old: Sequence[Incident]) -> list[Group]:
    """Without what is left of an `old` incident, which would seem a new one as its first buckets go."""
    ends = {(each.entity, each.kind, each.fault): each.through for each in old}

    def is_remnant(incident: Incident) -> bool:
        end = ends.get((incident.entity, incident.kind, incident.fault), datetime.min)
        return bool(incident.ended) and not incident.told_through and incident.started <= end

    return [each for each in groups if not is_remnant(each.incident)]


def new_incident(name: str, kind: str, entity: str | None, start: datetime, text: str = "") -> Incident:
    return Incident(incident_id=name, entity=entity, kind=kind, started=start, through=start, text=text)


def _summarise(group: Group) -> None:
    """Describe the incident by its farthest unit. Once told, only another alert changes its description."""
    incident = group.incident
    if incident.kind == "silent":
        incident.text = "No values where it usually has some."
        return
    judgments = {each.unit: each.scored_in for each in group.anomalies}
    if incident.told_through or not judgments:
        judgments |= incident.judgments
    incident.set_judgments(judgments)
    if group.anomalies and not incident.told_through:
        describe(incident, max(group.anomalies, key=lambda each: each.size))


def describe(incident: Incident, peak: Anomaly) -> None:
    top = peak.top_variable
    incident.peak_unit, incident.verdict, incident.distance2 = peak.unit, peak.verdict, peak.distance2
    incident.set_judgments(incident.judgments | ({peak.unit: peak.scored_in} if peak.scored_in else {}))
    incident.top_variable, incident.moves = top, json.dumps(peak.moves)
    incident.text = "" if top is None else f"{peak.with_segment(top)}."
    incident.segment = peak.segments[top][1] if top in peak.segments else None

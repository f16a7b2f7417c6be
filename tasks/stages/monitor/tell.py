"""Step 4: add the alerts for incidents that ended, join those of an event, and give each its details."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from statistics import mode

import polars as pl

from _ivflow.errors import counted, listed
from _ivflow.tasks.stages.monitor import events
from _ivflow.tasks.stages.monitor.find import Anomaly
from _ivflow.tasks.stages.monitor.group import grouped, short_id
from _ivflow.tasks.store.alert_details import Details, IncidentDetails, VariableDetails, severity_of
from _ivflow.tasks.store.alert_history import AlertHistory, Incident
from _ivflow.tasks.store.journal import Alert
from _ivflow.tasks.store.results import SILENT
from _ivflow.tasks.wording.story import moment

_LEAST_TO_JOIN = 3  # fewer alerts of an event are clearer by themselves
_MOST_NAMED = 3
_DESCRIPTION = ("peak_unit", "verdict", "distance2", "top_variable", "moves", "text", "segment")


@dataclass(frozen=True)
class _Draft:
    """The alert of a single incident."""

    alert: Alert
    incident: Incident
    anomaly: Anomaly | None = None

    @cached_property
    def details(self) -> IncidentDetails:
        incident, anomaly = self.incident, self.anomaly
        named = [name for name in anomaly.reasons if name in anomaly.bounds] if anomaly else []
        named.sort(key=lambda name: name != incident.told_variable)
        return IncidentDetails(
            **incident.model_dump(include={"incident_id", "entity", "kind", "started", "ended"}),
            severity=severity_of(incident.kind, incident.told_verdict),
            bucket=anomaly.bucket if anomaly else None,
            unit=anomaly.unit if anomaly else incident.peak_unit,
            variables=[_variable(name, anomaly) for name in named if anomaly],
        )


def final_alerts(
    alerts: Sequence[Alert],
    incidents: Sequence[Incident],
    earlier: Sequence[Incident],
    anomalies: Sequence[Anomaly],
    units: pl.DataFrame,
    every: str | None,
    *,
    tell_ends: bool,
    unit_columns: Sequence[str] = (),
    causes: Mapping[str, events.Cause] = {},
) -> list[Alert]:
    """`alerts` has one for each incident that needs it. `every` is None without a time column."""
    entities: dict[datetime, int] = {}
    last_values: dict[str, datetime] = {}
    if every:
        units = units.drop_nulls("bucket")
        entities = dict(units.group_by("bucket").len().rows())
        last_values = dict(units.filter(~SILENT).group_by("entity").agg(pl.col("bucket").max()).rows())
        events.assign(incidents, entities, every)
        events.join_by_cause(incidents, causes)
    by_id, members = {each.incident_id: each for each in incidents}, grouped(incidents, "event_id")
    told_before = grouped((each for each in earlier if each.told_in_event), "event_id")
    for alone in earlier:  # told before the others of its cause came to light
        if alone.incident_id in causes and not alone.told_in_event:
            told_before[by_id[alone.incident_id].event_id].append(alone)

    found: dict[object, Anomaly] = {(one.kind, one.entity, one.bucket, one.fault): one for one in anomalies}
    news = []
    for alert in alerts:
        incident = by_id[str(alert.incident_id)]
        incident.awaits_end = incident.awaits_end or not incident.ended
        anomaly = found.get((alert.kind, alert.entity, alert.bucket, incident.fault))
        news.append(_Draft(alert, incident, anomaly))

    final, noun = [], _plural(unit_columns)
    for event, drafts in _by_event(news).items():
        if event and every:
            variables = _told_variables(told_before[event], anomalies)
            drafts = [each for each in drafts if not _absorb(each, told_before[event], variables)]
            has_one_cause = all(each.incident.incident_id in causes for each in drafts)
            if len(drafts) >= (2 if has_one_cause else _LEAST_TO_JOIN):
                for each in drafts:
                    each.incident.told_in_event = True
                final.append(_finished(drafts, _opening(drafts, members[event], entities, every, noun)))
                continue
        final += (_finished([each]) for each in drafts)

    ends = [_end(each, every, last_values) for each in incidents if each.awaits_end and each.ended]
    for event, drafts in _by_event(ends).items():
        ongoing = [each for each in members[event] if each.told_in_event and not each.ended]
        closed = [each.incident for each in drafts]
        if tell_ends and event and every and events.waits_for_others(closed, ongoing, every):
            continue
        for incident in closed:
            incident.awaits_end = False
        if tell_ends and event and every and len(drafts) > 1:
            lost = [each for each in closed if _has_no_values_since(each, last_values)]
            final.append(_finished(drafts, _closing(closed, ongoing, lost, every, noun)))
        elif tell_ends:
            final += (_finished([each]) for each in drafts)
    return final


def recovery(history: AlertHistory) -> list[Alert]:
    """If a failure was told since the last run that succeeded."""
    failure, last = history.last_failure, history.last_run.at
    if not failure or (last and failure.raised_at < last):
        return []
    name = short_id("resolved", failure.alert_id)
    return [Alert(alert_id=name, kind="resolved", text="Resolved: runs succeed again.")]


def _by_event(drafts: list[_Draft]) -> dict[str | None, list[_Draft]]:
    """Within an event, the most severe come first."""
    found = grouped(drafts, "incident.event_id")
    for own in (each for event, each in found.items() if event):
        own.sort(key=lambda one: (one.details.severity != "critical", -(one.incident.distance2 or 0)))
    return found


def _told_variables(told: Sequence[Incident], anomalies: Sequence[Anomaly]) -> set[str | None]:
    """The main variables of these incidents, in the buckets that their alerts covered."""
    covered = {each.entity: (each.started, each.told_through or each.started) for each in told}
    names = {each.told_variable for each in told}
    for each in anomalies if told else ():
        if each.bucket and (span := covered.get(each.entity)) and span[0] <= each.bucket <= span[1]:
            names.update(each.reasons)
    return names


def _absorb(draft: _Draft, told: Sequence[Incident], variables: set[str | None]) -> bool:
    """Count an incident as told with its event, if that alert had one of its variables, and was as severe."""
    incident = draft.incident
    is_late = draft.anomaly and draft.anomaly.delay
    is_alike = incident.kind == "silent" or any(one.variable in variables for one in draft.details.variables)
    is_worse = incident.told_verdict == "extreme" and all(each.told_verdict != "extreme" for each in told)
    if not told or not (is_late or (is_alike and not is_worse)):
        return False
    incident.told_in_event = True
    for before in (each for each in told if each.incident_id == incident.incident_id):
        for name in _DESCRIPTION:  # no alert is sent, so it stays as it was told
            setattr(incident, name, getattr(before, name))
    return True


def _variable(name: str, anomaly: Anomaly) -> VariableDetails:
    bounds = anomaly.bounds[name]
    (lower, upper), (usual_lower, usual_upper) = bounds.own, bounds.typical
    low, high = lower - usual_lower, upper - usual_upper
    shift, widening = (bounds.means[0] - bounds.means[1], 0.0) if bounds.means else (low + high, high - low)
    is_shift = abs(shift) >= abs(widening) / 2
    return VariableDetails(
        variable=name,
        direction=("up" if shift > 0 else "down") if is_shift else ("wider" if widening > 0 else "narrower"),
        lower=lower,
        upper=upper,
        usual_lower=usual_lower,
        usual_upper=usual_upper,
        mean=bounds.means[0] if bounds.means else None,
        usual_mean=bounds.means[1] if bounds.means else None,
        segment=anomaly.segments[name][1] if name in anomaly.segments else None,
    )


def _finished(drafts: list[_Draft], joint_text: str = "") -> Alert:
    """One alert, with its details. That of several drafts has no entity, and points to the first incident."""
    first, incidents = drafts[0], [each.details for each in drafts]
    details = Details(severity=first.details.severity, event_id=first.incident.event_id, incidents=incidents)
    update: dict[str, str | None] = {"details": details.model_dump_json()}
    if joint_text:
        name = short_id(*sorted(each.alert.alert_id for each in drafts))
        update |= {"alert_id": name, "entity": None, "text": joint_text}
    return first.alert.model_copy(update=update)


def _end(incident: Incident, every: str | None, last_values: Mapping[str, datetime]) -> _Draft:
    """`last_values` has each entity's last bucket with values."""
    sentence = _end_sentence(incident, every)
    if incident.new_level:
        text = sentence.replace("the source", "The source", 1)
    elif every and _has_no_values_since(incident, last_values):
        text = f"Closed: {sentence} It has had no values since."
    else:
        text = f"Resolved: {sentence}"
    alert = Alert(
        alert_id=short_id("resolved", incident.incident_id, incident.told_through),
        incident_id=incident.incident_id,
        kind="resolved",
        entity=incident.entity,
        bucket=incident.ended if every and incident.entity is not None else None,
        text=text,
    )
    return _Draft(alert, incident)


def _has_no_values_since(incident: Incident, last_values: Mapping[str, datetime]) -> bool:
    """If so, it has ended without being mended."""
    return incident.entity is not None and last_values.get(incident.entity, datetime.min) <= incident.through


def _end_sentence(incident: Incident, every: str | None) -> str:
    if incident.kind == "stale":
        return "the source is no longer stale."
    if incident.kind == "schema":
        return "every variable is watched again."
    if incident.entity is None:
        return f"a file is no longer skipped, or has changed. The cause was: {incident.text}"
    if not every:
        return f"{incident.entity} is no longer flagged."
    subject = "the source" if incident.entity == "all" else incident.entity
    subject += f"'s {incident.told_variable}" if incident.fault else ""
    state = "silent" if incident.kind == "silent" else "unusual"
    period = f"{counted(incident.buckets, 'bucket')} from {moment(incident.started, every)}"
    if incident.new_level:
        return f"{subject} has been at a new level for {period}, which now counts as usual."
    return f"{subject} was {state} for {period}."


def _opening(
    drafts: list[_Draft], members: list[Incident], entities: dict[datetime, int], every: str, noun: str
) -> str:
    """As in "12 of 15 carriers are unusual (extreme) since 2013-02-08: cancelled up in 11"."""
    incidents, first = [each.incident for each in drafts], drafts[0].incident
    start, count = _start(members), len({each.entity for each in incidents})
    is_over = all(each.ended for each in incidents)
    subject = f"{count:,} of {max(entities.get(start, 0), count):,} {noun} {'were' if is_over else 'are'}"
    period = f"from {moment(start, every)}, now over" if is_over else f"since {moment(start, every)}"
    if first.kind == "silent":
        return f"{subject} silent {period}: {_names(incidents)}."
    headline = f"{subject} unusual ({first.told_verdict}) {period}"
    anomaly, named = drafts[0].anomaly, drafts[0].details.variables
    if anomaly and named and (phrase := anomaly.bounds[named[0].variable].phrase):  # of a column's measure
        return f"{headline}: {_names(incidents)}. In {first.entity}, {phrase}."
    moves = Counter(f"{each.variable} {each.direction}" for one in drafts for each in one.details.variables)
    causes = ", ".join(f"{move} in {number:,}" for move, number in moves.most_common(_MOST_NAMED))
    return f"{headline}: {causes}. They are {_names(incidents)}."


def _closing(
    ended: list[Incident], ongoing: list[Incident], lost: list[Incident], every: str, noun: str
) -> str:
    state = "silent" if ended[0].kind == "silent" else "unusual"
    start, end = moment(_start(ended), every), moment(max(each.through for each in ended), every)
    period = f"at {start}" if start == end else f"from {start} to {end}"
    rest = f" Still open: {counted(len(ongoing), 'incident')}, of {_names(ongoing)}." if ongoing else ""
    count = len({each.entity for each in ended})
    if all(each.new_level for each in ended):
        level = f"a new level since {start}, which now counts as usual"
        return f"{count:,} {noun} have had {level}: {_names(ended)}.{rest}"
    rest += f" No values have come since from {_names(lost)}." if lost else ""
    headline = "Closed" if lost else "Resolved"
    return f"{headline}: {count:,} {noun} were {state} {period}: {_names(ended)}.{rest}"


def _plural(unit_columns: Sequence[str]) -> str:
    """What to call the entities: the plural of their column's name, if that is a plain word."""
    word = unit_columns[0].lower() if len(unit_columns) == 1 else ""
    if not re.fullmatch("[a-z]{3,20}", word) or word.endswith(("s", "x", "z", "ch", "sh")):
        return "entities"
    return re.sub("(?<=[^aeiou])y$", "ie", word) + "s"


def _start(incidents: list[Incident]) -> datetime:
    return mode(sorted(each.started for each in incidents))


def _names(incidents: list[Incident]) -> str:
    return listed(dict.fromkeys(each.entity for each in incidents), _MOST_NAMED)

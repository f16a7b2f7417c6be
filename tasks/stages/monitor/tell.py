"""Step 4: add the alerts for incidents that ended, join those of an event, and give each its details."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from statistics import mode

import polars as pl

from _ivflow.errors import counted
from _ivflow.tasks.stages.monitor import ends, events
from _ivflow.tasks.stages.monitor.find import Anomaly
from _ivflow.tasks.stages.monitor.group import short_id
from _ivflow.tasks.store.alert_details import Details, IncidentDetails, VariableDetails, severity_of
from _ivflow.tasks.store.alert_history import Incident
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
    details: IncidentDetails
    phrase: str | None
    """That of its top variable, if it is a column's measure."""
    is_late: bool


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
    by_id, members = {each.incident_id: each for each in incidents}, events.by_event(incidents)
    found: dict[tuple[object, ...], Anomaly] = {
        (one.kind, one.entity, one.bucket, one.fault): one for one in anomalies
    }
    before = events.by_event(each for each in earlier if each.told_in_event)

    for alone in earlier:  # told before the others of its cause came to light
        if (
            alone.incident_id in causes
            and not alone.told_in_event
            and (event := by_id[alone.incident_id].event_id)
        ):
            before[event].append(alone)

    def draft(alert: Alert) -> _Draft:
        incident = by_id[str(alert.incident_id)]
        anomaly = found.get((alert.kind, alert.entity, alert.bucket, incident.fault))
        details = _details(incident, anomaly)
        phrase = (
            anomaly.bounds[details.variables[0].variable].phrase if anomaly and details.variables else None
        )
        return _Draft(alert, incident, details, phrase, bool(anomaly and anomaly.delay))

    final, noun = [], _plural(unit_columns)
    for event, drafts in _by_event([draft(each) for each in alerts]).items():
        if event and every:
            told = before.get(event, [])
            variables = _told_variables(told, anomalies)
            drafts = [each for each in drafts if not _absorb(each, told, variables)]
            if len(drafts) >= (
                2 if all(each.incident.incident_id in causes for each in drafts) else _LEAST_TO_JOIN
            ):
                for each in drafts:
                    each.incident.told_in_event = True
                final.append(_joined(drafts, _opening(drafts, members[event], entities, every, noun)))
                continue
        final += map(_single, drafts)

    ended = ends.due(incidents, alerts)
    for event, drafts in _by_event([draft(ends.alert(each, every, last_values)) for each in ended]).items():
        ongoing = [each for each in members.get(event or "", []) if each.told_in_event and not each.ended]
        closed = [each.incident for each in drafts]
        if tell_ends and event and every and events.waits_for_others(closed, ongoing, every):
            continue
        for incident in closed:
            incident.awaits_end = False
        if tell_ends and event and every and len(drafts) > 1:
            lost = [each for each in closed if ends.has_no_values_since(each, last_values)]
            final.append(_joined(drafts, _closing(closed, ongoing, lost, every, noun)))
        elif tell_ends:
            final += map(_single, drafts)
    return final


def _by_event(drafts: list[_Draft]) -> dict[str | None, list[_Draft]]:
    """Within an event, the most severe come first."""
    found: dict[str | None, list[_Draft]] = {}
    for each in drafts:
        found.setdefault(each.incident.event_id, []).append(each)
    for event in filter(None, found):
        found[event].sort(
            key=lambda each: (each.details.severity != "critical", -(each.incident.distance2 or 0))
        )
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
    is_alike = incident.kind == "silent" or any(
        each.variable in variables for each in draft.details.variables
    )
    is_worse = incident.told_verdict == "extreme" and all(each.told_verdict != "extreme" for each in told)
    if not told or not (draft.is_late or (is_alike and not is_worse)):
        return False
    incident.told_in_event = True
    for before in (each for each in told if each.incident_id == incident.incident_id):
        for name in _DESCRIPTION:  # no alert is sent, so it stays as it was told
            setattr(incident, name, getattr(before, name))
    return True


def _details(incident: Incident, anomaly: Anomaly | None) -> IncidentDetails:
    named = [name for name in anomaly.reasons if name in anomaly.bounds] if anomaly else []
    named.sort(key=lambda name: name != incident.told_variable)
    return IncidentDetails(
        **incident.model_dump(include={"incident_id", "entity", "kind", "started", "ended"}),
        severity=severity_of(incident.kind, incident.told_verdict),
        bucket=anomaly.bucket if anomaly else None,
        unit=anomaly.unit if anomaly else incident.peak_unit,
        variables=[_variable(name, anomaly) for name in named if anomaly],
    )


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


def _single(draft: _Draft) -> Alert:
    return draft.alert.model_copy(update={"details": _as_json([draft])})


def _joined(drafts: list[_Draft], text: str) -> Alert:
    """It has no entity, and points to the event's most severe incident."""
    name = short_id(*sorted(each.alert.alert_id for each in drafts))
    update = {"alert_id": name, "entity": None, "text": text, "details": _as_json(drafts)}
    return drafts[0].alert.model_copy(update=update)


def _as_json(drafts: list[_Draft]) -> str:
    first, incidents = drafts[0], [each.details for each in drafts]
    return Details(
        severity=first.details.severity, event_id=first.incident.event_id, incidents=incidents
    ).model_dump_json()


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
    if drafts[0].phrase:
        example = f"In {first.entity}, {drafts[0].phrase}"
        return f"{subject} unusual ({first.told_verdict}) {period}: {_names(incidents)}. {example}."
    moves = Counter(f"{each.variable} {each.direction}" for one in drafts for each in one.details.variables)
    causes = ", ".join(f"{move} in {number:,}" for move, number in moves.most_common(_MOST_NAMED))
    return f"{subject} unusual ({first.told_verdict}) {period}: {causes}. They are {_names(incidents)}."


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
    return (
        f"{'Closed' if lost else 'Resolved'}: {count:,} {noun} were {state} {period}: {_names(ended)}.{rest}"
    )


def _plural(unit_columns: Sequence[str]) -> str:
    """What to call the entities: the plural of their column's name, if that is a plain word."""
    word = unit_columns[0].lower() if len(unit_columns) == 1 else ""
    if not re.fullmatch("[a-z]{3,20}", word) or word.endswith(("s", "x", "z", "ch", "sh")):
        return "entities"
    return re.sub("(?<=[^aeiou])y$", "ie", word) + "s"


def _start(incidents: list[Incident]) -> datetime:
    return mode(sorted(each.started for each in incidents))


def _names(incidents: list[Incident]) -> str:
    names = list(dict.fromkeys(str(each.entity) for each in incidents))
    rest = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + rest

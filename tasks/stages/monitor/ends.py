"""Finds the told incidents whose end has not been told, and words their alerts."""

from collections.abc import Mapping, Sequence
from datetime import datetime

from _ivflow.errors import counted
from _ivflow.tasks.stages.monitor.group import short_id
from _ivflow.tasks.store.alert_history import AlertHistory, Incident
from _ivflow.tasks.store.journal import Alert
from _ivflow.tasks.wording.story import moment


def due(incidents: Sequence[Incident], alerts: Sequence[Alert]) -> list[Incident]:
    """The incidents that have ended since an alert told of them as open. `alerts` are this run's."""
    told_now = {each.incident_id for each in alerts}
    for each in (each for each in incidents if each.incident_id in told_now):
        each.awaits_end = each.awaits_end or not each.ended
    return [each for each in incidents if each.awaits_end and each.ended]


def recovery(history: AlertHistory) -> list[Alert]:
    """If a failure was told since the last run that succeeded."""
    failure, last = history.last_failure, history.last_run.at
    if not failure or (last and failure.raised_at < last):
        return []
    return [
        Alert(
            alert_id=short_id("resolved", failure.alert_id),
            kind="resolved",
            text="Resolved: runs succeed again.",
        )
    ]


def alert(incident: Incident, every: str | None, last_values: Mapping[str, datetime]) -> Alert:
    """`last_values` has each entity's last bucket with values."""
    return Alert(
        alert_id=short_id("resolved", incident.incident_id, incident.told_through),
        incident_id=incident.incident_id,
        kind="resolved",
        entity=incident.entity,
        bucket=incident.ended if every and incident.entity is not None else None,
        text=_text(incident, every, last_values),
    )


def _text(incident: Incident, every: str | None, last_values: Mapping[str, datetime]) -> str:
    sentence = _sentence(incident, every)
    if incident.new_level:
        return sentence.replace("the source", "The source", 1)
    if every and has_no_values_since(incident, last_values):
        return f"Closed: {sentence} It has had no values since."
    return f"Resolved: {sentence}"


def has_no_values_since(incident: Incident, last_values: Mapping[str, datetime]) -> bool:
    """If so, it has ended without being mended."""
    return incident.entity is not None and last_values.get(incident.entity, datetime.min) <= incident.through


def _sentence(incident: Incident, every: str | None) -> str:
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

"""Keeps an Alertmanager's alerts in step with the open incidents.

It knows an alert by its labels, and resolves it at `endsAt`. So each run posts again all that is open, and
ends the labels that it posted before and that no longer hold, such as those of an earlier severity.
"""

import json
import os
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from email.utils import parsedate_to_datetime
from pathlib import Path

from pydantic import BaseModel, ValidationError

from _ivflow.config.settings import Settings
from _ivflow.config.source import bucket_size
from _ivflow.errors import IvflowError
from _ivflow.flows.alerting.message import link_to
from _ivflow.flows.alerting.sending import Outcome
from _ivflow.flows.alerting.webhook import post, request
from _ivflow.tasks.report.files import replace_file
from _ivflow.tasks.store.alert_details import severity_of
from _ivflow.tasks.store.alert_history import AlertHistory, Incident, read_history
from _ivflow.tasks.store.folder import Folder
from _ivflow.tasks.store.journal import Alert
from _ivflow.tasks.store.session import open_catalog

_PATH = "/api/v2/alerts"
_LEAST_HOLD = timedelta(days=8)  # outlasts the gap between weekly runs
_BRIEFLY = timedelta(minutes=10)  # long enough to be routed, with Alertmanager's default waits
_DAYS = {"d": 1, "w": 7, "mo": 31, "q": 92, "y": 366}


class _Firing(BaseModel):
    labels: dict[str, str]
    annotations: dict[str, str]
    link: str | None = None
    since: datetime

    @property
    def key(self) -> tuple[tuple[str, str], ...]:
        return tuple(sorted(self.labels.items()))

    def during(self, now: datetime, length: timedelta) -> dict[str, object]:
        times = {"startsAt": min(self.since, now).isoformat(), "endsAt": (now + length).isoformat()}
        link = {"generatorURL": self.link} if self.link else {}
        return {"labels": self.labels, "annotations": self.annotations, **times, **link}


class _Posted(BaseModel):
    """What may be firing there."""

    at: datetime
    """When it was last brought up to date, even if there was nothing to post."""
    firing: list[_Firing] = []

    def write(self, path: Path) -> None:
        """If this is lost, an alert whose incident has ended still resolves at its `endsAt`."""
        with suppress(OSError):
            replace_file(path, self.model_dump_json())


def update(settings: Settings, name: str, alerts: Sequence[Alert], pending: Sequence[Alert]) -> Outcome:
    """`alerts` are all there have been, and `pending` those that this destination has not taken."""
    now = datetime.now(UTC)
    path = Folder.beside(settings.database_path).root / f"firing-{name}.json"
    posted = _Posted(at=now)
    with suppress(OSError, ValidationError):
        posted = _Posted.model_validate_json(path.read_bytes())
    before = {each.key: each for each in posted.firing}
    try:
        with open_catalog(settings.database_path, wait=2) as catalog:
            history = read_history(catalog)
        ongoing = [each for each in history.incidents if each.told_through and each.status == "open"]
        current = [_of_incident(settings, each, now) for each in ongoing]
    except (IvflowError, OSError):  # incidents do not end because the database cannot be read
        history, current = AlertHistory(), [each for each in posted.firing if "incident" in each.labels]
    failures = [each for each in alerts if each.is_failed_run]
    if failures and failures[-1].raised_at > (history.last_run.at or datetime.min):
        current.append(_of_failure(settings, failures[-1], now))
    for each in current:
        each.since = before.pop(each.key, each).since

    # What was over before it could be posted fires briefly, or no one would hear of it.
    news = [each for each in pending if each.kind != "resolved"]
    missed = {one.incident_id for each in news for one in each.read_details().incidents}
    ended = [each for each in history.incidents if each.ended and each.incident_id in missed]
    brief = [_of_incident(settings, each, now) for each in ended]
    brief += [_of_failure(settings, each, now) for each in news if each in failures]
    # Alertmanager keeps the later of two ends, unless the new one is past by its own clock. So a brief
    # alert is ended first, and all times are by that clock.
    lasting = {each.key for each in current}
    lengths = [(each, timedelta()) for each in before.values()]
    lengths += [(each, _BRIEFLY) for each in brief if each.key not in lasting]
    lengths += [(each, _hold(settings, now - posted.at)) for each in current]
    _Posted(at=posted.at, firing=[*before.values(), *current]).write(path)  # in case of a kill
    outcome = _post(name, lengths) if lengths else Outcome()
    if not outcome.error:
        _Posted(at=now, firing=current).write(path)
    return outcome


def send_trial(settings: Settings, name: str, trial: Alert) -> Outcome:
    labels, link = _labels(settings, trial.kind), link_to(settings, None, None, None)
    firing = _Firing(labels=labels, annotations={"summary": trial.text}, link=link, since=datetime.now(UTC))
    return _post(name, [(firing, _BRIEFLY)])


def _post(name: str, lengths: Sequence[tuple[_Firing, timedelta]]) -> Outcome:
    try:  # the server's own clock, rounded down
        now = parsedate_to_datetime(request("HEAD", os.environ[name].strip()).headers["Date"])
    except Exception:
        now = datetime.now(UTC)
    return post(name, json.dumps([each.during(now, length) for each, length in lengths]), _PATH)


def _hold(settings: Settings, last_gap: timedelta) -> timedelta:
    """How long an alert fires if no run follows. It must outlast the gap to the next."""
    count, unit = bucket_size(settings.source.every)
    bucket = timedelta(days=count * _DAYS.get(unit, 0))
    return max(_LEAST_HOLD, 2 * bucket, 2 * last_gap)


def _labels(settings: Settings, kind: str, verdict: str | None = None, **more: str | None) -> dict[str, str]:
    labels = {"monitor": settings.name, "kind": kind, "severity": severity_of(kind, verdict), **more}
    return {"alertname": "ivflow"} | {name: value for name, value in labels.items() if value}


def _of_incident(settings: Settings, incident: Incident, now: datetime) -> _Firing:
    names = {"entity": incident.entity, "incident": incident.incident_id}
    event = incident.event_id if incident.told_in_event else None
    summary = f"{incident.entity}: {incident.text}" if incident.entity else incident.text
    return _Firing(
        labels=_labels(settings, incident.kind, incident.told_verdict, **names, event=event),
        annotations={"summary": summary, "started": incident.started.isoformat()},
        link=link_to(settings, incident.entity, incident.peak_unit, incident.incident_id),
        since=now,
    )


def _of_failure(settings: Settings, alert: Alert, now: datetime) -> _Firing:
    return _Firing(labels=_labels(settings, "failed"), annotations={"summary": alert.text}, since=now)

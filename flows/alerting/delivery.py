"""Sends each destination the alerts that it has not taken yet, and records each attempt.

What a destination did not take is still pending for the next run, until it is given up.
"""

from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from datetime import datetime, timedelta
from functools import partial

from filelock import FileLock, Timeout

from _ivflow.config.settings import Settings
from _ivflow.errors import IvflowError, counted
from _ivflow.flows.alerting import alertmanager, webhook
from _ivflow.flows.alerting.apprise_process import send
from _ivflow.flows.alerting.message import Message, Paragraph, compose, escape_markup
from _ivflow.flows.alerting.sending import Outcome
from _ivflow.flows.observer import Observer
from _ivflow.tasks.store import journal
from _ivflow.tasks.store.folder import Folder
from _ivflow.tasks.store.journal import END_FOR_PAGER, RENEWAL, Alert, Delivery, Entries, utc_now
from _ivflow.tasks.store.session import open_catalog, open_session

_WAIT = 120  # seconds, for another process that is sending
_GIVE_UP_AFTER = timedelta(days=7)  # from an alert's first attempt


def read_entries(settings: Settings) -> Entries:
    """All alerts, deliveries and mutes, whether or not a run is under way."""
    waiting = journal.waiting(Folder.beside(settings.database_path))
    with open_catalog(settings.database_path, wait=2) as catalog:
        return journal.read(catalog.connection, waiting)


def deliver(settings: Settings, observer: Observer, unstored: Sequence[Alert] = ()) -> None:
    """A failing destination or disk raises no error. `unstored` are alerts that could not be saved."""
    folder = Folder.beside(settings.database_path)
    with ExitStack() as stack:
        try:
            stack.enter_context(FileLock(folder.root / "sending").acquire(_WAIT))
        except Timeout:
            observer.warn("another process is still sending, so any new alerts wait for the next run")
            return
        except OSError:  # on a full or read-only disk, send without the lock
            pass
        try:
            entries = read_entries(settings)
        except (IvflowError, OSError):  # without the database, the journal is still worth sending
            entries = journal.read(None, journal.waiting(folder))
        entries.alerts += unstored
        names = settings.alerts.destinations if settings.alerts else []
        with ThreadPoolExecutor(max(len(names), 1)) as threads:
            reports = list(threads.map(partial(_serve, settings, entries), names))
    for notices, warnings in reports:
        for text in notices:
            observer.notice(text)
        for text in warnings:
            observer.warn(text)
    publish_journal(settings)


def _serve(settings: Settings, entries: Entries, name: str) -> tuple[list[str], list[str]]:
    """Bring one destination up to date. Returns notices and warnings."""
    assert settings.alerts
    alerts, now = entries.pending(name), utc_now()
    earlier = [each for each in entries.deliveries if each.destination == name]
    earlier.sort(key=lambda each: each.tried_at)
    first_tried = {each.alert_id: each.tried_at for each in reversed(earlier)}
    if alerts and earlier and (until := earlier[-1].retry_at) and until > now:
        pause = f"{name} asked for a pause until {until:%Y-%m-%d %H:%M} UTC"
        return [], [f"{pause}, so alerts wait: {len(alerts):,}"]
    if name in settings.alerts.alertmanager_env:
        outcome = alertmanager.update(settings, name, entries.alerts, alerts)
        if not alerts and (outcome.error or (earlier and earlier[-1].error)):
            _record(settings, [Delivery(alert_id=RENEWAL, destination=name, error=outcome.error)])
        if outcome.error and not alerts:
            return [], [f"{name} did not take the open incidents: {outcome.error}; the next run tries again"]
        outcomes = [outcome] * len(alerts)
    elif not alerts:
        outcomes = []
    elif name in settings.alerts.webhook_env:
        outcomes = list(webhook.send(settings, name, alerts))
    else:
        outcomes = [send(name, compose(settings, alerts, first_tried))] * len(alerts)
    attempts = [
        _attempt(alert, name, outcome, first_tried.get(alert.alert_id, now))
        for alert, outcome in zip(alerts, outcomes, strict=True)
    ]
    if attempts:
        _record(settings, attempts)
    notices, warnings = [], []
    for (error, final), count in Counter((each.error, each.final) for each in attempts).items():
        if not error:
            notices.append(f"sent {counted(count, 'alert')} to {name}")
        elif error != END_FOR_PAGER:
            sequel = "given up" if final else "the next run tries again"
            warnings.append(f"{name} did not take {counted(count, 'alert')}: {error}; {sequel}")
    return notices, warnings


def _record(settings: Settings, attempts: list[Delivery]) -> None:
    with suppress(OSError):  # the alerts are then sent again
        journal.append(Folder.beside(settings.database_path), Entries(deliveries=attempts))


def _attempt(alert: Alert, name: str, outcome: Outcome, first_tried: datetime) -> Delivery:
    now = utc_now()
    return Delivery(
        alert_id=alert.alert_id,
        destination=name,
        tried_at=now,
        error=outcome.error,
        final=bool(outcome.error) and (outcome.final or now - first_tried >= _GIVE_UP_AFTER),
        retry_at=now + timedelta(seconds=outcome.retry_after) if outcome.retry_after else None,
    )


def send_trial(settings: Settings, name: str) -> Outcome:
    """Nothing is stored."""
    assert settings.alerts
    trial = Alert(alert_id="test", kind="test", text="This is a test. Alerts will arrive here.")
    if name in settings.alerts.alertmanager_env:
        return alertmanager.send_trial(settings, name, trial)
    if name in settings.alerts.webhook_env:
        return next(webhook.send(settings, name, [trial]))
    return send(name, Message(escape_markup(f"ivflow {settings.name}: a test"), [Paragraph(trial.text)]))


def publish_journal(settings: Settings) -> None:
    """Bring the view `alerts` up to date, unless another process holds the store. Then the next run will."""
    path = settings.database_path
    if path.exists() and journal.waiting(Folder.beside(path)):
        with suppress(IvflowError, OSError), open_session(path, 0, lambda message: None) as session:
            session.publish(settings, None)

"""Sends each destination the alerts that it has not taken yet, and records each attempt.

There is no retry within a run: what a destination did not take is still pending for the next one.
"""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from functools import partial

from filelock import FileLock, Timeout

from _ivflow.config.settings import Settings
from _ivflow.errors import IvflowError, counted
from _ivflow.flows.alerting.destinations import send
from _ivflow.flows.alerting.message import compose
from _ivflow.flows.observer import Observer
from _ivflow.tasks.store import journal
from _ivflow.tasks.store.folder import Folder
from _ivflow.tasks.store.journal import Alert, Delivery, Entries
from _ivflow.tasks.store.session import open_catalog, open_session

_WAIT = 120  # seconds, for another process that is sending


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
            return
        except OSError:  # on a full or read-only disk, send without the lock
            pass
        try:
            entries = read_entries(settings)
        except (IvflowError, OSError):  # without the database, the journal is still worth sending
            entries = journal.read(None, journal.waiting(folder))
        entries.alerts += unstored
        names = settings.alerts.notify_env if settings.alerts else []
        due = {name: alerts for name in names if (alerts := entries.pending(name))}
        with ThreadPoolExecutor(max(len(due), 1)) as threads:
            errors = list(threads.map(partial(_send, settings), due, due.values()))
    for (name, alerts), error in zip(due.items(), errors, strict=True):
        if error:
            observer.warn(
                f"{name} did not take {counted(len(alerts), 'alert')}: {error}; the next run tries again"
            )
        else:
            observer.notice(f"sent {counted(len(alerts), 'alert')} to {name}")
    publish_journal(settings)


def _send(settings: Settings, name: str, alerts: list[Alert]) -> str | None:
    error = send(name, compose(settings.folder.name, alerts))
    attempts = [Delivery(alert_id=each.alert_id, destination=name, error=error) for each in alerts]
    with suppress(OSError):  # at worst they are sent again
        journal.append(Folder.beside(settings.database_path), Entries(deliveries=attempts))
    return error


def publish_journal(settings: Settings) -> None:
    """Bring the view `alerts` up to date, unless another process holds the store. Then the next run will."""
    path = settings.database_path
    if path.exists() and journal.waiting(Folder.beside(path)):
        with suppress(IvflowError, OSError), open_session(path, 0, lambda message: None) as session:
            session.publish(settings, None)

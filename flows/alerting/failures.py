"""The alert for a failed run. It is sent once, until the cause changes or a run succeeds."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from _ivflow.config.loading import alerting_settings
from _ivflow.config.settings import Settings
from _ivflow.errors import IvflowError, described, plain_interrupts
from _ivflow.fingerprints import fingerprint
from _ivflow.flows.alerting.delivery import deliver
from _ivflow.flows.observer import Observer
from _ivflow.flows.request import Request
from _ivflow.tasks.report import write_report
from _ivflow.tasks.store import journal
from _ivflow.tasks.store.alert_history import last_alerting_run
from _ivflow.tasks.store.folder import Folder
from _ivflow.tasks.store.journal import Alert, Entries, utc_now
from _ivflow.tasks.store.session import open_catalog

_LAST_RUN = (
    "SELECT run_id FROM _store.runs WHERE error = ? AND run_id = (SELECT max(run_id) FROM _store.runs)"
)


@contextmanager
def alert_on_failure(request: Request, observer: Observer) -> Iterator[None]:
    try:
        with plain_interrupts():
            yield
    except Exception as error:
        if request.is_alerting:
            send_failure_alert(request.config, described(error), observer)
        raise


def send_failure_alert(config: Path, cause: str, observer: Observer) -> None:
    """Works with a config that is faulty elsewhere, and with a database that cannot be opened or written.

    It raises no error, which would hide the first one or stop other monitors.
    """
    settings = None
    try:
        if (settings := alerting_settings(config)) and settings.alerts:
            _send(settings, cause, observer)
    except Exception as error:
        observer.warn(f"could not send the alert that {config} failed: {described(error)}")
    # The page of the last good run must not go on looking well.
    with suppress(Exception):  # what made the run fail may keep the report from being written too
        if settings and settings.report.path and settings.report_path.exists():
            write_report(settings, settings.report_path)


def _send(settings: Settings, cause: str, observer: Observer) -> None:
    assert settings.alerts
    waiting = journal.waiting(folder := Folder.beside(settings.database_path))
    entries, last_success, run_id = journal.read(None, waiting), None, None
    with suppress(IvflowError, OSError), open_catalog(settings.database_path, wait=0) as catalog:
        entries = journal.read(catalog.connection, waiting)
        last_success = last_alerting_run(catalog.connection).at if catalog.connection else None
        run_id = catalog.scalar(_LAST_RUN, cause)
    text = f"The run failed: {cause.splitlines()[0] if cause else 'no cause is known'}"
    earlier = [each for each in entries.alerts if each.kind == "failed"]
    last, unstored = earlier[-1] if earlier else None, []
    has_recovered = last and last_success and last.raised_at < last_success
    if not last or has_recovered or _without_numbers(last.text) != _without_numbers(text):
        # Without the database, only the time tells this failure from an earlier one with the same cause.
        name = fingerprint([text, str(last_success or utc_now()), len(earlier)])[:12]
        destinations = tuple(settings.alerts.destinations)
        alert = Alert(alert_id=name, raised_in=run_id, kind="failed", text=text, destinations=destinations)
        try:
            journal.append(folder, Entries(alerts=[alert]))
        except OSError:
            unstored = [alert]
    deliver(settings, observer, unstored)


def _without_numbers(text: str) -> str:
    """The same cause may quote other counts, process ids and temporary files from one run to the next."""
    return re.sub(r"[0-9a-f]{12,}|tmp\w{8}\b|\d[\d,.]*", "", text)

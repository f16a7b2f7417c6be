"""Tells of a run that failed, once until the cause changes or a run succeeds."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from _ivflow.config.loading import alerting_settings
from _ivflow.errors import IvflowError, described, plain_interrupts
from _ivflow.fingerprints import fingerprint
from _ivflow.flows.alerting.delivery import deliver
from _ivflow.flows.observer import Observer
from _ivflow.flows.request import Request
from _ivflow.tasks.store import journal
from _ivflow.tasks.store.alert_history import last_alerting_run
from _ivflow.tasks.store.folder import Folder
from _ivflow.tasks.store.journal import Alert, Entries
from _ivflow.tasks.store.session import open_catalog

_LAST_RUN = (
    "SELECT run_id FROM _store.runs WHERE error = ? AND run_id = (SELECT max(run_id) FROM _store.runs)"
)


@contextmanager
def told_if_failing(request: Request, observer: Observer) -> Iterator[None]:
    try:
        with plain_interrupts():
            yield
    except Exception as error:
        if request.is_alerting:
            tell_failure(request.config, described(error), observer)
        raise


def tell_failure(config: Path, cause: str, observer: Observer) -> None:
    """Works with a config that is faulty elsewhere, and with a database that cannot be opened or written."""
    if not (settings := alerting_settings(config)) or not settings.alerts:
        return
    folder = Folder.beside(settings.database_path)
    waiting = journal.waiting(folder)
    entries, healed, run_id = journal.read(None, waiting), None, None
    with suppress(IvflowError, OSError), open_catalog(settings.database_path, wait=0) as catalog:
        entries = journal.read(catalog.connection, waiting)
        healed = last_alerting_run(catalog.connection).at if catalog.connection else None
        run_id = next((row[0] for row in catalog.rows(_LAST_RUN, cause)), None)
    text = f"The run failed: {cause.splitlines()[0] if cause else 'no cause is known'}"
    earlier = [each for each in entries.alerts if each.kind == "failed"]
    unstored = []
    if not earlier or (healed and earlier[-1].raised_at < healed) or _gist(earlier[-1].text) != _gist(text):
        name = fingerprint([text, str(healed), len(earlier)])[:12]
        destinations = tuple(settings.alerts.notify_env)
        alert = Alert(alert_id=name, raised_in=run_id, kind="failed", text=text, destinations=destinations)
        try:
            journal.append(folder, Entries(alerts=[alert]))
        except OSError:
            unstored = [alert]
    deliver(settings, observer, unstored)


def _gist(text: str) -> str:
    """Without the counts and process ids that differ from one night to the next."""
    return re.sub(r"\d[\d,.]*", "", text)

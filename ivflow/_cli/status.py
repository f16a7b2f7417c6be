"""`ivflow status`: a line for each monitor in a folder."""

from contextlib import suppress
from dataclasses import astuple, dataclass, fields
from datetime import datetime
from pathlib import Path

import duckdb
from filelock import FileLock, Timeout

from _ivflow.config.monitors import Monitor, list_monitors
from _ivflow.config.settings import Settings
from _ivflow.errors import IvflowError, counted, described
from _ivflow.flows.alerting.delivery import read_entries
from _ivflow.schemas import resource
from _ivflow.tasks.store.bases import StoredRun
from _ivflow.tasks.store.catalog import Catalog
from _ivflow.tasks.store.folder import Folder
from _ivflow.tasks.store.reader import open_reader
from _ivflow.tasks.wording.story import moment
from ivflow._cli.monitoring import current_incidents
from ivflow._cli.terminal import note, print_rows, print_table

_HEADER = ("monitor", "status", "last run (UTC)", "newest record", "open", "undelivered", "problem")


@dataclass
class _Line:
    monitor: str
    status: str = "not run"
    last_run: datetime | None = None
    newest_record: datetime | None = None
    open_incidents: int | None = None
    undelivered_alerts: int | None = None
    problem: str | None = None


def print_status(folder: Path, output: str) -> None:
    """Raises an error afterwards if a monitor is broken."""
    lines = [status_of(each) for each in list_monitors(folder, note)]
    rows = [astuple(each) for each in lines]
    if output == "table":
        shown = [[moment(cell, None) if isinstance(cell, datetime) else cell for cell in row] for row in rows]
        print_table(_HEADER, shown)
    else:
        print_rows([each.name for each in fields(_Line)], iter(rows), output)
    if broken := [each.monitor for each in lines if each.problem]:
        raise IvflowError(f"{counted(len(broken), 'broken monitor')}: {', '.join(broken)}")


def status_of(monitor: Monitor) -> _Line:
    line = _Line(str(monitor.config))
    try:
        if monitor.error:
            raise monitor.error
        assert monitor.settings
        _fill(line, monitor.settings)
    except (IvflowError, OSError, duckdb.Error) as error:
        line.status, line.problem = "broken", described(error)
    line.problem = line.problem and line.problem.partition("\n")[0]
    return line


def _fill(line: _Line, settings: Settings) -> None:
    # Read before the database, so that a run that ends meanwhile is not taken for one that was killed.
    folder = Folder.beside(settings.database_path)
    unfinished = folder.noted_runs()
    is_running = bool(unfinished) and _is_locked(folder)
    entries, run_id, finished = read_entries(settings), 0, None
    if settings.database_path.exists():
        with open_reader(settings.database_path) as connection:
            for row in connection.sql(resource("last_run.sql")).fetchall():
                run_id, line.status, line.last_run, finished, line.problem, succeeded = row
                if succeeded:
                    stored = StoredRun.read(Catalog(connection, folder), succeeded)
                    line.newest_record = stored.notes.newest_record
                if succeeded and settings.alerts:
                    incidents = current_incidents(connection, settings, entries)
                    line.open_incidents = sum(each.status == "open" for each in incidents)
    if unfinished and (run := unfinished[-1]).run_id > run_id:
        line.last_run = finished = run.started_at
        line.status, line.problem = ("running", line.problem) if is_running else ("failed", run.error)
    # A run may fail before it opens the store, and then only its alert tells of it.
    failure = entries.last_failed_run()
    if failure and not failure.raised_in and failure.raised_at > (finished or datetime.min):
        line.status, line.last_run, line.problem = "failed", failure.raised_at, failure.text
    if settings.alerts:
        pending = {each.alert_id for name in settings.alerts.destinations for each in entries.pending(name)}
        line.undelivered_alerts = len(pending)


def _is_locked(folder: Folder) -> bool:
    """True also if we may not try the lock, since the run may then well be going on."""
    with suppress(Timeout, OSError), FileLock(folder.root / "lock").acquire(0):
        return False
    return True

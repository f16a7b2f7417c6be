"""`ivflow serve`: carries out the runs that Prefect's scheduler makes, never two of one monitor at a time.

Prefect's own runner needs a concurrency slot on the server to keep runs apart, and a killed run holds
that slot for minutes. A single loop needs no slot. Each run has its own process, so that its memory is
freed afterwards and a crash does not end the schedule.
"""

import signal
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import httpx
from filelock import FileLock, Timeout
from prefect.client.orchestration import get_client
from prefect.exceptions import ObjectNotFound
from prefect.settings import PREFECT_CLIENT_MAX_RETRIES, get_current_settings, temporary_settings

from _ivflow.config.loading import load_settings
from _ivflow.config.monitors import list_monitors, warn_of_shared_database
from _ivflow.config.schedule import Schedule
from _ivflow.errors import InputError, IvflowError
from _ivflow.flows.alerting.failures import send_failure_alert
from _ivflow.flows.announce import project_name
from _ivflow.flows.observer import Observer, cause
from _ivflow.flows.serve.deployment import Deployment, next_time, with_runs_due
from _ivflow.flows.serve.scheduled_run import ScheduledRun
from _ivflow.flows.server import prefect_api, without_password
from _ivflow.limits import memory_and_cores

Notice = Callable[[str], None]

_API_FAULTS = (httpx.HTTPError, ObjectNotFound)
POLL_SECONDS = 1.0
_LONG_RUN = 300.0  # seconds, after which a run no longer counts, so that one that hangs holds up no other
_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_ADD_SCHEDULE = 'add one, with cron = "0 6 * * *" or interval = "1h"'


@dataclass
class _Served:
    config: Path
    deployment: Deployment
    log: Notice
    run: ScheduledRun | None = None
    all_closed: bool = False
    """Whether we know that no earlier flow run is left open."""


def serve_schedule(config: Path, notice: Notice) -> None:
    """Run `config` on its schedule until SIGINT or SIGTERM."""
    settings = load_settings(config)
    if settings.schedule is None:
        raise InputError(f"{config} has no [schedule]", _ADD_SCHEDULE)
    next_time(settings.schedule, datetime.now(UTC))  # refuses a bad schedule before a server starts
    warn_of_shared_database(config, settings, lambda message: notice(f"warning: {message}"))
    with _project_lock(config):
        _serve({config: settings.schedule}, notice)


def serve_folder(folder: Path, notice: Notice) -> None:
    """The same for each monitor in `folder`. One that is broken sends its alert, and is left out."""
    schedules = {}
    with ExitStack() as locks:
        for each in list_monitors(folder, notice):
            schedule = each.settings.schedule if each.settings else None
            is_broken = True
            try:
                if each.error:
                    raise each.error
                if not schedule:
                    notice(f"warning: {each.config} is not served, as it has no [schedule]; {_ADD_SCHEDULE}")
                    continue
                next_time(schedule, datetime.now(UTC))
                is_broken = False
                locks.enter_context(_project_lock(each.config))
                schedules[each.config] = schedule
            except InputError as error:
                notice(f"error: {each.config} is not served: {error}")
                if is_broken:
                    send_failure_alert(each.config, error.message, Observer())
        if not schedules:
            raise InputError(f"no monitor in {folder} can be served")
        _serve(schedules, notice, labelled=True)


def _serve(schedules: Mapping[Path, Schedule], notice: Notice, *, labelled: bool = False) -> None:
    """If `labelled`, each line of a run starts with its config's path."""
    zones = {each.timezone for each in schedules.values()}
    zone = ZoneInfo(zones.pop() if len(zones) == 1 else "UTC")

    def log(label: str = "") -> Notice:
        return lambda message: notice(f"{datetime.now(zone):%Y-%m-%d %H:%M:%S}  {label}{message}")

    with _until_signal():
        _wait_for_server(log())
        with prefect_api(notice, full=True) as access, get_client(sync_client=True) as client:
            served: list[_Served] = []
            try:
                notice(f"Prefect's UI is at {without_password(get_current_settings().ui_url or '')}")
                for config, schedule in schedules.items():
                    deployment = Deployment.register(client, config.absolute(), schedule)
                    served.append(_Served(config.absolute(), deployment, log(f"{config}: " * labelled)))
                    first = f"{next_time(schedule, datetime.now(UTC)):%Y-%m-%d %H:%M:%S} {schedule.timezone}"
                    ending = "; Ctrl-C stops" if len(served) == len(schedules) else ""
                    notice(f"serving ivflow/{project_name(config)}; the next run is at {first}{ending}")
                _serve_until_interrupted(served, bool(access), log())
            except httpx.HTTPError as error:  # the loop handles its own
                message = f"the Prefect server did not take the deployment: {cause(error)}"
                raise IvflowError(message) from error
            finally:
                for each in served:
                    if not _leave(each.deployment, notice):
                        break
    notice("stopped")


def _serve_until_interrupted(monitors: Sequence[_Served], own_server: bool, log: Notice) -> None:
    answering = True
    try:
        while True:
            for each in monitors:
                if (run := each.run) and run.has_ended():
                    each.run = None
                    run.finish()
            try:
                _follow_server(monitors)
                if not answering:
                    log("the Prefect server answers again")
                answering = True
            except _API_FAULTS as error:
                if own_server and isinstance(error, httpx.ConnectError):
                    hint = "start `ivflow serve` again"
                    raise IvflowError("the local Prefect server has ended", hint) from None
                if answering:
                    log(f"waiting for the Prefect server: {cause(error)}")
                answering = False
            time.sleep(POLL_SECONDS)
    finally:
        running = [each.run for each in monitors if each.run]
        for run in running:
            run.interrupt()
        for run in running:
            run.stop()


def _follow_server(monitors: Sequence[_Served]) -> None:
    """Stop the runs that were cancelled, and start those that are due."""
    with client_retries(0):
        for each in monitors:
            if (run := each.run) and run.is_cancelled():
                each.run = None
                run.cancel()
            if not each.run and not each.all_closed:
                each.deployment.close_abandoned()
                each.all_closed = True
        idle = {each.deployment.id: each for each in monitors if not each.run}
        due = with_runs_due([each.deployment for each in idle.values()])
    recent = sum(time.monotonic() - each.run.began < _LONG_RUN for each in monitors if each.run)
    most = min(max(memory_and_cores()[1], 2), 4)
    for each in (idle[identifier] for identifier in due[: max(most - recent, 0)]):
        each.all_closed = False
        with client_retries(0):  # not around the start of a run, which would inherit the setting
            flow_run_id = each.deployment.claim_next()
        if flow_run_id:
            each.run = ScheduledRun(each.config, each.deployment.client, flow_run_id, each.log)


def client_retries(most: int) -> AbstractContextManager[object]:
    """Limit the retries of Prefect's client, which by default spends a minute on a server that is down."""
    return temporary_settings({PREFECT_CLIENT_MAX_RETRIES: most})


def _wait_for_server(log: Notice) -> None:
    """Wait while the configured server is down. A wrong address, or a refusal, is left to `prefect_api`."""
    url, is_told = get_current_settings().api.url, False
    while url:
        with client_retries(0), get_client(sync_client=True) as client:
            failure = client.api_healthcheck()
        is_down = isinstance(failure, httpx.NetworkError | httpx.TimeoutException | httpx.RemoteProtocolError)
        if not (is_down or (isinstance(failure, httpx.HTTPStatusError) and failure.response.is_server_error)):
            return
        assert failure
        if not is_told:
            log(f"waiting for the Prefect server at {without_password(url)}: {cause(failure)}")
        is_told = True
        time.sleep(POLL_SECONDS)


def _leave(deployment: Deployment, notice: Notice) -> bool:
    """Pause the deployment and close its open runs. Returns whether the server is still worth asking."""
    steps = {"pause the deployment": deployment.pause, "close its open runs": deployment.close_abandoned}
    with client_retries(2):  # a few seconds: enough to outlast the 503 of a server whose database is busy
        for what, step in steps.items():
            try:
                step()
            except _API_FAULTS as error:
                notice(f"could not {what} on the Prefect server: {cause(error)}")
                return not isinstance(error, httpx.TransportError)
    return True


@contextmanager
def _until_signal() -> Iterator[None]:
    def interrupt(number: int, frame: object) -> None:
        for each in _SIGNALS:  # a second signal must not interrupt the clean-up, which has a time limit
            signal.signal(each, signal.SIG_IGN)
        raise KeyboardInterrupt

    with ExitStack() as stack, suppress(KeyboardInterrupt):
        for each in _SIGNALS:
            stack.callback(signal.signal, each, signal.signal(each, interrupt))
        yield


def _project_lock(config: Path) -> AbstractContextManager[object]:
    try:
        return FileLock(get_current_settings().home / "ivflow" / f"{project_name(config)}.lock").acquire(0)
    except Timeout:
        raise InputError(f"another `ivflow serve` is running {config}", "stop that one first") from None

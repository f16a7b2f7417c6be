"""`ivflow serve`: carries out the runs that Prefect's scheduler makes, one at a time.

Prefect's own runner needs a concurrency slot on the server to keep runs apart, and a killed run holds
that slot for minutes. A single loop needs no slot. Each run has its own process, so that its memory is
freed afterwards and a crash does not end the schedule.
"""

import signal
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from uuid import UUID
from zoneinfo import ZoneInfo

import httpx
from filelock import FileLock, Timeout
from prefect.client.orchestration import get_client
from prefect.exceptions import ObjectNotFound
from prefect.settings import PREFECT_CLIENT_MAX_RETRIES, get_current_settings, temporary_settings

from _ivflow.config.loading import load_settings
from _ivflow.errors import InputError, IvflowError
from _ivflow.flows.alerting.failures import send_failure_alert
from _ivflow.flows.observer import Observer
from _ivflow.flows.pipeline import cause
from _ivflow.flows.processes import last_line, start_module, stop
from _ivflow.flows.project import project_name
from _ivflow.flows.serve.deployment import Deployment, next_time
from _ivflow.flows.server import prefect_api, without_password

Notice = Callable[[str], None]

_POLL_SECONDS = 1.0
_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_API_FAULTS = (httpx.HTTPError, ObjectNotFound)


def serve_schedule(config: Path, notice: Notice) -> None:
    """Run `config` on its schedule until SIGINT or SIGTERM."""
    schedule = load_settings(config).schedule
    if schedule is None:
        raise InputError(f"{config} has no [schedule]", 'add one, with cron = "0 6 * * *" or interval = "1h"')
    next_time(schedule, datetime.now(UTC))  # refuses a bad schedule before a server starts
    config = config.absolute()

    def log(message: str) -> None:
        notice(f"{datetime.now(ZoneInfo(schedule.timezone)):%Y-%m-%d %H:%M:%S}  {message}")

    with (
        _until_signal(),
        _project_lock(config),
        prefect_api(notice, full=True) as own_server,
        get_client(sync_client=True) as client,
    ):
        try:
            deployment = Deployment.register(client, config, schedule)
        except httpx.HTTPError as error:
            raise IvflowError(f"the Prefect server did not take the deployment: {cause(error)}") from error
        try:
            notice(f"Prefect's UI is at {without_password(get_current_settings().ui_url or '')}")
            first = f"{next_time(schedule, datetime.now(UTC)):%Y-%m-%d %H:%M:%S} {schedule.timezone}"
            notice(f"serving ivflow/{project_name(config)}; the next run is at {first}; Ctrl-C stops")
            _serve(config, deployment, own_server, log)
        finally:
            _leave(deployment, notice)
    notice("stopped")


def _leave(deployment: Deployment, notice: Notice) -> None:
    """Pause the deployment and close its open runs."""
    steps = {"pause the deployment": deployment.pause, "close its open runs": deployment.close_abandoned}
    with _client_retries(2):  # a few seconds: enough to outlast the 503 of a server whose database is busy
        for what, step in steps.items():
            try:
                step()
            except _API_FAULTS as error:
                notice(f"could not {what} on the Prefect server: {cause(error)}")
                return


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


@contextmanager
def _project_lock(config: Path) -> Iterator[None]:
    try:
        lock = FileLock(get_current_settings().home / "ivflow" / f"{project_name(config)}.lock").acquire(0)
    except Timeout:
        raise InputError(f"another `ivflow serve` is running {config}", "stop that one first") from None
    with lock:
        yield


def _client_retries(most: int) -> AbstractContextManager[object]:
    """Limit the retries of Prefect's client, which by default spends a minute on a server that is down."""
    return temporary_settings({PREFECT_CLIENT_MAX_RETRIES: most})


def _serve(config: Path, deployment: Deployment, own_server: bool, log: Notice) -> None:
    all_closed = False  # whether we know that no earlier flow run is left open
    answering = True
    while True:
        try:
            with _client_retries(0):
                if not all_closed:
                    deployment.close_abandoned()
                flow_run_id = deployment.claim_next()
            if not answering:
                log("the Prefect server answers again")
            all_closed, answering = flow_run_id is None, True
            if flow_run_id:
                _carry_out(config, deployment, flow_run_id, log)
                continue
        except _API_FAULTS as error:
            if own_server and isinstance(error, httpx.ConnectError):
                raise IvflowError(
                    "the local Prefect server has ended", "start `ivflow serve` again"
                ) from None
            if answering:
                log(f"waiting for the Prefect server: {cause(error)}")
            all_closed = answering = False
        time.sleep(_POLL_SECONDS)


def _carry_out(config: Path, deployment: Deployment, flow_run_id: UUID, log: Notice) -> None:
    cancelled = False
    with tempfile.TemporaryFile("w+", errors="replace") as errors:
        process = start_module(
            "serve.run_process",
            str(flow_run_id),
            variables={"PYTHONIOENCODING": "utf-8:replace"},
            stdout=subprocess.PIPE,
            stderr=errors,
        )
        relay = threading.Thread(target=_relay, args=(process, log), daemon=True)
        try:
            relay.start()
            while not cancelled and not _has_ended(process):
                with suppress(httpx.HTTPError), _client_retries(0):
                    cancelled = deployment.is_cancelled(flow_run_id)
        except KeyboardInterrupt:
            log("stopping the run; the next one goes on from its last finished stage")
            raise
        finally:
            stop(process)
        relay.join()
        if cancelled:
            log("run cancelled")
            with suppress(ObjectNotFound):
                deployment.confirm_cancelled(flow_run_id)
        elif process.returncode:
            killer = process.returncode < 0 and f"its process got {signal.Signals(-process.returncode).name}"
            log(f"run crashed: {(why := killer or last_line(errors) or 'its process was stopped')}")
            send_failure_alert(config, why, Observer())


def _has_ended(process: subprocess.Popen[str]) -> bool:
    with suppress(subprocess.TimeoutExpired):
        process.wait(_POLL_SECONDS)
    return process.returncode is not None


def _relay(process: subprocess.Popen[str], log: Notice) -> None:
    assert process.stdout
    with process.stdout as lines:
        for line in lines:
            log(line.rstrip())

"""Gives a flow a Prefect API: the configured one, or else a server of our own on loopback."""

import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import IO

import httpx
from filelock import FileLock
from prefect.client.orchestration import get_client
from prefect.events.worker import EventsWorker
from prefect.logging.handlers import APILogWorker
from prefect.settings import PREFECT_API_URL, get_current_settings, temporary_settings

from _ivflow.errors import IvflowError, TransientError

# Prefect's own temporary server gets 20 s, which its first start on a small machine can exceed.
_START_TIMEOUT = 180.0
_STOP_TIMEOUT = 10.0


@contextmanager
def prefect_api(notice: Callable[[str], None]) -> Iterator[bool]:
    """Yields whether the server is our own, and so about to stop."""
    settings = get_current_settings()
    if settings.api.url:
        with get_client(sync_client=True) as client:
            if failure := client.api_healthcheck():
                public = httpx.URL(settings.api.url).copy_with(userinfo=b"")
                raise TransientError(
                    f"cannot reach the Prefect API at {public}: {failure}",
                    "start that server, unset PREFECT_API_URL, or run with --direct",
                )
        yield False
        return
    notice("starting a temporary Prefect server (--direct runs without one)")
    with _local_server() as address, temporary_settings({PREFECT_API_URL: f"{address}/api"}):
        try:
            yield True
        finally:
            drain()


def drain() -> None:
    """Send the logs and events that Prefect's background threads still hold."""
    APILogWorker.drain_all(timeout=_STOP_TIMEOUT, at_exit=False)
    EventsWorker.drain_all(timeout=_STOP_TIMEOUT, at_exit=False)


@contextmanager
def _local_server() -> Iterator[str]:
    settings = get_current_settings()
    settings.home.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        log = stack.enter_context(tempfile.TemporaryFile("w+"))
        # Bound here and handed over, so that no other program can take the port in between.
        with socket.create_server(("127.0.0.1", 0)) as listener:
            address = f"http://127.0.0.1:{listener.getsockname()[1]}"
            environment = {
                "PREFECT_SERVER_UI_ENABLED": "false",
                "PREFECT_SERVER_SERVICES_EVENT_PERSISTER_BATCH_SIZE": "1",
            }
            # Two servers that start together would both migrate Prefect's database.
            starting = stack.enter_context(FileLock(settings.home / "ivflow-server.lock"))
            process = subprocess.Popen(
                # -P keeps the user's own modules, in the current folder, off the import path.
                [
                    sys.executable,
                    "-P",
                    "-m",
                    "_ivflow.flows.server_process",
                    str(listener.fileno()),
                    "temporary",
                ],
                env=os.environ | settings.to_environment_variables(exclude_unset=True) | environment,
                pass_fds=[listener.fileno()],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                start_new_session=True,  # Ctrl-C is for us: the server has to outlast the last event
            )
        stack.callback(_stop, process)
        _wait_until_up(address, process, log)
        starting.release()
        yield address


def _wait_until_up(address: str, process: subprocess.Popen[bytes], log: IO[str]) -> None:
    deadline = time.monotonic() + _START_TIMEOUT
    while process.poll() is None and time.monotonic() < deadline:
        try:
            if httpx.get(f"{address}/api/health", timeout=5, trust_env=False).is_success:
                return
        except httpx.TransportError:
            pass
        time.sleep(0.1)
    log.seek(0)
    cause = log.read().strip().rpartition("\n")[2] or f"no answer in {_START_TIMEOUT:g} s"
    raise IvflowError(f"the Prefect server did not start: {cause}", "`ivflow run --direct` needs no server")


def _stop(process: subprocess.Popen[bytes]) -> None:
    assert process.stdin
    process.stdin.close()
    try:
        process.wait(_STOP_TIMEOUT)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()

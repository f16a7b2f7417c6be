"""Gives a flow a Prefect API: the configured one, or else a server of our own on loopback."""

import logging
import os
import re
import secrets
import socket
import sqlite3
import subprocess
import tempfile
import time
from base64 import b64encode
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Any

import httpx
import prefect
from filelock import FileLock
from prefect.context import FlowRunContext
from prefect.settings import (
    PREFECT_API_AUTH_STRING,
    PREFECT_API_URL,
    PREFECT_SERVER_API_AUTH_STRING,
    get_current_settings,
    temporary_settings,
)

from _ivflow.errors import IvflowError, TransientError
from _ivflow.flows.environment import environment
from _ivflow.flows.processes import last_line, start_module, stop

OLDEST_SERVER = "3.6.14"
_START_TIMEOUT = 180.0  # the first start creates the database, which is slow on a small machine

_TEMPORARY = {
    # A run uses no blocks, and to register them the server would import every integration.
    "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "false",
    "PREFECT_SERVER_MEMOIZE_BLOCK_AUTO_REGISTRATION": "false",
}


Access = tuple[str, str]
"""The URL of a server of our own, and its password."""


@contextmanager
def prefect_api(
    notice: Callable[[str], None], *, full: bool = False, preload: Sequence[str] = ()
) -> Iterator[Access | None]:
    """Yields the access to the server if that is our own, and so stops on exit.

    A `full` one has a scheduler and a UI. `preload` names modules to import while it starts.
    """
    if FlowRunContext.get():  # the caller's flow already has an API
        yield None
    elif url := get_current_settings().api.url:
        with prefect.get_client(sync_client=True) as client:
            if failure := client.api_healthcheck():
                cause = f"cannot reach the Prefect API at {without_password(url)}: {failure}"
                or_direct = "" if full else ", or run with --direct"
                raise TransientError(cause, f"start that server, or unset PREFECT_API_URL{or_direct}")
        yield None
    else:
        kind = "local Prefect server" if full else "temporary Prefect server (--direct runs without one)"
        notice(f"starting a {kind}")
        with _own_server(full, preload, notice) as access:
            yield access


@contextmanager
def joining(url: str, password: str) -> Iterator[None]:
    """Point Prefect's settings at a server of our own, which this process or another one holds."""
    ours: dict[Any, str] = {PREFECT_API_URL: url, PREFECT_API_AUTH_STRING: password}
    hosts = os.environ.get("no_proxy") or os.environ.get("NO_PROXY")
    if hosts != "*":  # Prefect's client would send even loopback traffic to HTTP_PROXY
        hosts = f"{hosts},127.0.0.1" if hosts else "127.0.0.1"
    with environment({"no_proxy": hosts, "NO_PROXY": hosts}), temporary_settings(ours):
        yield


def warn_of_old_server(warn: Callable[[str], None]) -> None:
    settings = get_current_settings()
    if not settings.api.url or settings.api.url.startswith(settings.cloud.api_url):
        return
    with suppress(httpx.HTTPError, ValueError), prefect.get_client(sync_client=True) as client:
        if _release(found := client.api_version()) < _release(OLDEST_SERVER):
            warn(
                f"the Prefect server has version {found}, and will lose this run's tasks and events;"
                f" upgrade it to {OLDEST_SERVER} or later"
            )


def without_password(url: str) -> str:
    return str(httpx.URL(url).copy_with(userinfo=b""))


def _release(text: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", text)[:3]]


@contextmanager
def _own_server(full: bool, preload: Sequence[str], notice: Callable[[str], None]) -> Iterator[Access]:
    """Run `prefect server start`, and point Prefect's settings at it."""
    settings = get_current_settings()
    folder = settings.home.absolute() / "ivflow"
    folder.mkdir(parents=True, exist_ok=True)
    folder.chmod(0o700)  # the server's database lists outliers
    password = f"ivflow:{secrets.token_urlsafe()}"  # any user of this machine can reach loopback
    if full:
        password = PREFECT_SERVER_API_AUTH_STRING.value() or _kept(password, folder / "password", notice)
    name = f"ivflow-{secrets.token_hex()}"
    with ExitStack() as stack:
        log = stack.enter_context(tempfile.TemporaryFile("w+", errors="replace"))
        with FileLock(folder / "starting.lock"):  # two servers must not migrate the database at once
            port = _free_port(settings.server.api.port if full else 0)
            address = f"http://127.0.0.1:{port}"
            stack.enter_context(joining(f"{address}/api", password))
            stack.enter_context(temporary_settings({PREFECT_SERVER_API_AUTH_STRING: password}))
            command = ["server", "start", "--host", "127.0.0.1", "--port", str(port)]
            command += ["--ui"] if full else ["--no-ui", "--no-scheduler", "--no-late-runs"]
            variables = _server_settings(folder, address, name) | ({} if full else _TEMPORARY)
            process = start_module("processes", *command, variables=variables, stdout=log, stderr=log)
            stack.callback(stop, process)
            for module in preload:
                import_module(module)
            if not _comes_up(process, address, name, password):
                cause = last_line(log) or f"no answer in {_START_TIMEOUT:g} s"
                hint = "`ivflow run --direct` needs no server"
                raise IvflowError(f"the Prefect server did not start: {cause}", hint)
        stack.callback(flush_logs)
        yield f"{address}/api", password


def _kept(password: str, path: Path, notice: Callable[[str], None]) -> str:
    """The UI asks for the password, so it stays the same from one start to the next."""
    with FileLock(path.with_suffix(".lock")):
        path.touch(0o600)
        if not path.read_text().strip():
            path.write_text(password)
    notice(f"its password is in {path}")
    return path.read_text().strip()


def _server_settings(folder: Path, address: str, name: str) -> dict[str, str]:
    database = f"sqlite+aiosqlite:///{own_database(folder, version('prefect'))}"
    return {
        "PREFECT_SERVER_DATABASE_CONNECTION_URL": database,
        "PREFECT_API_DATABASE_CONNECTION_URL": database,  # the same setting's older name
        "PREFECT_SERVER_DATABASE_MIGRATE_ON_START": "true",
        "PREFECT_SERVER_MEMO_STORE_PATH": str(folder / "memo_store.toml"),
        "PREFECT_SERVER_DOCKET_NAME": name,  # names its work queue, and `_comes_up` knows the server by it
        "PREFECT_CLI_PROMPT": "false",  # it would offer to change the user's profile
        # By default any web page that the user has open could start runs.
        "PREFECT_SERVER_API_CORS_ALLOWED_ORIGINS": address,
        "PREFECT_SERVER_SERVICES_EVENT_PERSISTER_BATCH_SIZE": "1",
        "PREFECT_SERVER_UI_API_URL": "/api",  # right for any port, and through a tunnel
        # By default Prefect unpacks its UI among the installed packages, which may be read-only.
        "PREFECT_SERVER_UI_STATIC_DIRECTORY": str(folder / "ui"),
    }


def own_database(folder: Path, prefect_version: str) -> Path:
    """Our servers' database. Each version of Prefect has one, since it cannot open a later version's.

    A new one starts as a copy of the latest earlier one, so that an upgrade keeps history and automations.
    """
    path = folder / f"prefect-{prefect_version}.db"
    earlier = [each for each in folder.glob("prefect-*.db") if _release(each.name) < _release(path.name)]
    if earlier and not path.exists():
        latest, copy = max(earlier, key=lambda each: _release(each.name)), folder / "copy"
        with closing(sqlite3.connect(latest)) as source, closing(sqlite3.connect(copy)) as target:
            source.backup(target)
        copy.replace(path)
    return path


def _free_port(preferred: int) -> int:
    try:
        with socket.create_server(("127.0.0.1", preferred)) as probe:
            return int(probe.getsockname()[1])
    except OSError:
        if not preferred:
            raise
        return _free_port(0)


def _comes_up(process: subprocess.Popen[str], address: str, name: str, password: str) -> bool:
    """Wait for the server that has `name` in its settings. Another program may have taken the port first."""
    # Not httpx's `auth`, which would add a colon to a password that has none.
    headers = {"Authorization": f"Basic {b64encode(password.encode()).decode()}"}
    deadline = time.monotonic() + _START_TIMEOUT
    with httpx.Client(headers=headers, timeout=30, trust_env=False) as client:
        while process.poll() is None and time.monotonic() < deadline:
            with suppress(httpx.TransportError):
                if name in client.get(f"{address}/api/admin/settings").text:
                    return True
            time.sleep(0.1)
    return False


def flush_logs() -> None:
    """Send the log lines that Prefect still holds."""
    # In another thread: under a running event loop, as in a notebook, Prefect would not wait for them.
    with ThreadPoolExecutor(1) as thread:
        for handler in logging.getLogger("prefect.flow_runs").handlers:
            thread.submit(handler.flush).result()

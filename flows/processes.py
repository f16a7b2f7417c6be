"""Starts and stops the processes of a Prefect server and of a scheduled run.

As a program, this is the `prefect` command, but stops when the process that started it ends.
"""

import gc
import os
import runpy
import signal
import subprocess
import sys
import threading
import time
from typing import IO, Any

STOP_TIMEOUT = 10.0


def start_module(
    name: str, *arguments: str, variables: dict[str, str], **options: Any
) -> subprocess.Popen[str]:
    """Start a module of `flows` with our Prefect settings. The module must call `stop_with_parent`."""
    from prefect.settings import get_current_settings  # slow, so not before a child watches its parent

    return subprocess.Popen(
        # -P keeps the user's own modules, in the current folder, off the import path.
        [sys.executable, "-P", "-m", f"_ivflow.flows.{name}", *arguments],
        env=os.environ | get_current_settings().to_environment_variables(exclude_unset=True) | variables,
        stdin=subprocess.PIPE,
        encoding="utf-8",
        errors="replace",
        start_new_session=True,  # Ctrl-C reaches only us, so that we can stop a run before its server
        **options,
    )


def stop(process: subprocess.Popen[str]) -> None:
    assert process.stdin
    process.stdin.close()
    try:
        process.wait(STOP_TIMEOUT)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()


def stop_with_parent() -> None:
    """Send this process SIGTERM when its parent calls `stop` or dies, and end it if that is not enough."""

    def watch() -> None:
        os.read(0, 1)  # returns when the parent's end of the pipe closes
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(STOP_TIMEOUT)
        os._exit(1)  # our store and Prefect's database both survive this

    threading.Thread(target=watch, daemon=True).start()


def cause_of_death(status: int) -> str | None:
    """The signal that ended a process with this exit status, in words."""
    return f"its process got {signal.Signals(-status).name}" if status < 0 else None


def last_line(log: IO[str]) -> str:
    log.seek(0)
    return log.read().strip().rpartition("\n")[2]


if __name__ == "__main__":
    stop_with_parent()
    gc.set_threshold(100_000)  # imports make many objects and little garbage
    runpy.run_module("prefect", run_name="__main__")

"""`ivflow run --all`: hands a folder's monitors to a few worker processes, and replaces one that dies.

A worker is `python -m ivflow._cli.run_all DESCRIPTOR`, and runs one monitor after another, so that they share
its imports. Over that connection it gets a `Job`, or None to end, and answers with the exit status and the
summary, or with an error. In between it may ask for the Prefect server.
"""

import gc
import io
import os
import signal
import subprocess
import sys
from collections import deque
from collections.abc import Sequence
from contextlib import ExitStack, redirect_stdout, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from importlib import import_module
from multiprocessing.connection import Connection, Pipe, wait
from pathlib import Path

from _ivflow.config.monitors import list_monitors
from _ivflow.errors import IvflowError, counted, described, of_the_system, plain_interrupts
from _ivflow.flows.alerting.failures import send_failure_alert
from _ivflow.flows.launch import SharedServer
from _ivflow.flows.observer import Observer
from _ivflow.flows.processes import STOP_TIMEOUT, cause_of_death, stop, stop_with_parent
from _ivflow.limits import memory_and_cores
from ivflow._cli.running import FOUND, Job, Progress, run_one
from ivflow._cli.terminal import note, print_error, print_traceback, say

_MOST_WORKERS = 4  # by default; each run may take much of the memory
_NEEDS_SERVER = "server"


def run_all(folder: Path, job: Job, workers: int | None) -> int:
    """Returns the lowest exit status, other than 0, that any of the monitors would have had by itself."""
    monitors, batch = list_monitors(folder, note, job.request.overrides), _Batch(job)
    for each in monitors:
        if each.error:
            batch.fail(each.config, each.error)
    workers = workers or min(memory_and_cores()[1], _MOST_WORKERS)
    batch.run([each.config for each in monitors if not each.error], workers)
    failed = [str(each.config) for each in monitors if batch.statuses[each.config] not in (0, FOUND)]
    tally = f"{len(monitors) - len(failed):,} of {counted(len(monitors), 'monitor')} finished"
    say(f"{tally}; failed: {', '.join(failed)}" if failed else f"{tally}.")
    return min(filter(None, batch.statuses.values()), default=0)


class _Worker:
    def __init__(self) -> None:
        self.connection, theirs = Pipe()
        with theirs:
            self.process = subprocess.Popen(
                # -P keeps the user's own modules, in the current folder, off the import path.
                [sys.executable, "-P", "-m", __name__, str(theirs.fileno())],
                stdin=subprocess.PIPE,
                pass_fds=[theirs.fileno()],
                env=os.environ | {"PYTHONIOENCODING": f"{sys.stderr.encoding or 'utf-8'}:backslashreplace"},
                text=True,
            )

    def send(self, message: object) -> None:
        with suppress(ConnectionError):  # it has died, which the next read shows
            self.connection.send(message)

    def close(self) -> None:
        stop(self.process)
        self.connection.close()


@dataclass
class _Batch:
    job: Job
    statuses: dict[Path, int] = field(default_factory=dict)
    _server: ExitStack = field(default_factory=ExitStack)

    def fail(self, config: Path, error: IvflowError, *, is_told: bool = False) -> None:
        print_error(error, config)
        self.statuses[config] = error.exit_status
        if self.job.request.is_alerting and not is_told:
            send_failure_alert(config, error.message, Progress(str(config)))

    def run(self, configs: Sequence[Path], most_at_once: int) -> None:
        waiting, idle = deque(configs), list[_Worker]()
        busy: dict[object, tuple[_Worker, Path]] = {}
        with self._server, ExitStack() as workers:
            while waiting or busy:
                while waiting and len(busy) < most_at_once:
                    if not idle:
                        idle.append(_Worker())
                        workers.callback(idle[0].close)
                    each, config = idle.pop(), waiting.popleft()
                    each.send(replace(self.job, request=replace(self.job.request, config=config)))
                    busy[each.connection] = each, config
                for connection in wait([each.connection for each, _ in busy.values()]):
                    each, config = busy[connection]
                    is_alive = self._hear(each, config)
                    if config in self.statuses:
                        del busy[connection]
                        idle += [each] * is_alive
            for each in idle:
                each.send(None)
            for each in idle:  # while they send Prefect their last log lines
                with suppress(subprocess.TimeoutExpired):
                    each.process.wait(STOP_TIMEOUT)

    def _hear(self, sender: _Worker, config: Path) -> bool:
        """Act on a worker's message. Returns whether the worker is still there."""
        try:
            message = sender.connection.recv()
        except (EOFError, ConnectionError):
            status = sender.process.wait()
            cause = cause_of_death(status) or f"its process ended with status {status}"
            self.fail(config, IvflowError(cause))
            return False
        if message == _NEEDS_SERVER:
            sender.send(self._server_access)
        elif isinstance(message, IvflowError):
            self.fail(config, message, is_told=True)
        else:
            self.statuses[config], summary = message
            say(f"== {config}\n{summary}")
        return True

    @cached_property
    def _server_access(self) -> tuple[str, str] | IvflowError | None:
        """What a worker needs to reach our own server, which starts now; None for a configured one."""
        from _ivflow.flows.server import prefect_api  # late, since Prefect is slow to load

        try:
            return self._server.enter_context(prefect_api(note))
        except IvflowError as error:
            return error


class _ParentsServer(SharedServer):
    """The parent holds the server, so that it serves all workers and outlasts a crash."""

    def __init__(self, parent: Connection) -> None:
        super().__init__()
        self._parent = parent

    def start(self, observer: Observer) -> bool:
        if self.is_temporary is None:
            self._parent.send(_NEEDS_SERVER)
            import_module("_ivflow.flows.pipeline")  # during the seconds that the server takes to start
            from _ivflow.flows.server import flush_logs, joining

            if isinstance(access := self._parent.recv(), IvflowError):
                raise access
            if access:
                self.enter_context(joining(*access))
                self.callback(flush_logs)
            self.is_temporary = bool(access)
        return self.is_temporary


def _outcome(job: Job, server: SharedServer) -> tuple[int, str] | IvflowError:
    try:
        with plain_interrupts(), redirect_stdout(io.StringIO()) as summary:
            return run_one(job, str(job.request.config), server), summary.getvalue()
    except IvflowError as error:
        return error
    except OSError as error:
        return of_the_system(error)
    except Exception as error:
        return IvflowError(described(error))


def _work(descriptor: str) -> None:
    gc.set_threshold(100_000)  # imports make many objects and little garbage
    signal.signal(signal.SIGINT, lambda number, frame: None)  # the parent gets Ctrl-C too, and stops us
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(1))
    sys.excepthook = print_traceback
    stop_with_parent()
    with Connection(int(descriptor)) as parent, _ParentsServer(parent) as server:
        while job := parent.recv():
            parent.send(_outcome(job, server))
    gc.freeze()  # spares a last collection at exit


if __name__ == "__main__":
    with suppress(KeyboardInterrupt, ConnectionError, EOFError):
        _work(*sys.argv[1:])

"""`ivflow run --all`: hands a folder's monitors to a few worker processes, and replaces one that dies."""

import os
import subprocess
import sys
from collections import deque
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from multiprocessing.connection import Pipe, wait
from pathlib import Path

from _ivflow.config.monitors import list_monitors
from _ivflow.errors import IvflowError, counted
from _ivflow.flows.alerting.failures import send_failure_alert
from _ivflow.flows.processes import STOP_TIMEOUT, cause_of_death, stop
from _ivflow.limits import memory_and_cores
from ivflow._cli import worker
from ivflow._cli.progress import Progress
from ivflow._cli.running import FOUND, Job
from ivflow._cli.terminal import note, print_error, say

_MOST_WORKERS = 4  # by default; each run may take much of the memory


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
                [sys.executable, "-P", "-m", worker.__name__, str(theirs.fileno())],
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
    _access: dict[str, str] | IvflowError | None = None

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
            self.fail(
                config, IvflowError(cause_of_death(status) or f"its process ended with status {status}")
            )
            return False
        if message == worker.NEEDS_SERVER:
            sender.send(self._server_access())
        elif isinstance(message, IvflowError):
            self.fail(config, message, is_told=True)
        else:
            self.statuses[config], summary = message
            say(f"== {config}\n{summary}")
        return True

    def _server_access(self) -> dict[str, str] | IvflowError:
        """What a worker needs to reach our own server, which starts now; nothing for a configured one."""
        from _ivflow.flows.server import own_access, prefect_api  # late, since Prefect is slow to load

        if self._access is None:
            try:
                self._access = own_access() if self._server.enter_context(prefect_api(note)) else {}
            except IvflowError as error:
                self._access = error
        return self._access

"""`ivflow run`, for one monitor or for a folder of them.

A folder's monitors run in turn in one worker process, so that they share its imports and its Prefect server.
If a monitor takes that process down, a new one goes on with the next. The worker is started as

python -m ivflow._cli.running REPORT_DESCRIPTOR JOB_AS_JSON CONFIG...
"""

import gc
import os
import signal
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from pydantic import BaseModel

from _ivflow.config.monitors import list_monitors
from _ivflow.errors import IvflowError, counted, described, of_the_system, plain_interrupts
from _ivflow.flows.alerting.failures import send_failure_alert
from _ivflow.flows.launch import SharedServer, launch
from _ivflow.flows.processes import cause_of_death, stop, stop_with_parent
from _ivflow.flows.request import Request
from ivflow._cli.progress import Progress
from ivflow._cli.summary import print_summary
from ivflow._cli.terminal import note, print_error, print_traceback, say

_FOUND = 3  # the exit status for --fail-on


class Job(BaseModel, frozen=True):
    """The flags of `ivflow run`."""

    request: Request
    direct: bool
    fail_on: list[str]


def run_one(job: Job, progress: Progress, server: SharedServer | None = None) -> int:
    """Returns the exit status, unless the run fails."""
    settings, done = launch(job.request, direct=job.direct, observer=progress, server=server)
    counts = print_summary(settings, done) | {"warnings": progress.warnings}
    return _FOUND if any(counts[condition] for condition in job.fail_on) else 0


def run_all(folder: Path, job: Job) -> int:
    """Returns the lowest exit status, other than 0, that any of the monitors would have had by itself."""
    monitors = list_monitors(folder, note, job.request.overrides)
    statuses: dict[Path, int] = {}

    def fail(config: Path, error: IvflowError) -> None:
        _print_failure(config, error)
        statuses[config] = error.exit_status
        if job.request.is_alerting:
            send_failure_alert(config, error.message, Progress())

    for each in monitors:
        if each.error:
            fail(each.config, each.error)
    while waiting := [each.config for each in monitors if each.config not in statuses]:
        for config, ending in _in_worker(job, waiting):
            if isinstance(ending, IvflowError):
                fail(config, ending)
            else:
                statuses[config] = ending
    failed = [str(each.config) for each in monitors if statuses[each.config] not in (0, _FOUND)]
    tally = f"{len(monitors) - len(failed):,} of {counted(len(monitors), 'monitor')} finished"
    say(f"{tally}; failed: {', '.join(failed)}" if failed else f"{tally}.")
    return min(filter(None, statuses.values()), default=0)


def _print_failure(config: Path, error: IvflowError) -> None:
    is_named = str(config) in error.message
    print_error(error if is_named else IvflowError(f"{config}: {error.message}", error.hint))


def _in_worker(job: Job, configs: Sequence[Path]) -> Iterator[tuple[Path, int | IvflowError]]:
    """Each monitor's exit status, up to one that ends the worker. That one gets an error."""
    reading, writing = os.pipe()
    # -P keeps the user's own modules, in the current folder, off the import path.
    command = [sys.executable, "-P", "-u", "-m", __name__, str(writing), job.model_dump_json()]
    with os.fdopen(reading) as reports:
        with os.fdopen(writing):
            worker = subprocess.Popen(
                [*command, *map(str, configs)],
                stdin=subprocess.PIPE,
                pass_fds=[writing],
                env=os.environ | {"PYTHONIOENCODING": f"{sys.stdout.encoding or 'utf-8'}:backslashreplace"},
                text=True,
            )
        try:
            for config in configs:
                if not (status := reports.readline()):
                    why = cause_of_death(worker.wait()) or f"its process ended with status {worker.wait()}"
                    yield config, IvflowError(why)
                    return
                yield config, int(status)
            worker.wait()  # while it stops its server
        finally:
            stop(worker)


def _work(descriptor: str, flags: str, *configs: str) -> None:
    gc.set_threshold(100_000)  # imports make many objects and little garbage
    signal.signal(signal.SIGINT, lambda number, frame: None)  # the parent gets Ctrl-C too, and stops us
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(1))
    sys.excepthook = print_traceback
    stop_with_parent()
    job = Job.model_validate_json(flags)
    with SharedServer() as server, os.fdopen(int(descriptor), "w") as reports:
        for config in map(Path, configs):
            say(f"== {config}")
            own = job.model_copy(update={"request": replace(job.request, config=config)})
            try:
                with plain_interrupts():
                    status = run_one(own, Progress(lists_stages=False), server)
            except Exception as error:
                ours = of_the_system(error) if isinstance(error, OSError) else error
                failure = ours if isinstance(ours, IvflowError) else IvflowError(described(error))
                _print_failure(config, failure)
                status = failure.exit_status
            say("")
            print(status, file=reports, flush=True)
    gc.freeze()  # spares a last collection at exit


if __name__ == "__main__":
    with suppress(KeyboardInterrupt, BrokenPipeError):
        _work(*sys.argv[1:])

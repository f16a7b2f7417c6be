"""One scheduled run, in a process of its own. `serve` copies what it prints, and it ends if `serve` does.

python -m _ivflow.flows.serve.scheduled_run FLOW_RUN_ID
"""

import signal
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from subprocess import PIPE
from uuid import UUID

from prefect.client.orchestration import SyncPrefectClient
from prefect.exceptions import ObjectNotFound
from prefect.states import Cancelled

from _ivflow.errors import IvflowError
from _ivflow.flows.alerting.failures import send_failure_alert
from _ivflow.flows.graph import Stage
from _ivflow.flows.observer import Observer, cause, outcome
from _ivflow.flows.pipeline import run_scheduled
from _ivflow.flows.processes import cause_of_death, last_line, start_module, stop, stop_with_parent
from _ivflow.tasks.store.model import StageRun, StageStatus


class ScheduledRun:
    """The process, as `serve` sees it."""

    def __init__(
        self, config: Path, client: SyncPrefectClient, run: UUID, log: Callable[[str], None]
    ) -> None:
        self.began = time.monotonic()
        self._config, self._client, self._id, self._log = config, client, run, log
        self._errors = tempfile.TemporaryFile("w+", errors="replace")  # noqa: SIM115 - `stop` closes it
        variables, streams = {"PYTHONIOENCODING": "utf-8:replace"}, {"stdout": PIPE, "stderr": self._errors}
        self._process = start_module("serve.scheduled_run", str(run), variables=variables, **streams)
        self._relay = threading.Thread(target=self._copy_output, daemon=True)
        self._relay.start()

    def has_ended(self) -> bool:
        return self._process.poll() is not None

    def is_cancelled(self) -> bool:
        try:
            state = self._client.read_flow_run(self._id).state
        except ObjectNotFound:
            return True
        return bool(state and (state.is_cancelling() or state.is_cancelled()))

    def finish(self) -> None:
        """Once it has ended. A run that failed has sent its own alert, and one that crashed has not."""
        last_words = self.stop()
        if status := self._process.returncode:
            why = cause_of_death(status) or last_words or "its process was stopped"
            self._log(f"run crashed: {why}")
            send_failure_alert(self._config, why, Observer())

    def cancel(self) -> None:
        self.stop()
        self._log("run cancelled")
        with suppress(ObjectNotFound):
            self._client.set_flow_run_state(self._id, Cancelled(), force=True)

    def interrupt(self) -> None:
        """Ask the run to stop, without waiting for it."""
        assert self._process.stdin
        self._log("stopping the run; the next one goes on from its last finished stage")
        self._process.stdin.close()

    def stop(self) -> str:
        """Returns the last line of its standard error."""
        stop(self._process)
        self._relay.join(1)
        with self._errors:
            return last_line(self._errors)

    def _copy_output(self) -> None:
        assert self._process.stdout
        with self._process.stdout as lines:
            for line in lines:
                self._log(line.rstrip())


class _Printer(Observer):
    prints = True

    def notice(self, message: str) -> None:
        print(message, flush=True)

    def warn(self, message: str) -> None:
        self.notice(f"warning: {message}")

    def finished(self, stage: Stage, result: StageRun, warnings: Sequence[str]) -> None:
        if result.status is StageStatus.RAN:  # a reused stage would print the same lines in every run
            self.notice(outcome(stage, result))
            for warning in warnings:
                self.warn(warning)


def main(flow_run_id: str) -> None:
    # SIGTERM raises SystemExit, so that the store and Prefect both record the run.
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(1))
    stop_with_parent()
    printer = _Printer()
    try:
        ending = run_scheduled(UUID(flow_run_id), printer)
    except Exception as error:
        hint = error.hint if isinstance(error, IvflowError) else ""
        ending = "; ".join(filter(None, [f"run failed: {cause(error)}", hint]))
    printer.notice(ending)


if __name__ == "__main__":
    main(*sys.argv[1:])

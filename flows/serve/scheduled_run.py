"""Starts and watches the process of one scheduled run."""

import subprocess
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from uuid import UUID

from prefect.exceptions import ObjectNotFound

from _ivflow.flows.alerting.failures import send_failure_alert
from _ivflow.flows.observer import Observer
from _ivflow.flows.processes import cause_of_death, last_line, start_module, stop
from _ivflow.flows.serve.deployment import Deployment


class ScheduledRun:
    def __init__(
        self, config: Path, deployment: Deployment, flow_run_id: UUID, log: Callable[[str], None]
    ) -> None:
        self.began = time.monotonic()
        self._config, self._deployment, self._id, self._log = config, deployment, flow_run_id, log
        self._errors = tempfile.TemporaryFile("w+", errors="replace")  # noqa: SIM115 - `stop` closes it
        self._process = start_module(
            "serve.run_process",
            str(flow_run_id),
            variables={"PYTHONIOENCODING": "utf-8:replace"},
            stdout=subprocess.PIPE,
            stderr=self._errors,
        )
        self._relay = threading.Thread(target=self._copy_output, daemon=True)
        self._relay.start()

    def has_ended(self) -> bool:
        return self._process.poll() is not None

    def is_cancelled(self) -> bool:
        return self._deployment.is_cancelled(self._id)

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
            self._deployment.confirm_cancelled(self._id)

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

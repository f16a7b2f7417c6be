"""One scheduled run. `serve` copies what it prints to its own log, and it ends if `serve` does.

python -m _ivflow.flows.serve.run_process FLOW_RUN_ID
"""

import signal
import sys
from collections.abc import Sequence
from uuid import UUID

from _ivflow.errors import IvflowError
from _ivflow.flows.execution import outcome
from _ivflow.flows.graph import Stage
from _ivflow.flows.observer import Observer
from _ivflow.flows.pipeline import cause, run_scheduled
from _ivflow.flows.processes import stop_with_parent
from _ivflow.tasks.store.model import StageRun, StageStatus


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

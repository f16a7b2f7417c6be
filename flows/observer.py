"""How a run reports its progress."""

import logging
from collections.abc import Sequence

from _ivflow.errors import counted, described
from _ivflow.flows.graph import Stage
from _ivflow.tasks.store.model import StageRun, StageStatus


class Observer:
    """Receives a run's progress. This base class passes messages to Python's logging, and ignores stages."""

    prints = False
    """Whether it prints messages to the terminal itself, rather than logging them."""

    def notice(self, message: str) -> None:
        logging.getLogger("ivflow").info(message)

    def warn(self, message: str) -> None:
        logging.getLogger("ivflow").warning(f"warning: {message}")

    def started(self, stage: Stage) -> None:
        pass

    def advanced(self, what: str, done: int, total: int) -> None:
        """The running stage is busy with `what`, and has finished `done` of `total` pieces."""

    def finished(self, stage: Stage, result: StageRun, warnings: Sequence[str]) -> None:
        pass


def outcome(stage: Stage, result: StageRun) -> str:
    """How a stage ended, as a line for a log."""
    rows = "" if result.rows_out is None else f": {counted(result.rows_out, stage.rows)}"
    seconds = f" in {result.seconds:.1f} s" if result.status is StageStatus.RAN else ""
    return f"{stage.name} {result.status}{rows}{seconds}"


def cause(error: Exception) -> str:
    """An error in one line."""
    return described(error).partition("\n")[0]

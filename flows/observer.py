"""The interface through which a run reports its progress."""

import logging
from collections.abc import Sequence

from _ivflow.flows.graph import Stage
from _ivflow.tasks.store.model import StageRun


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

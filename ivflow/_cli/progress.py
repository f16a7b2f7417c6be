"""A line on standard error for each stage."""

from collections.abc import Sequence

from rich.status import Status
from rich.text import Text

from _ivflow.errors import counted
from _ivflow.flows.execution import Observer
from _ivflow.flows.graph import Stage
from _ivflow.tasks.store.model import StageRun, StageStatus
from ivflow._cli.terminal import console, note

_STYLES = {StageStatus.RAN: "green", StageStatus.FAILED: "red"}


class Progress(Observer):
    def __init__(self) -> None:
        self._console = console(stderr=True)
        self._status = Status("", console=self._console)

    def notice(self, message: str) -> None:
        note(message)

    def started(self, stage: Stage) -> None:
        if self._console.is_terminal:
            self._status.update(Text(stage.name))
            self._status.start()

    def finished(self, stage: Stage, result: StageRun, warnings: Sequence[str]) -> None:
        self._status.stop()
        rows = "" if result.rows_out is None else counted(result.rows_out, stage.rows)
        seconds = f"{result.seconds:7.1f} s" if result.status is StageStatus.RAN else ""
        status = (f"{result.status:<8}", _STYLES.get(result.status, "dim"))
        self._console.print(Text.assemble(f"  {stage.name:<10}", status, f"{rows:>20}{seconds}".rstrip()))
        for warning in warnings:
            note(warning, "warning: ", "yellow")

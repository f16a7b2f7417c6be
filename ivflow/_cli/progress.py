"""A line on standard error for each stage."""

import time
from collections.abc import Sequence

from rich.status import Status
from rich.text import Text

from _ivflow.errors import counted
from _ivflow.flows.graph import Stage
from _ivflow.flows.observer import Observer
from _ivflow.tasks.store.model import StageRun, StageStatus
from ivflow._cli.terminal import console, note, visible, warn

_SECONDS_BETWEEN_LINES = 10  # in a log, where a line cannot be rewritten
_STYLES = {StageStatus.RAN: "green", StageStatus.FAILED: "red"}


class Progress(Observer):
    prints = True

    def __init__(self, monitor: str = "") -> None:
        """One of several monitors prints only its messages, each after its name."""
        self._prefix = f"{monitor}: " if monitor else ""
        self._console = console(stderr=True)
        self._status = Status("", console=self._console)
        self.warnings = 0
        self._stage, self._step_began, self._last_line = "", 0.0, 0.0

    def notice(self, message: str) -> None:
        note(self._prefix + message)

    def warn(self, message: str) -> None:
        self.warnings += 1
        warn(self._prefix + message)

    def started(self, stage: Stage) -> None:
        self._stage, self._last_line = stage.name, time.monotonic()
        if self._console.is_terminal and not self._prefix:
            self._status.update(Text(stage.name))
            self._status.start()

    def advanced(self, what: str, done: int, total: int) -> None:
        now = time.monotonic()
        if not done:
            self._step_began = now
        line = f"{self._stage}: {what}" + (f" {done:,}/{total:,}" if total > 1 else "")
        if 0 < done < total and (spent := now - self._step_began) > 1:
            left = spent * (total - done) / done
            line += f", about {left / 60:.0f} min left" if left > 100 else f", about {left:.0f} s left"
        if self._console.is_terminal:
            self._status.update(Text(visible(line)))
        elif 0 < done < total and now - self._last_line >= _SECONDS_BETWEEN_LINES:
            self._last_line = now
            note(f"{self._prefix or '  '}{line}")

    def finished(self, stage: Stage, result: StageRun, warnings: Sequence[str]) -> None:
        self._status.stop()
        rows = "" if result.rows_out is None else counted(result.rows_out, stage.rows)
        seconds = f"{result.seconds:7.1f} s" if result.status is StageStatus.RAN else ""
        status = (f"{result.status:<8}", _STYLES.get(result.status, "dim"))
        if not self._prefix and result.status is not StageStatus.SKIPPED:
            self._console.print(Text.assemble(f"  {stage.name:<10}", status, f"{rows:>20}{seconds}".rstrip()))
        for warning in warnings:
            self.warn(warning)

"""`ivflow run`, for one monitor: a line on standard error for each stage, and then a summary."""

import time
from collections.abc import Sequence
from dataclasses import dataclass

from rich.status import Status
from rich.text import Text

from _ivflow import duck
from _ivflow.config.settings import Settings
from _ivflow.errors import counted
from _ivflow.flows.alerting.message import config_flag
from _ivflow.flows.graph import STAGES, Stage
from _ivflow.flows.launch import SharedServer, launch
from _ivflow.flows.observer import Observer
from _ivflow.flows.request import Request
from _ivflow.tasks.store.model import Run, RunStatus, StageRun, StageStatus
from _ivflow.tasks.store.reader import open_reader
from _ivflow.tasks.wording.findings import Findings, read_findings
from _ivflow.tasks.wording.story import amount
from ivflow._cli.monitoring import open_and_muted, print_incidents, read_incidents
from ivflow._cli.terminal import console, note, print_table, say, visible, warn

_SECONDS_BETWEEN_LINES = 10  # in a log, where a line cannot be rewritten
_STYLES = {StageStatus.RAN: "green", StageStatus.FAILED: "red"}
FOUND = 3  # the exit status for --fail-on
_MOST_SHOWN = 20


class Progress(Observer):
    prints = True

    def __init__(self, monitor: str) -> None:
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


@dataclass(frozen=True)
class Job:
    """The flags of `ivflow run`."""

    request: Request
    direct: bool
    fail_on: Sequence[str]


def run_one(job: Job, monitor: str = "", server: SharedServer | None = None) -> int:
    """Returns the exit status, unless the run fails. `monitor` names it among several."""
    progress = Progress(monitor)
    settings, done = launch(job.request, direct=job.direct, observer=progress, server=server)
    counts = _print_summary(settings, done) | {"warnings": progress.warnings}
    return FOUND if any(counts[condition] for condition in job.fail_on) else 0


def _print_summary(settings: Settings, run: Run) -> dict[str, int]:
    """The open incidents if it monitors buckets, else the outliers. Returns the counts for `--fail-on`."""
    with open_reader(settings.database_path) as connection:
        found = read_findings(connection, run.run_id, _MOST_SHOWN)
        raised = f"FROM _store.alerts WHERE raised_in = {run.run_id}"
        alerts = duck.scalar(connection, f"SELECT count(*) {raised} AND kind <> 'resolved'")
        ends = duck.scalar(connection, f"SELECT count(*) {raised} AND kind = 'resolved'")
        condition = f"ended IS NULL OR incident_id IN (SELECT incident_id {raised})"
        incidents = read_incidents(connection, run.run_id, condition)
    outliers = found.extreme + found.mild
    if run.status is RunStatus.PARTIAL:
        taken = {each.stage for each in run.stages}
        left = [each.name for each in STAGES if each.name not in taken and each.keys(settings) is not None]
        say(f"Run {run.run_id} is partial: it left out {', '.join(left)}. Only the `history` views show it.")
    if run.status is RunStatus.TRIAL:
        say(f"Run {run.run_id} is a trial, as it has --set. Only `history`, `diff` and `--run` show it.")
    monitored = any(each.stage == "monitor" and each.status is StageStatus.RAN for each in run.stages)
    if monitored and settings.source.time:
        news = counted(alerts, "new alert") + (f" and {ends:,} resolved" if ends else "")
        still_open, muted = open_and_muted(incidents)
        state = f"{counted(still_open, 'incident')} open{muted}" if still_open or muted else "nothing is open"
        in_all = f"{counted(outliers, 'outlier')} among {counted(found.units, 'unit')}"
        say(f"Run {run.run_id}: {state}; {news}. In all, {in_all}.")
        if incidents:
            print_incidents(incidents, settings)
        if outliers or alerts:
            flag = config_flag(settings.own_file)
            say(f"more: ivflow incidents{flag}, ivflow alerts{flag}")
    elif found.units:
        _print_outliers(run, found, outliers)
    return {"outliers": outliers, "new-outliers": found.new, "extreme": found.extreme, "alerts": alerts}


def _print_outliers(run: Run, found: Findings, outliers: int) -> None:
    units = counted(found.units, "unit")
    if not outliers:
        say(f"Run {run.run_id}: no outliers among {units}.")
        return
    kinds = f"{found.extreme:,} extreme, {found.mild:,} mild" + (f"; {found.new:,} new" if found.new else "")
    say(f"Run {run.run_id}: {counted(outliers, 'outlier')} among {units} ({kinds}).")
    rows = [
        (each.unit, each.verdict, amount(each.distance2), each.main_variables, each.change)
        for each in found.first
    ]
    header = ("unit", "verdict", "distance²", "main variables", "change")
    shown = len(header) if found.new < outliers and any(each.change for each in found.first) else -1
    print_table(header[:shown], [row[:shown] for row in rows], right=["distance²"])
    if outliers > len(rows):
        say(f'and {outliers - len(rows):,} more: ivflow sql "from outliers"')

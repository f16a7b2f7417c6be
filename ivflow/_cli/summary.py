"""The summary after a run: the open incidents if it monitors buckets, and otherwise the outliers."""

from _ivflow import duck
from _ivflow.config.settings import Settings
from _ivflow.errors import counted
from _ivflow.flows.alerting.message import config_flag
from _ivflow.flows.graph import STAGES
from _ivflow.tasks.store.model import Run, RunStatus, StageStatus
from _ivflow.tasks.store.reader import open_reader
from _ivflow.tasks.wording.findings import Findings, read_findings
from _ivflow.tasks.wording.story import amount
from ivflow._cli.monitoring import print_incidents, read_incidents
from ivflow._cli.terminal import print_table, say

_MOST_SHOWN = 20


def print_summary(settings: Settings, run: Run) -> dict[str, int]:
    """Returns the count for each condition of `--fail-on`."""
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
    counts = {"outliers": outliers, "new-outliers": found.new, "extreme": found.extreme, "alerts": alerts}
    monitored = any(each.stage == "monitor" and each.status is StageStatus.RAN for each in run.stages)
    if monitored and settings.source.time:
        news = counted(counts["alerts"], "new alert") + (f" and {ends:,} resolved" if ends else "")
        still_open = sum(each.status == "open" for each in incidents)
        state = f"{counted(still_open, 'incident')} open" if still_open else "nothing is open"
        if muted := sum(each.status == "muted" and not each.ended for each in incidents):
            state = f"{counted(still_open, 'incident')} open, {muted:,} muted"
        say(
            f"Run {run.run_id}: {state}; {news}. In all, {counted(outliers, 'outlier')} among"
            f" {counted(found.units, 'unit')}."
        )
        if incidents:
            print_incidents(incidents, settings)
        if outliers or counts["alerts"]:
            flag = config_flag(settings.own_file)
            say(f"more: ivflow incidents{flag}, ivflow alerts{flag}")
    elif found.units:
        _print_outliers(run, found)
    return counts


def _print_outliers(run: Run, found: Findings) -> None:
    outliers = found.extreme + found.mild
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

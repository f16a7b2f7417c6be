"""`ivflow report --all`: each monitor's report, and an index of them."""

import os
from dataclasses import replace
from pathlib import Path, PurePath

from _ivflow.config.monitors import Monitor, list_monitors
from _ivflow.errors import InputError, IvflowError, counted
from _ivflow.tasks.report import write_page, write_report
from _ivflow.tasks.report.index import Outcome, render_index, report_name
from ivflow._cli.status import status_of
from ivflow._cli.terminal import note, print_error, say


def report_all(folder: Path, output: Path) -> int:
    """Returns the lowest exit status, other than 0, that any of the monitors would have had by itself."""
    if output.exists() and not output.is_dir():
        raise InputError(f"{output} is not a folder", "with --all, -o names the folder for the reports")
    outcomes: dict[PurePath, Outcome] = {}
    for monitor in (monitors := list_monitors(folder, note)):
        config = monitor.config.relative_to(folder)
        to_index = "../" * (len(config.parts) - 1) + "index.html"
        outcome = outcomes[config] = _write(monitor, output / report_name(config), to_index)
        if isinstance(outcome, IvflowError):
            print_error(outcome, monitor.config)
    databases = [each.settings.database_path for each in monitors if each.settings]
    write_page(index := output / "index.html", render_index(outcomes), databases)
    statuses = [each.exit_status for each in outcomes.values() if isinstance(each, IvflowError)]
    written = f"{len(outcomes) - len(statuses):,} of {counted(len(outcomes), 'monitor')}"
    say(f"wrote {os.path.relpath(index)}, and the reports of {written}")
    return min(statuses, default=0)


def _write(monitor: Monitor, target: Path, index: str) -> Outcome:
    if monitor.error:
        return monitor.error
    assert monitor.settings
    try:
        summary = write_report(monitor.settings, target, index=index)
        if not summary.problems and (problem := status_of(monitor).problem):  # such as a run that was killed
            return replace(summary, title="The last run failed", problems=[problem])
        return summary
    except IvflowError as error:
        return error
    except Exception as error:  # whatever is wrong with one monitor, the others get their reports
        return IvflowError(f"its report failed: {type(error).__name__}: {error}")

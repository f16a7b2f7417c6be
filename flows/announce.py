"""What a run tells Prefect about its outliers: an artifact, and an event if some are new."""

from dataclasses import asdict
from uuid import UUID

from prefect.artifacts import create_markdown_artifact
from prefect.events import emit_event

from _ivflow.errors import counted
from _ivflow.tasks.store.model import Run, RunStatus
from _ivflow.tasks.wording.findings import Findings

NEW_OUTLIERS = "ivflow.outliers.new"
MOST_LISTED = 100
_LONGEST_TEXT = 200
_OUTCOMES = {RunStatus.PARTIAL: "is partial", RunStatus.TRIAL: "is a trial"}


def headline(run: Run, found: Findings | None) -> str:
    text = f"run {run.run_id} {_OUTCOMES.get(run.status, run.status)}"
    if not found or not found.units:
        return text
    outliers = counted(found.extreme + found.mild, "outlier")
    return f"{text}: {outliers} among {counted(found.units, 'unit')}, {found.new:,} new"


def _one_line(text: str) -> str:
    line = "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)
    return line if len(line) <= _LONGEST_TEXT else line[: _LONGEST_TEXT - 1] + "…"


def _markdown(run: Run, found: Findings) -> str:
    """The table is an indented code block, so that Markdown and HTML in units' names are not rendered."""
    rows = [("unit", "verdict", "distance²", "change", "main variables")] + [
        (
            _one_line(each.unit),
            each.verdict,
            f"{each.distance2:9,.1f}",
            each.change or "",
            _one_line(each.main_variables),
        )
        for each in found.first
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = "\n".join("    " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    parts = [f"{headline(run, found).capitalize()}.", *([table] if found.first else [])]
    if more := found.extreme + found.mild - len(found.first):
        parts.append(f"The view `history.outliers` has {more:,} more.")
    return "\n\n".join(parts)


def publish_artifact(project: str, run: Run, found: Findings) -> None:
    if found.units:
        create_markdown_artifact(_markdown(run, found), key=f"outliers-{project}")


def emit_new_outliers(project: str, run: Run, found: Findings) -> UUID | None:
    """A partial run emits nothing, since the next full run will report the same outliers as new."""
    if not found.new or run.status is not RunStatus.SUCCEEDED:
        return None
    outliers = [
        asdict(each) | {"unit": _one_line(each.unit), "main_variables": _one_line(each.main_variables)}
        for each in found.first_new
    ]
    event = emit_event(
        NEW_OUTLIERS,
        resource={"prefect.resource.id": f"ivflow.project.{project}", "prefect.resource.name": project},
        payload={"run_id": run.run_id, "new": found.new, "outliers": outliers},
    )
    return event.id if event else None

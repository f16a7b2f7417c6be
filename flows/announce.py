"""What Prefect is told of a project: its name, an artifact of its outliers, and an event if some are new."""

import hashlib
import os
import re
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from uuid import UUID

from prefect.artifacts import create_markdown_artifact
from prefect.events import emit_event

from _ivflow.errors import counted, plain_interrupts
from _ivflow.flows.observer import cause
from _ivflow.tasks.store.model import Run, RunStatus
from _ivflow.tasks.store.reader import open_reader
from _ivflow.tasks.wording.findings import Findings, read_findings

NEW_OUTLIERS = "ivflow.outliers.new"
_MOST_LISTED = 100
_LONGEST_TEXT = 200
_OUTCOMES = {RunStatus.PARTIAL: "is partial", RunStatus.TRIAL: "is a trial"}


def project_name(config: Path) -> str:
    """The name of the config's folder, then a hash that tells projects in folders of one name apart.

    It has only the characters that Prefect allows in an artifact's key.
    """
    folder = config.absolute().parent.resolve()
    digest = hashlib.sha256(os.fsencode(f"{socket.gethostname()}:{folder / config.name}")).hexdigest()
    return "-".join([*re.findall("[a-z0-9]+", folder.name.lower()), digest[:8]])


def announce(config: Path, database: Path, run: Run, warn: Callable[[str], None]) -> tuple[str, UUID | None]:
    """Returns the run's outcome in one line, and the event's id if there is one."""
    project, found, event = project_name(config), None, None

    @contextmanager
    def attempt(what: str) -> Iterator[None]:
        try:
            with plain_interrupts():
                yield
        except Exception as error:
            warn(f"run {run.run_id} is stored, but Prefect did not get its {what}: {cause(error)}")

    with attempt("outliers"):
        with open_reader(database) as connection:
            found = read_findings(connection, run.run_id, _MOST_LISTED)
        with attempt("event"):
            event = _emit_new_outliers(project, run, found)
        with attempt("artifact"):
            if found.units:
                create_markdown_artifact(_markdown(run, found), key=f"outliers-{project}")
    return _headline(run, found), event


def _headline(run: Run, found: Findings | None) -> str:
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
    rows = [("unit", "verdict", "distance²", "change", "main variables")]
    for each in found.first:
        unit, variables = _one_line(each.unit), _one_line(each.main_variables)
        rows.append((unit, each.verdict, f"{each.distance2:9,.1f}", each.change or "", variables))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = "\n".join("    " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    parts = [f"{_headline(run, found).capitalize()}.", *([table] if found.first else [])]
    if more := found.extreme + found.mild - len(found.first):
        parts.append(f"The view `history.outliers` has {more:,} more.")
    return "\n\n".join(parts)


def _emit_new_outliers(project: str, run: Run, found: Findings) -> UUID | None:
    """A partial run emits nothing, since the next full run will report the same outliers as new."""
    if not found.new or run.status is not RunStatus.SUCCEEDED:
        return None
    outliers = [
        asdict(each) | {"unit": _one_line(each.unit), "main_variables": _one_line(each.main_variables)}
        for each in found.first_new
    ]
    resource = {"prefect.resource.id": f"ivflow.project.{project}", "prefect.resource.name": project}
    payload = {"run_id": run.run_id, "new": found.new, "outliers": outliers}
    event = emit_event(NEW_OUTLIERS, resource=resource, payload=payload)
    return event.id if event else None

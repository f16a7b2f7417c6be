"""How a run went: its stages, what they removed, its warnings and settings."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from typing import Any

import duckdb

from _ivflow import duck
from _ivflow.errors import counted
from _ivflow.schemas.notes import SourceNotes
from _ivflow.tasks.report.files import resource
from _ivflow.tasks.report.markup import Html, joined, table, tag
from _ivflow.tasks.store.model import Output
from _ivflow.tasks.store.reader import are_intact, warn_of_damage

_MOST_ROWS = 50
_LONGEST_TEXT = 2000
_RECORD_STAGES = ("ingest", "dedupe", "assign")


class Account:
    """What the store says of a run, and the connection through which the rest of it is read."""

    started_at: datetime
    status: str
    version: str
    from_run: int | None
    previous_run: int | None
    """The successful run that `changes` compares with, if it is still kept."""
    later_failure: str | None
    """A sentence, if the latest run is a later one that failed."""
    latest_end: datetime
    """Of any run but a trial."""

    def __init__(self, connection: duck.Connection, run_id: int) -> None:
        run, others, changes, stages, warnings, dropped, rejects = resource("account.sql").split(";\n")
        self.connection, self.run_id = connection, run_id
        ((self.started_at, self.status, self.version, self.from_run, config),) = self.rows(run)
        self.config: dict[str, Any] = json.loads(config)
        ((self.previous_run, none_pruned, self.later_failure, self.latest_end),) = self.rows(others)
        self.is_first: bool = self.previous_run is None and none_pruned
        self.changes: dict[str, list[str]] = dict(self.rows(changes))  # of each kind, farthest first
        self.stages = self.rows(stages)
        self.outputs = {name: Output.model_validate_json(text) for name, _, text, _ in self.stages if text}
        self.warnings: list[tuple[str, str]] = self.rows(warnings)

        queries = {"dropped": dropped, "rejects": rejects}
        intact = [name for name in queries if are_intact(connection, name)]
        self.counts: dict[str, list[Any]] = {}  # the rows of those queries
        for name in intact:
            with suppress(duckdb.IOException, duckdb.PermissionException):  # missing ones count as pruned
                self.counts[name] = self.rows(queries[name])
        if len(intact) < len(queries):
            warning = warn_of_damage("the counts of dropped records and rejects are left out")
            self.warnings.append(("report", warning))
        gone = ("pruned", "parquet") if len(self.counts) < len(queries) else ("pruned",)
        self.is_pruned = any(records_in in gone for *_, records_in in self.stages)

    def rows(self, query: str, run_id: int | None = None) -> list[Any]:
        """In the query, `$run` stands for `run_id`, or else for this run."""
        return self.connection.execute(query, {"run": run_id or self.run_id}).fetchall()

    @property
    def timezone(self) -> str | None:
        """That of the buckets, if the config or the source's offsets say it."""
        clock = ingest.noted(SourceNotes).clock if (ingest := self.outputs.get("ingest")) else None
        return self.config["source"].get("timezone") or next(iter(clock.zones if clock else ()), None)


def stages_section(account: Account) -> Html:
    rows = [[name, status, *_counts(name, account.outputs.get(name))] for name, status, *_ in account.stages]
    parts = [table(["Stage", "Status", "Left after it", "Dropped"], rows, numbers={2, 3})]
    for view, title, heads in (
        ("dropped", "Why records were dropped", ["Stage", "Reason", "Records"]),
        ("rejects", "What could not be read", ["Column", "Reason", "Count", "The first"]),
    ):
        if counts := account.counts.get(view):
            rows = [[where, reason, f"{count:,}", *rest] for where, reason, count, *rest in counts]
            parts += [tag("h3", title), _first_rows(heads, rows, view)]
    if account.is_pruned:
        text = "This run's records are no longer kept, so only their numbers are known."
        if (ingest := account.outputs.get("ingest")) and (count := ingest.tables.get("rejects")):
            text += f" Cells or lines that could not be read: {count:,}."
        parts.append(tag("p", text, class_="notice"))
    return joined(parts)


def _counts(stage: str, output: Output | None) -> tuple[str, str]:
    """What was left after the stage, and what it dropped."""
    if not output:
        return "", ""
    if stage not in _RECORD_STAGES:
        return counted(output.rows_out, "unit"), ""
    return counted(output.rows_out, "record"), f"{output.tables.get('dropped', 0):,}"


def warnings_section(rows: Sequence[tuple[str, str]]) -> Html:
    return _first_rows(["Stage", "Warning"], rows, "warnings") if rows else tag("p", "None.")


def _first_rows(heads: Sequence[str], rows: Sequence[Sequence[str]], view: str) -> Html:
    shown = table(heads, ([cut_off(text) for text in row] for row in rows[:_MOST_ROWS]), numbers={2})
    if len(rows) <= _MOST_ROWS:
        return shown
    more = f"{len(rows) - _MOST_ROWS:,} more are left out; see the SQL view history.{view}."
    return joined([shown, tag("p", more, class_="quiet")])


def settings_section(account: Account) -> Html:
    rows = [(tag("code", key), tag("code", cut_off(value))) for key, value in flattened(account.config)]
    return tag("details", tag("summary", "Show the settings of this run"), table(["Key", "Value"], rows))


def flattened(section: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in section.items():
        if isinstance(value, dict):
            yield from flattened(value, f"{prefix}{key}.")
        elif value not in (None, []):
            yield prefix + key, value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def cut_off(text: str, longest: int = _LONGEST_TEXT) -> str:
    return text if len(text) <= longest else text[:longest] + "…"

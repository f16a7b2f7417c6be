"""How a run went: its stages, what they removed, its warnings, settings and changes."""

import json
import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import duckdb

from _ivflow import duck
from _ivflow.schemas.notes import SourceNotes
from _ivflow.tasks.report.files import resource
from _ivflow.tasks.store.model import Output
from _ivflow.tasks.store.reader import are_intact, warn_of_damage


@dataclass(frozen=True)
class Stage:
    name: str
    status: str
    output: Output | None
    pruned: bool


@dataclass(frozen=True)
class Account:
    run_id: int
    started_at: datetime
    status: str
    version: str
    from_run: int | None
    config: dict[str, Any]
    is_first: bool
    previous_run: int | None
    """The successful run that `changes` compares with, if it is still kept."""
    later_failure: str | None
    """A sentence, if the latest run is a later one that failed."""
    latest_end: datetime
    """Of any run but a trial."""
    changes: dict[str, list[str]]
    """The units with each kind of change, farthest first."""
    stages: list[Stage]
    dropped: list[tuple[str, str, int]]
    """Stage, reason and number of records."""
    rejects: list[tuple[str, str, int, str]]
    """Column, reason, number and the first place."""
    warnings: list[tuple[str, str]]

    @property
    def timezone(self) -> str | None:
        """That of the buckets, if the config or the source's offsets say it."""
        clock = ingest.noted(SourceNotes).clock if (ingest := self.output("ingest")) else None
        return self.config["source"].get("timezone") or next(iter(clock.zones if clock else ()), None)

    def output(self, stage: str) -> Output | None:
        return next((each.output for each in self.stages if each.name == stage), None)


def read_account(connection: duck.Connection, run_id: int) -> Account:
    def rows(query: str) -> list[Any]:
        if not (table := re.search(r"FROM history\.(dropped|rejects)", query)):
            return connection.execute(query, {"run": run_id}).fetchall()
        if are_intact(connection, table[1]):
            with suppress(duckdb.IOException, duckdb.PermissionException):  # missing ones count as pruned
                return connection.execute(query, {"run": run_id}).fetchall()
        else:
            damaged.append(query)
        lost.append(query)
        return []

    lost: list[str] = []
    damaged: list[str] = []
    run, changes, stages, dropped, rejects, warnings = map(rows, resource("account.sql").split(";\n"))
    if damaged:
        warnings.append(("report", warn_of_damage("the counts of dropped records and rejects are left out")))
    started_at, status, version, from_run, config, previous_run, none_pruned, later_failure, latest_end = run[
        0
    ]
    gone = ("pruned", "parquet") if lost else ("pruned",)
    return Account(
        run_id,
        started_at,
        status,
        version,
        from_run,
        json.loads(config),
        is_first=previous_run is None and none_pruned,
        previous_run=previous_run,
        later_failure=later_failure,
        latest_end=latest_end,
        changes=dict(changes),
        stages=[
            Stage(name, state, Output.model_validate_json(manifest) if manifest else None, place in gone)
            for name, state, manifest, place in stages
        ],
        dropped=dropped,
        rejects=rejects,
        warnings=warnings,
    )

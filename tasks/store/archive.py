"""The archive: the rows of settled units that no run works out any more.

A run's outputs hold the units of its `baseline.history`. When a unit drops out of them, its rows are copied
from the run before to the schema `_archive`, with that run's model, and the views go on showing them. The
tables there are those of `_store`, and their `output_id` stands for that run. Retention never touches them.
"""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any

from pydantic import TypeAdapter

from _ivflow import duck
from _ivflow.schemas.notes import AggregateNotes
from _ivflow.tasks.store.catalog import Catalog
from _ivflow.tasks.store.folder import Folder
from _ivflow.tasks.store.model import Output

OF_UNITS = (
    *("units", "intervals", "baseline", "distances", "verdicts", "stability"),
    *("shapley", "cells", "neighbours", "explanations", "segments", "segment_summaries"),
)
OF_THE_MODEL = ("variables", "latent", "latent_cross", "barycenter", "covariance", "cutoffs", "precisions")
IF_SHOWN = "WHERE NOT thin OR unit IN (SELECT unit FROM _archive.explanations)"
_OUTPUTS = TypeAdapter(dict[str, Output])


@dataclass(frozen=True)
class ScoringRun:
    """A run that some stored units have their rows from."""

    run_id: int = 0
    """In the archive, its `output_id` there."""
    config: Mapping[str, Any] = field(default_factory=dict)
    outputs: Mapping[str, Output] = field(default_factory=dict)

    @property
    def notes(self) -> AggregateNotes | None:
        return self.outputs["aggregate"].noted(AggregateNotes) if "aggregate" in self.outputs else None

    @property
    def recipe(self) -> str | None:
        """None unless it had settled buckets."""
        return self.notes.recipe if self.notes else None


@dataclass(frozen=True)
class Base:
    """What a run with settled buckets builds on."""

    run: ScoringRun
    """The latest successful run. It has no outputs if there is none."""
    recipe: str
    """A hash of all settings that this run's intervals depend on."""
    rereads: bool
    """Whether settled buckets are worked out again, as far as the source still has their records."""

    def since(self) -> datetime | None:
        """The earliest time whose records are needed, or None for all."""
        notes = self.run.notes
        return notes.since if notes and not self.rereads else None


def latest_run(catalog: Catalog, before: int | None = None) -> ScoringRun:
    """The latest successful one."""
    found = catalog.rows(
        "SELECT run_id, config FROM _store.runs WHERE status = 'succeeded'"
        " AND run_id < coalesce(?, run_id + 1) ORDER BY run_id DESC LIMIT 1",
        before,
    )
    return next(
        (ScoringRun(run, json.loads(text), catalog.outputs_of(run)) for run, text in found), ScoringRun()
    )


def exists(connection: duck.Connection | None) -> bool:
    """It is made when it is first needed, so that other databases have plain views."""
    query = "SELECT 1 FROM duckdb_schemas() WHERE database_name = 'ivflow' AND schema_name = '_archive'"
    return bool(connection and duck.scalar(connection, query))


def archived_runs(connection: duck.Connection, run_id: int | None = None) -> list[ScoringRun]:
    """All of them, or the one with that id."""
    query = "SELECT output_id, config, outputs FROM _archive.runs WHERE output_id = coalesce(?, output_id)"
    rows = connection.execute(query, [run_id]).fetchall() if exists(connection) else []
    return [ScoringRun(run, json.loads(config), _OUTPUTS.validate_json(text)) for run, config, text in rows]


def by_run(table: str, has_archive: bool) -> str:
    """SQL for a table's rows in each run, with `run_id`, and for one of units with the archived rows too."""
    rows = f"FROM _store.run_outputs JOIN _store.{table} USING (output_id)"
    if has_archive and table in OF_UNITS:
        rows += f" UNION ALL BY NAME FROM _archive.shown JOIN _archive.{table} USING (output_id) {IF_SHOWN}"
    return f"({rows})"


def is_of(dataset: str) -> str:
    """A SQL test for the archived rows of one source."""
    return f"output_id IN (SELECT output_id FROM _archive.runs WHERE dataset = {duck.text(dataset)})"


def replaced_units(run_id: int) -> str:
    """SQL for the units whose earlier rows a run does not keep: it has them again, or removed them."""
    outputs = f"(FROM _store.run_outputs WHERE run_id = {run_id})"
    return " UNION ALL ".join(
        f"SELECT unit FROM _store.{table} SEMI JOIN {outputs} USING (output_id)"
        for table in ("units", "removed")
    )


def units_of_periods(folder: Folder, periods: Sequence[Mapping[str, Output]]) -> str:
    """SQL for their own units."""
    parts = [part for each in periods for part in folder.parts(each["aggregate"].fingerprint, "renewed")]
    return f"SELECT unit FROM {duck.parquet(parts)}" if parts else "SELECT '' AS unit WHERE false"


def update(
    connection: duck.Connection,
    folder: Folder,
    run: ScoringRun,
    previous: ScoringRun,
    periods: Sequence[Mapping[str, Output]],
) -> None:
    """Add the run's old `periods`, and the units of `previous` that it has not replaced.

    Archived units that it has replaced are taken out.
    """
    if run.outputs["aggregate"] == previous.outputs.get("aggregate"):
        return
    replaced = (
        f"JOIN ({replaced_units(run.run_id)} UNION ALL {units_of_periods(folder, periods)}) USING (unit)"
    )
    assert run.notes
    own = is_of(run.notes.dataset)
    if (
        run.recipe
        and exists(connection)
        and _choose(connection, f"(FROM _archive.units WHERE {own}) SEMI {replaced}")
    ):
        for table in OF_UNITS:
            connection.execute(f"DELETE FROM _archive.{table} WHERE unit IN (FROM chosen) AND {own}")
        for table in (*OF_THE_MODEL, "runs"):
            connection.execute(
                f"DELETE FROM _archive.{table} WHERE output_id NOT IN (SELECT output_id FROM _archive.units)"
            )
    query = "SELECT stage, output_id FROM _store.run_outputs WHERE run_id = ?"
    ids = dict(connection.execute(query, [previous.run_id]).fetchall())
    had = f"(FROM _store.units WHERE output_id = {ids.get('aggregate', 0)} AND bucket NOT NULL)"
    is_other = previous.notes and previous.notes.dataset != run.notes.dataset
    if _choose(connection, had if is_other else f"{had} ANTI {replaced}"):
        rows = "(SELECT * EXCLUDE (output_id) FROM _store.{} WHERE output_id = {})"
        _add(connection, previous, run.run_id, lambda output, table: rows.format(table, ids[output.stage]))
    for outputs in periods:
        _choose(connection, f"({units_of_periods(folder, [outputs])})")
        _add(
            connection,
            replace(run, outputs=outputs),
            run.run_id,
            lambda output, table: duck.parquet(folder.parts(output.fingerprint, table)),
        )


def _choose(connection: duck.Connection, rows: str) -> bool:
    """Puts the labels of these rows in the table `chosen`, and says if there are any."""
    return bool(duck.scalar(connection, f"CREATE OR REPLACE TEMP TABLE chosen AS SELECT unit FROM {rows}"))


def _add(
    connection: duck.Connection, run: ScoringRun, since: int, rows: Callable[[Output, str], str]
) -> None:
    """Copy the chosen units, which the runs from `since` on will show. `rows` gives the SQL for a table."""
    if not exists(connection):
        connection.execute(
            "CREATE SCHEMA _archive;"
            " CREATE TABLE _archive.runs (output_id INTEGER, since_run INTEGER, dataset VARCHAR,"
            " config JSON, outputs JSON)"
        )
        for table in (*OF_UNITS, *OF_THE_MODEL):
            connection.execute(f"CREATE TABLE _archive.{table} AS FROM _store.{table} LIMIT 0")
    number = duck.scalar(connection, "SELECT coalesce(max(output_id), 0) + 1 FROM _archive.runs")
    connection.execute(
        "INSERT INTO _archive.runs VALUES (?, ?, ?, ?, ?)",
        [
            number,
            since,
            run.notes and run.notes.dataset,
            json.dumps(run.config),
            _OUTPUTS.dump_json(dict(run.outputs)).decode(),
        ],
    )
    for stage, output in run.outputs.items():
        # An output of format 1 does not list its units.
        tables = {*output.tables, *(["units"] if stage == "aggregate" else [])}
        for table in sorted(tables & {*OF_UNITS, *OF_THE_MODEL}):
            among = "WHERE unit IN (FROM chosen)" if table in OF_UNITS else ""
            connection.execute(
                f"INSERT INTO _archive.{table} BY NAME SELECT {number} AS output_id, *"
                f" FROM {rows(output, table)} {among}"
            )

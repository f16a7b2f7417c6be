"""The ledger, which says for each run and unit which outputs hold the unit's rows.

With a time column, a run stores only the units that it works out or scores, and shows the others as the run
that it builds on did. So runs share rows, and a row is removed once no ledger entry leads to it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from _ivflow import duck
from _ivflow.schemas import resource
from _ivflow.schemas.tables import JUDGING_STAGES, LEDGER_TABLES
from _ivflow.tasks.store.catalog import Catalog
from _ivflow.tasks.store.model import Output, Run, RunStatus

if TYPE_CHECKING:
    import polars as pl

OPEN = 2**31 - 1
"""The `until_run` of an entry that still holds."""
STAGES = ("aggregate", *JUDGING_STAGES)
_NO_UNITS = "SELECT '' AS unit, true AS has_changed WHERE false"


def entries(run_id: int) -> str:
    """SQL for a run's entries. Unlike the views, it serves a failed run too."""
    return f"(FROM _store.ledger WHERE from_run <= {run_id} AND {run_id} < until_run)"


def rows_of(table: str, run_id: int) -> str:
    """SQL for a run's rows of a table, each with its unit's `scored_in`."""
    return (
        f"(SELECT t.* EXCLUDE (output_id), scored_in FROM {entries(run_id)} l"
        f" JOIN _store.{table} t ON t.output_id = l.{LEDGER_TABLES[table]}_id AND t.unit = l.unit)"
    )


def read(
    catalog: Catalog, run_id: int, table: str, columns: Sequence[str] = (), units: pl.Series | None = None
) -> pl.DataFrame:
    """A run's rows of a table, or those of some of its `units`, in no particular order."""
    chosen = ", ".join(map(duck.name, columns)) or "* EXCLUDE (scored_in)"
    return catalog.frame(f"SELECT {chosen} FROM {rows_of(table, run_id)}", units)


def judgments(catalog: Catalog, run_id: int, units: pl.Series) -> pl.DataFrame:
    """For the units that have one: `scored_in`, `verdict`, and two fields of `DetectNotes`."""
    notes = (
        "SELECT output_id, (manifest ->> '$.notes.method')::INTEGER AS method,"
        " (manifest ->> '$.notes.is_pooled')::BOOLEAN AS is_pooled FROM _store.outputs WHERE stage = 'detect'"
    )
    rows = (
        f"SELECT l.unit, scored_in, verdict, method, is_pooled FROM {entries(run_id)} l"
        " JOIN _store.verdicts v ON v.output_id = detect_id AND v.unit = l.unit"
        f" JOIN ({notes}) USING (output_id)"
    )
    return catalog.frame(f"FROM ({rows})", units)


def scored_in(catalog: Catalog, explain: Output) -> int | None:
    """The run that gave the judgments with this output, if it is stored."""
    found: int | None = catalog.scalar(
        "SELECT max(scored_in) FROM _store.ledger JOIN _store.outputs ON output_id = explain_id"
        " WHERE fingerprint = ? AND scored_in NOT IN (SELECT run_id FROM _store.runs WHERE status = 'trial')",
        explain.fingerprint,
    )
    return found


def add_run(catalog: Catalog, run: Run, outputs: Mapping[str, Output]) -> None:
    """Enter a run that has just been added with these outputs, and load the rows that the store lacks."""
    aggregate, base = outputs["aggregate"], run.base_run or 0
    renewed = removed = _NO_UNITS
    if "renewed" not in aggregate.tables:  # without a time column, it takes the place of everything before
        if _repeats(catalog, run, outputs):
            return
        units = f"_store.units WHERE output_id = {catalog.id_of(aggregate)}"
        renewed = f"SELECT unit, true AS has_changed FROM {units}"
    elif catalog.outputs_of(base).get("aggregate") != aggregate:
        renewed, removed = (f"FROM {catalog.in_folder(aggregate, name)}" for name in ("renewed", "removed"))
    catalog.rows(
        f"CREATE OR REPLACE TEMP TABLE renewed AS {renewed};"
        f"CREATE OR REPLACE TEMP TABLE removed AS {removed};"
        "CREATE OR REPLACE TEMP TABLE scored AS FROM _store.ledger LIMIT 0"
    )
    _load(catalog, aggregate, "renewed")
    if run.status is not RunStatus.FAILED and outputs.keys() & {"baseline", "fit"}:
        for each in [outputs, {**outputs, **run.older}] if run.older else [outputs]:
            _add_judgments(catalog, run, each)
    values = {"run": run.run_id, "base": base, "open": OPEN, "aggregate": catalog.id_of(aggregate)}
    catalog.rows(resource("update_ledger.sql").format(**values, is_ordinary=run.bucketing is not None))
    _remove_rows(catalog, "replaced", ["aggregate"])


def _add_judgments(catalog: Catalog, run: Run, outputs: Mapping[str, Output]) -> None:
    """Put the units that these outputs judge in the temporary table `scored`, unless the base has that."""
    ids = {stage: catalog.id_of(outputs[stage]) if stage in outputs else "NULL" for stage in JUDGING_STAGES}
    columns = ", ".join(f"{output_id} AS {stage}_id" for stage, output_id in ids.items())
    is_same = " AND ".join(f"{stage}_id IS NOT DISTINCT FROM {output_id}" for stage, output_id in ids.items())
    aggregate, scored_in = outputs["aggregate"], run.run_id
    if "renewed" not in aggregate.tables:
        units = "renewed"
        scored_in = catalog.scalar(f"SELECT min(scored_in) FROM _store.ledger WHERE {is_same}") or scored_in
    elif "detect" in outputs:
        units = catalog.in_folder(outputs["detect"], "scored")
    else:
        units = catalog.in_folder(aggregate, "units")
    catalog.rows(
        f"INSERT INTO scored BY NAME SELECT unit, {scored_in} AS scored_in, {columns} FROM {units}"
        f" ANTI JOIN (FROM {entries(run.base_run or 0)} WHERE {is_same}) USING (unit)"
    )
    for stage in outputs.keys() & JUDGING_STAGES:
        _load(catalog, outputs[stage], f"(FROM scored WHERE {stage}_id = {ids[stage]})")


def _load(catalog: Catalog, output: Output, units: str) -> None:
    """Copy the output's rows of the `units`, which is SQL, to the database, unless they are there."""
    output_id = catalog.id_of(output)
    is_whole = catalog.scalar("SELECT is_whole FROM _store.outputs WHERE output_id = ?", output_id)
    if is_whole or not catalog.rows(f"FROM {units} LIMIT 1"):
        return
    for table in output.tables.keys() & LEDGER_TABLES.keys():
        catalog.rows(
            f"INSERT INTO _store.{table} BY NAME SELECT {output_id} AS output_id, *"
            f" FROM {catalog.in_folder(output, table)} SEMI JOIN {units} USING (unit)"
            f" ANTI JOIN (FROM _store.{table} WHERE output_id = {output_id}) USING (unit)"
        )


def _repeats(catalog: Catalog, run: Run, outputs: Mapping[str, Output]) -> bool:
    """Whether the run shows just what the last one in the ledger does."""
    query = "SELECT max(run_id) FROM _store.run_outputs WHERE stage = 'aggregate' AND run_id < ?"
    last = catalog.scalar(query, run.run_id) or 0
    before = catalog.outputs_of(last)
    has_later = catalog.rows(f"FROM _store.ledger WHERE from_run > {last} LIMIT 1")
    return not has_later and all(before.get(stage) == outputs.get(stage) for stage in STAGES)


def remove_entries(catalog: Catalog, condition: str) -> None:
    """Remove the entries that meet a SQL condition, and the rows that only they led to."""
    gone = f"SELECT rowid AS id, * FROM _store.ledger WHERE {condition}"
    catalog.rows(f"CREATE OR REPLACE TEMP TABLE gone AS {gone}")
    catalog.rows("DELETE FROM _store.ledger WHERE rowid IN (SELECT id FROM gone)")
    _remove_rows(catalog, "gone", STAGES)


def _remove_rows(catalog: Catalog, former: str, stages: Sequence[str]) -> None:
    """`former` is a temporary table of former entries. Their rows stay if another entry leads to them."""
    for stage in stages if catalog.scalar(f"SELECT count(*) FROM {former}") else ():
        catalog.rows(
            f"CREATE OR REPLACE TEMP TABLE unused AS SELECT unit, {stage}_id AS output_id FROM {former}"
            f" ANTI JOIN _store.ledger USING (unit, {stage}_id) WHERE {stage}_id NOT NULL"
        )
        if not catalog.scalar("SELECT count(*) FROM unused"):
            continue
        for table in (name for name, its_stage in LEDGER_TABLES.items() if its_stage == stage):
            catalog.rows(
                f"DELETE FROM _store.{table} t USING unused u"
                " WHERE t.output_id = u.output_id AND t.unit = u.unit;"
                "UPDATE _store.outputs SET is_whole = false WHERE output_id IN (SELECT output_id FROM unused)"
            )

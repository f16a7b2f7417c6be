"""Adding runs and their outputs to a writable copy of the database."""

import json

from _ivflow import duck
from _ivflow.schemas import resource
from _ivflow.schemas.notes import AggregateNotes
from _ivflow.schemas.tables import RECORD_TABLES
from _ivflow.tasks.store import archive, retention, views
from _ivflow.tasks.store.alert_history import save_history
from _ivflow.tasks.store.bounds import add_bounds
from _ivflow.tasks.store.catalog import Catalog, record_table
from _ivflow.tasks.store.folder import Folder
from _ivflow.tasks.store.model import Output, Run, RunStatus, StageStatus
from _ivflow.tasks.store.source_lists import add_sources

# Larger record-level outputs stay in Parquet, because loading them takes a quarter of a run,
# and every later run copies the database file.
MOST_RECORDS_IN_DATABASE = 50_000
_LOADED_LAST = ("baseline", "cells")  # the largest tables, which publishing itself does not read
_MANY_ROWS = 20_000


def add_run(connection: duck.Connection, folder: Folder, run: Run, later: list[str] | None = None) -> None:
    """Given the list `later`, the statements that load the largest tables are put there and not run."""
    row = run.model_dump(exclude={"stages"}) | {"config": json.dumps(run.config, ensure_ascii=False)}
    _insert(connection, "runs", row | {"idle": False})
    for position, stage in enumerate(run.stages):
        row = stage.model_dump() | {"basis": stage.basis and json.dumps(stage.basis)}
        _insert(connection, "stage_runs", row | {"run_id": run.run_id, "position": position})
        if stage.fingerprint and (output := folder.output(stage.fingerprint)):
            if stage.status is StageStatus.RAN:
                retention.remove_output(connection, output.fingerprint)
            _add_output(connection, folder, output, later)
    _add_missing_units(Catalog(connection, folder), run.run_id)
    if run.status is RunStatus.SUCCEEDED:
        save_history(connection, run)
        catalog = Catalog(connection, folder)
        previous, had_archive = archive.latest_run(catalog, run.run_id), archive.exists(connection)
        now = archive.ScoringRun(run.run_id, run.config, catalog.outputs_of(run.run_id))
        is_same = not (now.notes and previous.notes) or now.notes.dataset == previous.notes.dataset
        _add_changes(connection, folder, run, previous.run_id or None, now.notes, is_same_source=is_same)
        if now.recipe or previous.recipe:
            archive.update(connection, folder, now, previous, run.periods)
        if archive.exists(connection) and not had_archive:
            views.create_fixed_views(connection)


def _insert(connection: duck.Connection, table: str, row: dict[str, object]) -> None:
    columns, places = ", ".join(row), ", ".join("?" for _ in row)
    connection.execute(f"INSERT INTO _store.{table} ({columns}) VALUES ({places})", list(row.values()))


def _add_output(connection: duck.Connection, folder: Folder, output: Output, later: list[str] | None) -> None:
    retention.forget_if_thin(connection, output.fingerprint)
    known = connection.execute(
        "SELECT output_id, records_in FROM _store.outputs WHERE fingerprint = ?", [output.fingerprint]
    ).fetchall()
    if known:
        output_id, records_in = known[0]
    else:
        # Bounds may outlive their output, whose id must then not be used again.
        used = "SELECT output_id FROM _store.outputs UNION ALL SELECT max(output_id) FROM _store.bounds"
        output_id = duck.scalar(connection, f"SELECT coalesce(max(output_id), 0) + 1 FROM ({used})")
        records_in = "pruned"  # none are stored yet
        connection.execute(
            "INSERT INTO _store.outputs VALUES (?, ?, ?, ?, NULL, false)",
            [output_id, output.stage, output.fingerprint, output.model_dump_json()],
        )
        connection.execute(
            "INSERT INTO _store.warnings SELECT ?, unnest(?::VARCHAR[])", [output_id, output.warnings]
        )
        if "intervals" in output.tables:
            add_bounds(connection, folder, output, output_id)
        if "sources" in output.tables:
            add_sources(connection, folder, output, output_id)
        for table in output.tables.keys() - RECORD_TABLES - {"intervals", "renewed", "sources"}:
            source = duck.parquet(folder.parts(output.fingerprint, table))
            load = f"INSERT INTO _store.{table} BY NAME SELECT {output_id} AS output_id, * FROM {source}"
            if table == "times" and not _has_few_records(output):
                # It is read from the folder, as those records are. Here it need only say how far they go.
                load += f' WHERE "last" = (SELECT max("last") FROM {source})'
            if later is not None and table in _LOADED_LAST and output.tables[table] > _MANY_ROWS:
                later.append(load)
            else:
                connection.execute(load)
    tables = [table for table in RECORD_TABLES if table in output.tables]
    if tables and records_in == "pruned":
        small = _has_few_records(output)
        for table in tables if small else ():
            source = duck.parquet(folder.parts(output.fingerprint, table))
            connection.execute(f"CREATE TABLE {record_table(table, output_id)} AS FROM {source}")
        connection.execute(
            "UPDATE _store.outputs SET records_in = ? WHERE output_id = ?",
            ["database" if small else "parquet", output_id],
        )


def _has_few_records(output: Output) -> bool:
    return sum(output.tables.get(table, 0) for table in RECORD_TABLES) <= MOST_RECORDS_IN_DATABASE


def _add_missing_units(catalog: Catalog, run_id: int) -> None:
    """Format 1 had no table `units`. Make it for an output where the migration could not, or not fully."""
    stored = catalog.rows(
        "SELECT o.stage, output_id, manifest FROM _store.stage_runs JOIN _store.outputs o USING (fingerprint)"
        " WHERE run_id = ? ORDER BY position",
        run_id,
    )
    outputs = {stage: Output.model_validate_json(manifest) for stage, _, manifest in stored}
    if "aggregate" not in outputs or "units" in outputs["aggregate"].tables:
        return
    number = next(number for stage, number, _ in stored if stage == "aggregate")
    if catalog.rows("SELECT bool_and(keys NOT NULL) FROM _store.units WHERE output_id = ?", number)[0][0]:
        return
    from _ivflow.tasks.store.results import Results  # slow to import, and rarely needed

    Results(catalog, outputs).units().write_parquet(path := catalog.folder.scratch() / "units.parquet")
    catalog.rows("DELETE FROM _store.units WHERE output_id = ?", number)
    catalog.rows(
        f"INSERT INTO _store.units BY NAME SELECT ? AS output_id, * FROM {duck.parquet([path])}", number
    )


def _add_changes(
    connection: duck.Connection,
    folder: Folder,
    run: Run,
    previous: int | None,
    notes: AggregateNotes | None,
    *,
    is_same_source: bool,
) -> None:
    """Store how the outliers differ from the last successful run's, or that the run had nothing to do."""
    run_id = run.run_id
    new_outputs = connection.execute(
        "SELECT output_id FROM _store.run_outputs WHERE run_id = ? AND stage <> 'monitor'"
        " EXCEPT SELECT output_id FROM _store.run_outputs WHERE run_id = ?",
        [run_id, previous],
    ).fetchall()
    ran = {stage.stage for stage in run.stages if stage.status is StageStatus.RAN} - {"monitor"}
    if not new_outputs and not ran:
        connection.execute("UPDATE _store.runs SET idle = true WHERE run_id = ?", [run_id])
    if new_outputs:
        query = resource("changes.sql")
        if (
            notes and notes.recipe and is_same_source
        ):  # the units that stay in the archive, or go there, have not changed
            # Only a run that reads everything again can score an archived unit anew.
            scores = f"({resource('own_scores.sql')})" if notes.base else "history.scores"
            among = f"(FROM {scores} SEMI JOIN ({archive.replaced_units(run_id)}) USING (unit)"
            among += f" ANTI JOIN ({archive.units_of_periods(folder, run.periods)}) USING (unit))"
            query = query.replace("history.scores", among)
        connection.execute(
            f"INSERT INTO _store.changes SELECT {run_id}, * FROM ({query})",
            {"before": previous, "after": run_id},
        )

"""Adding runs and their outputs to a writable copy of the database."""

import json

from _ivflow import duck
from _ivflow.schemas import resource
from _ivflow.schemas.tables import RECORD_TABLES
from _ivflow.tasks.store import retention
from _ivflow.tasks.store.alert_history import save_history
from _ivflow.tasks.store.bounds import add_bounds
from _ivflow.tasks.store.catalog import Catalog, record_table
from _ivflow.tasks.store.folder import Folder
from _ivflow.tasks.store.model import Output, Run, RunStatus, StageStatus

# Larger record-level outputs stay in Parquet, because loading them takes a quarter of a run,
# and every later run copies the database file.
MOST_RECORDS_IN_DATABASE = 50_000


def add_run(connection: duck.Connection, folder: Folder, run: Run) -> None:
    connection.execute(
        "INSERT INTO _store.runs VALUES (?, ?, ?, ?, ?, ?, ?, ?, false)",
        [
            run.run_id,
            run.started_at,
            run.finished_at,
            str(run.status),
            run.error,
            json.dumps(run.config, ensure_ascii=False),
            run.version,
            run.from_run,
        ],
    )
    for position, stage in enumerate(run.stages):
        connection.execute(
            "INSERT INTO _store.stage_runs VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
            [
                run.run_id,
                position,
                stage.stage,
                str(stage.status),
                stage.fingerprint,
                stage.rows_in,
                stage.rows_out,
                stage.seconds,
                stage.basis and json.dumps(stage.basis),
            ],
        )
        if stage.fingerprint and (output := folder.output(stage.fingerprint)):
            if stage.status is StageStatus.RAN:
                retention.remove_output(connection, output.fingerprint)
            _add_output(connection, folder, output)
    _add_missing_units(Catalog(connection, folder), run.run_id)
    if run.status is RunStatus.SUCCEEDED:
        save_history(connection, run)
        _add_changes(connection, run)


def _add_output(connection: duck.Connection, folder: Folder, output: Output) -> None:
    retention.forget_if_thin(connection, output.fingerprint)
    known = connection.execute(
        "SELECT output_id, records_in FROM _store.outputs WHERE fingerprint = ?", [output.fingerprint]
    ).fetchall()
    if known:
        output_id, records_in = known[0]
    else:
        ((output_id,),) = connection.sql(
            "SELECT coalesce(max(output_id), 0) + 1"
            " FROM (SELECT output_id FROM _store.outputs UNION ALL SELECT max(output_id) FROM _store.bounds)"
        ).fetchall()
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
        for table in output.tables.keys() - RECORD_TABLES - {"intervals", "renewed"}:
            source = duck.parquet(folder.parts(output.fingerprint, table))
            connection.execute(
                f"INSERT INTO _store.{table} BY NAME SELECT {output_id} AS output_id, * FROM {source}"
            )
    tables = [table for table in RECORD_TABLES if table in output.tables]
    if tables and records_in == "pruned":
        small = sum(output.tables[table] for table in tables) <= MOST_RECORDS_IN_DATABASE
        for table in tables if small else ():
            source = duck.parquet(folder.parts(output.fingerprint, table))
            connection.execute(f"CREATE TABLE {record_table(table, output_id)} AS FROM {source}")
        connection.execute(
            "UPDATE _store.outputs SET records_in = ? WHERE output_id = ?",
            ["database" if small else "parquet", output_id],
        )


def _add_missing_units(catalog: Catalog, run_id: int) -> None:
    """For an output of format 1 that was not yet published, or whose labels did not tell the keys."""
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


def _add_changes(connection: duck.Connection, run: Run) -> None:
    run_id = run.run_id
    previous = connection.execute(
        "SELECT max(run_id) FROM _store.runs WHERE status = 'succeeded' AND run_id < ?", [run_id]
    ).fetchall()[0][0]
    new_outputs = connection.execute(
        "SELECT output_id FROM _store.run_outputs WHERE run_id = ? AND stage <> 'monitor'"
        " EXCEPT SELECT output_id FROM _store.run_outputs WHERE run_id = ?",
        [run_id, previous],
    ).fetchall()
    ran = {stage.stage for stage in run.stages if stage.status is StageStatus.RAN} - {"monitor"}
    if not new_outputs and not ran:
        connection.execute("UPDATE _store.runs SET idle = true WHERE run_id = ?", [run_id])
    if new_outputs:
        connection.execute(
            f"INSERT INTO _store.changes SELECT {run_id}, * FROM ({resource('changes.sql')})",
            {"before": previous, "after": run_id},
        )

"""Adding runs and their outputs to a writable copy of the database."""

import json

from _ivflow import duck
from _ivflow.schemas import resource
from _ivflow.schemas.notes import MonitorNotes, Scan
from _ivflow.schemas.tables import LEDGER_TABLES, RECORD_TABLES, UNIT_TABLES
from _ivflow.tasks.store import ledger, retention
from _ivflow.tasks.store.catalog import Catalog, record_table
from _ivflow.tasks.store.folder import Folder
from _ivflow.tasks.store.model import Output, Run, RunStatus, StageStatus

# Larger record-level outputs stay in Parquet, because loading them takes a quarter of a run,
# and every later run copies the database file.
MOST_RECORDS_IN_DATABASE = 50_000
# With a time column, what grows with the history stays in the folder. Only a pin needs it, and can refit.
_SMALL_ARRAYS = {"baseline_arrays": "false", "model_arrays": "name NOT IN ('points', 'units', 'groups')"}


def add_run(connection: duck.Connection, folder: Folder, run: Run) -> None:
    catalog, is_timed = Catalog(connection, folder), bool(run.config["source"]["time"])
    finished = {each.stage for each in run.stages if each.status in (StageStatus.RAN, StageStatus.REUSED)}
    # What a partial run has scored lacks its explanation, and must not take the place of a whole judgment.
    has_scored_in_part = run.status is RunStatus.PARTIAL and finished & {"baseline", "fit"}
    if "aggregate" not in finished or has_scored_in_part:
        run = run.model_copy(update={"bucketing": None})
    row = run.model_dump(exclude={"stages", "base_run", "scan"})
    _insert(catalog, "runs", row | {"config": json.dumps(run.config, ensure_ascii=False), "idle": False})
    for position, stage in enumerate(run.stages):
        row = stage.model_dump() | {"basis": stage.basis and json.dumps(stage.basis)}
        _insert(catalog, "stage_runs", row | {"run_id": run.run_id, "position": position})
        if stage.stage in finished and (output := folder.output(stage.fingerprint or "")):
            _add_output(catalog, output, is_timed=is_timed, is_new=stage.status is StageStatus.RAN)
    for output in run.older.values():
        _add_output(catalog, output, is_timed=True, is_new=True)
    outputs = catalog.outputs_of(run.run_id)
    if "aggregate" in outputs:
        ledger.add_run(catalog, run, outputs)
    if run.bucketing and run.scan:
        _replace_scan(catalog, run.scan, has_failed=run.status is RunStatus.FAILED)
    monitor = outputs.get("monitor")
    if run.status is RunStatus.SUCCEEDED and monitor and monitor.noted(MonitorNotes).alerting:
        now = duck.text(run.finished_at or run.started_at)
        catalog.rows(resource("save_alert_history.sql").format(output=catalog.id_of(monitor), now=now))
    if run.status in (RunStatus.SUCCEEDED, RunStatus.TRIAL):
        _add_changes(catalog, run)


def _insert(catalog: Catalog, table: str, row: dict[str, object]) -> None:
    columns, places = ", ".join(row), ", ".join("?" for _ in row)
    catalog.rows(f"INSERT INTO _store.{table} ({columns}) VALUES ({places})", *row.values())


def _add_output(catalog: Catalog, output: Output, *, is_timed: bool, is_new: bool) -> None:
    """With a time column, the ledger decides which units' rows are loaded. Without, all are."""
    known = catalog.scalar("SELECT output_id FROM _store.outputs WHERE fingerprint = ?", output.fingerprint)
    output_id = known or catalog.scalar("SELECT coalesce(max(output_id), 0) + 1 FROM _store.outputs")
    left_to_ledger = LEDGER_TABLES if is_timed else {}
    if known and is_new:  # earlier runs that share it get the new rows too
        retention.remove_outputs(catalog, [output_id], keep=left_to_ledger)
    if is_new or not known:
        row = {"output_id": output_id, "stage": output.stage, "fingerprint": output.fingerprint}
        _insert(catalog, "outputs", row | {"manifest": output.model_dump_json(), "is_whole": not is_timed})
        catalog.rows("INSERT INTO _store.warnings SELECT ?, unnest(?::VARCHAR[])", output_id, output.warnings)
        if "sources" in output.tables:
            listed = catalog.in_folder(output, "sources")
            catalog.rows(resource("add_sources.sql").format(output=output_id, listed=listed))
        for table in (output.tables.keys() & UNIT_TABLES).difference(left_to_ledger):
            kept = _SMALL_ARRAYS.get(table, "true") if is_timed else "true"
            rows = f"SELECT {output_id} AS output_id, * FROM {catalog.in_folder(output, table)} WHERE {kept}"
            catalog.rows(f"INSERT INTO _store.{table} BY NAME {rows}")
    tables = [table for table in RECORD_TABLES if table in output.tables]
    records_in = catalog.scalar("SELECT records_in FROM _store.outputs WHERE output_id = ?", output_id)
    if tables and records_in in (None, "pruned"):
        is_small = sum(output.tables[table] for table in tables) <= MOST_RECORDS_IN_DATABASE
        for table in tables if is_small else ():
            rows = catalog.in_folder(output, table)
            catalog.rows(f"CREATE TABLE {record_table(table, output_id)} AS FROM {rows}")
        place = "database" if is_small else "parquet"
        catalog.rows("UPDATE _store.outputs SET records_in = ? WHERE output_id = ?", place, output_id)


def _replace_scan(catalog: Catalog, scan: Scan, *, has_failed: bool) -> None:
    """A failed run lists no dropped records, so the next run must fetch the days that have changed again."""
    last = catalog.scalar("DELETE FROM _store.scan RETURNING scan")
    if last and has_failed:
        changed = scan.days.items() ^ Scan.model_validate_json(last).days.items()
        scan = scan.model_copy(update={"days": scan.days | {day: "" for day, _ in changed}})
    _insert(catalog, "scan", {"scan": scan.model_dump_json()})


def _add_changes(catalog: Catalog, run: Run) -> None:
    """Store how the outliers differ from the last successful run's, or that the run had nothing to do."""
    query = "SELECT max(run_id) FROM _store.runs WHERE status = 'succeeded' AND run_id < ?"
    previous = catalog.scalar(query, run.run_id)
    new_outputs = catalog.rows(
        "SELECT output_id FROM _store.run_outputs WHERE run_id = ? AND stage <> 'monitor'"
        " EXCEPT SELECT output_id FROM _store.run_outputs WHERE run_id = ?",
        run.run_id,
        previous,
    )
    ran = {stage.stage for stage in run.stages if stage.status is StageStatus.RAN} - {"monitor"}
    if new_outputs:
        query = f"INSERT INTO _store.changes SELECT {run.run_id}, * FROM ({resource('changes.sql')})"
        catalog.rows(query, before=previous, after=run.run_id)
    elif not ran:
        catalog.rows("UPDATE _store.runs SET idle = true WHERE run_id = ?", run.run_id)

"""Removing old runs, and the outputs that no remaining run needs."""

from pathlib import Path

import duckdb

from _ivflow import duck
from _ivflow.config.settings import Store
from _ivflow.schemas import resource
from _ivflow.schemas.tables import RECORD_TABLES, TABLES
from _ivflow.tasks.store import bounds
from _ivflow.tasks.store.catalog import record_table
from _ivflow.tasks.store.folder import Folder
from _ivflow.tasks.store.model import Output

_FOR_PINNING = ("baseline_arrays", "model_arrays", "profiles", "seasons")
_FOR_THE_NEXT_RUN = ("removed", "horizons", "readings")
_MOST_FREE_SHARE = 0.3
_MOST_FREE_IF_THINNING = 0.4  # each run then frees about as much as the next one fills


def remove_old_runs(connection: duck.Connection, store: Store, pinned: int | None) -> int:
    """Returns how many were removed. Runs beyond `keep_full_runs` keep only their flagged units."""
    old = duck.column(connection, resource("old_runs.sql"), {"keep": store.keep_runs, "pinned": pinned})
    _delete(connection, "run_id", old)
    unused = duck.column(
        connection, "SELECT output_id FROM _store.outputs ANTI JOIN _store.stage_runs USING (fingerprint)"
    )
    expired = duck.column(connection, resource("old_records.sql"), {"keep": store.keep_records})
    _drop_records(connection, unused + expired)
    _delete(connection, "output_id", unused)
    limits = {"keep": store.keep_full_runs, "pinned": pinned}
    thinned = duck.column(connection, resource("old_outputs.sql"), limits) if store.keep_full_runs else []
    for output_id in thinned:
        _thin(connection, output_id)
    if unused or thinned:
        bounds.remove_unused(connection)
    return len(old)


def _thin(connection: duck.Connection, output_id: int) -> None:
    """Keep only the rows of the units that some run with this output has flagged."""
    manifest = duck.scalar(connection, "SELECT manifest FROM _store.outputs WHERE output_id = ?", [output_id])
    tables = Output.model_validate_json(manifest).tables
    names = [name for name in tables if "unit" in TABLES[name].columns or name in _FOR_PINNING]
    if "intervals" in names:
        bounds.borrow_own(connection, output_id)
        names = ["units", "borrowed", *(name for name in _FOR_THE_NEXT_RUN if name in tables)]
    flagged = (
        "SELECT unit FROM _store.run_outputs JOIN _store.verdicts USING (output_id) WHERE"
        " verdict <> 'regular'"
        f" AND run_id IN (SELECT run_id FROM _store.run_outputs WHERE output_id = {output_id})"
    )
    for name in names:
        others = "" if name in (*_FOR_PINNING, *_FOR_THE_NEXT_RUN) else f"AND unit NOT IN ({flagged})"
        connection.execute(f"DELETE FROM _store.{name} WHERE output_id = {output_id} {others}")
    connection.execute("UPDATE _store.outputs SET thin = true WHERE output_id = ?", [output_id])


def forget_if_thin(connection: duck.Connection, fingerprint: str) -> None:
    """Remove an output that has only its flagged units left, so that it can be stored in full again."""
    query = "SELECT output_id FROM _store.outputs WHERE fingerprint = ? AND thin"
    _delete(connection, "output_id", duck.column(connection, query, [fingerprint]))


def forget_lost_records(connection: duck.Connection, folder: Folder) -> list[int]:
    """Large record tables are gone if their folder is missing or damaged. Returns the runs that had them."""
    stored = connection.sql("SELECT output_id, fingerprint FROM _store.outputs WHERE records_in = 'parquet'")
    lost = [number for number, name in stored.fetchall() if not folder.output(name)]
    _drop_records(connection, lost)
    query = "SELECT DISTINCT run_id FROM _store.run_outputs WHERE output_id IN ? ORDER BY run_id"
    return duck.column(connection, query, [lost]) if lost else []


def remove_output(connection: duck.Connection, fingerprint: str) -> None:
    """Remove an output that was computed again. Runs point at its fingerprint, so they get the new one."""
    old = duck.column(connection, "SELECT output_id FROM _store.outputs WHERE fingerprint = ?", [fingerprint])
    _drop_records(connection, old)
    _delete(connection, "output_id", old)
    if old:
        bounds.remove_unused(connection)


def _delete(connection: duck.Connection, key: str, values: list[int]) -> None:
    """Delete the rows with these ids from every table that has the column `key`."""
    if not values:
        return
    tables = connection.execute(
        "SELECT t.table_name FROM duckdb_tables() t JOIN duckdb_columns() USING (database_name, table_oid)"
        " WHERE t.schema_name = '_store' AND column_name = ?",
        [key],
    ).fetchall()
    for (table,) in tables:
        # A table of records may have a source column called run_id or output_id.
        # Bounds outlive their output while another one borrows them.
        if table != "bounds" and table.rpartition("_")[0] not in RECORD_TABLES:
            connection.execute(f"DELETE FROM _store.{table} WHERE {key} IN ({', '.join(map(str, values))})")


def _drop_records(connection: duck.Connection, output_ids: list[int]) -> None:
    for output_id in output_ids:
        for table in RECORD_TABLES:
            connection.execute(f"DROP TABLE IF EXISTS {record_table(table, output_id)}")
        connection.execute("UPDATE _store.outputs SET records_in = 'pruned' WHERE output_id = ?", [output_id])


def is_wasteful(connection: duck.Connection, store: Store) -> bool:
    query = "SELECT free_blocks, total_blocks FROM pragma_database_size() WHERE database_name = 'ivflow'"
    free, total = connection.sql(query).fetchall()[0]
    return bool(free > (_MOST_FREE_IF_THINNING if store.keep_full_runs else _MOST_FREE_SHARE) * total)


def compact(connection: duck.Connection, target: Path) -> bool:
    """Copy everything, users' objects included, to a new file: DuckDB reuses free blocks but keeps them.

    Returns False if the copy would not be faithful, as when a user's view no longer binds.
    """
    inventory = resource("inventory.sql")
    try:
        file = duck.text(duck.reachable(target))
        connection.execute(f"ATTACH {file} AS compacted (STORAGE_VERSION '{duck.STORAGE_VERSION}')")
        connection.execute("COPY FROM DATABASE ivflow TO compacted; CHECKPOINT compacted")
        before, after = (connection.execute(inventory, [name]).fetchall() for name in ("ivflow", "compacted"))
    except duckdb.Error:
        return False
    return before == after

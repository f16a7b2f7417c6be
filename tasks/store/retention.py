"""Removing old runs, and the outputs that no remaining run needs."""

from collections.abc import Collection
from pathlib import Path

import duckdb

from _ivflow import duck
from _ivflow.config.settings import Store
from _ivflow.schemas import resource
from _ivflow.schemas.tables import RECORD_TABLES
from _ivflow.tasks.store import ledger
from _ivflow.tasks.store.catalog import Catalog, record_table
from _ivflow.tasks.store.journal import utc_now

_MOST_FREE_SHARE, _NEGLIGIBLE = 0.2, 4 << 20  # of the file; and bytes
_IS_UNSEEN = (
    f"until_run <> {ledger.OPEN}"
    " AND NOT EXISTS (FROM _store.runs WHERE ledger.from_run <= run_id AND run_id < until_run)"
    " AND NOT EXISTS (FROM _store.behind_incidents b"
    " WHERE b.unit = ledger.unit AND b.scored_in = ledger.scored_in)"
)


def remove_old_runs(catalog: Catalog, store: Store, pinned: int | None) -> int:
    """Returns how many were removed."""
    if old := catalog.column(resource("old_runs.sql"), keep=store.keep_runs, pinned=pinned):
        _delete(catalog, "run_id", old)
        ledger.remove_entries(catalog, _IS_UNSEEN)
        _remove_unused_outputs(catalog)
    _drop_records(catalog, catalog.column(resource("old_records.sql"), keep=store.keep_records))
    return len(old)


def forget(catalog: Catalog, units: list[str], output_ids: list[int]) -> None:
    """Remove each unit of that aggregate output from every run. Those that the source has come back."""
    pairs = "SELECT unnest(?::VARCHAR[]) AS unit, unnest(?::INTEGER[]) AS output_id"
    catalog.rows(f"CREATE TEMP TABLE unwanted AS {pairs}", units, output_ids)
    ledger.remove_entries(catalog, "(unit, aggregate_id) IN (FROM unwanted)")
    catalog.rows("DELETE FROM _store.changes WHERE unit IN (SELECT unit FROM unwanted)")
    catalog.rows("INSERT INTO _store.forgotten VALUES (?, ?)", utc_now(), sorted(set(units)))
    _remove_unused_outputs(catalog)


def _remove_unused_outputs(catalog: Catalog) -> None:
    """An output that no run has is still needed while the ledger leads to it."""
    unused = "SELECT output_id FROM _store.outputs ANTI JOIN _store.stage_runs USING (fingerprint)"
    in_ledger = "".join(f" EXCEPT SELECT DISTINCT {stage}_id FROM _store.ledger" for stage in ledger.STAGES)
    _drop_records(catalog, catalog.column(f"{unused} WHERE records_in <> 'pruned'"))
    if output_ids := catalog.column(unused + in_ledger):
        remove_outputs(catalog, output_ids)


def remove_outputs(catalog: Catalog, output_ids: list[int], keep: Collection[str] = ()) -> None:
    """But not their rows in the tables `keep`."""
    _drop_records(catalog, output_ids)
    _delete(catalog, "output_id", output_ids, keep)


def forget_lost_records(catalog: Catalog) -> list[int]:
    """Large record tables are gone if their folder is missing or damaged. Returns the runs that had them."""
    stored = catalog.rows("SELECT output_id, fingerprint FROM _store.outputs WHERE records_in = 'parquet'")
    lost = [number for number, name in stored if not catalog.folder.output(name)]
    _drop_records(catalog, lost)
    query = "SELECT DISTINCT run_id FROM _store.run_outputs WHERE output_id IN ? ORDER BY run_id"
    return catalog.column(query, lost) if lost else []


def _delete(catalog: Catalog, key: str, values: list[int], keep: Collection[str] = ()) -> None:
    """Delete the rows with these ids from every table that has the column `key`."""
    query = (
        "SELECT t.table_name FROM duckdb_tables() t JOIN duckdb_columns() USING (database_name, table_oid)"
        " WHERE t.schema_name = '_store' AND column_name = ?"
    )
    for table in catalog.column(query, key):
        # A table of records may have a source column called run_id or output_id.
        if table not in keep and table.rpartition("_")[0] not in RECORD_TABLES:
            catalog.rows(f"DELETE FROM _store.{table} WHERE {key} IN ({', '.join(map(str, values))})")


def _drop_records(catalog: Catalog, output_ids: list[int]) -> None:
    for output_id in output_ids:
        for table in RECORD_TABLES:
            catalog.rows(f"DROP TABLE IF EXISTS {record_table(table, output_id)}")
        catalog.rows("UPDATE _store.outputs SET records_in = 'pruned' WHERE output_id = ?", output_id)


def is_wasteful(connection: duck.Connection) -> bool:
    sizes = connection.sql("FROM pragma_database_size() WHERE database_name = 'ivflow'")
    free, total, size = sizes.select("free_blocks, total_blocks, block_size").fetchall()[0]
    return bool(free > max(_MOST_FREE_SHARE * total, _NEGLIGIBLE / size))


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

"""Stores an output's list of sources as its difference from the list before; see `schemas/sources.sql`."""

from _ivflow import duck
from _ivflow.tasks.store.folder import Folder
from _ivflow.tasks.store.model import Output


def add_sources(connection: duck.Connection, folder: Folder, output: Output, output_id: int) -> None:
    """Also removes the sources that are in no list any more."""
    listed = duck.parquet(folder.parts(output.fingerprint, "sources"))
    used = (
        "SELECT number FROM _store.source_lists"
        " UNION ALL SELECT coalesce(until, since) FROM _store.source_spans"
    )
    number = duck.scalar(connection, f"SELECT coalesce(max(number), 0) + 1 FROM ({used})")
    connection.execute(
        f"INSERT INTO _store.source_lists VALUES ({output_id}, {number});"
        f"UPDATE _store.source_spans s SET until = {number} WHERE until IS NULL"
        f" AND NOT EXISTS (FROM {listed} l WHERE l.path = s.path AND l.sha256 = s.sha256);"
        f"INSERT INTO _store.source_spans SELECT path, sha256, bytes, {number}, NULL FROM {listed} l"
        " ANTI JOIN (FROM _store.source_spans WHERE until IS NULL) s USING (path, sha256);"
        "DELETE FROM _store.source_spans WHERE until IS NOT NULL"
        " AND NOT EXISTS (FROM _store.source_lists WHERE number >= since AND number < until)"
    )

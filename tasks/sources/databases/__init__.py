"""A query on a database, saved as one Parquet file."""

import tempfile
from contextlib import suppress
from datetime import datetime
from pathlib import Path

from _ivflow.config.address import resolve
from _ivflow.config.settings import Settings
from _ivflow.errors import InputError
from _ivflow.tasks.records.engine import memory_limit
from _ivflow.tasks.sources.databases.database_files import from_file
from _ivflow.tasks.sources.databases.postgres import from_postgres
from _ivflow.tasks.sources.databases.recent import recent_query
from _ivflow.tasks.sources.databases.servers import from_server
from _ivflow.tasks.sources.databases.spool import Spool


def snapshot(settings: Settings, target: Path, since: datetime | None = None) -> str:
    """Writes the query's rows to `target`, the same bytes for the same rows; returns the source's name.

    With `since`, a time on the buckets' clock, it may leave out rows that are earlier or have no time.
    """
    source = settings.source
    address = resolve(source.database or "", source.password_env, settings.folder)

    def save(query: str) -> Path:
        with tempfile.TemporaryDirectory(prefix="query-", dir=target.parent) as folder:
            spool = Spool(Path(folder), memory_limit(settings.execution))
            if address.kind == "file":
                from_file(settings, address.location, query, spool)
            else:
                (from_postgres if address.kind == "postgresql" else from_server)(address, query, spool)
            if not spool.finish(target) and not since:
                raise InputError(f"{address.name}: the query returned no rows", "check source.query")
        return target

    with suppress(InputError):  # not every query can be a subquery, and its own faults show below
        if since and (query := recent_query(source, address.kind, since, save)):
            save(query)
            return address.name
    save(source.query or "")
    return address.name

"""A query on a database, saved as one Parquet file."""

import tempfile
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import polars as pl

from _ivflow.config.address import resolve
from _ivflow.config.settings import Settings
from _ivflow.errors import InputError
from _ivflow.schemas.notes import Scan
from _ivflow.tasks.records.engine import memory_limit
from _ivflow.tasks.sources.databases.database_files import from_file
from _ivflow.tasks.sources.databases.postgres import from_postgres
from _ivflow.tasks.sources.databases.servers import from_server
from _ivflow.tasks.sources.databases.spool import Spool
from _ivflow.tasks.sources.databases.subquery import CHECKSUMS, Subquery, spans_to_fetch
from _ivflow.tasks.sources.files import SourceFile, Span, Wanted, hashed


def snapshot(settings: Settings, target: Path, wanted: Wanted | None = None) -> SourceFile:
    """Writes the query's rows to `target`, the same bytes for the same rows.

    With `wanted`, it may leave out the rows that are in none of the result's `spans`, or have no time.
    """
    source, scan = settings.source, None
    address = resolve(source.database or "", source.password_env, settings.folder)

    def save(query: str, *, has_records: bool = True) -> int:
        with tempfile.TemporaryDirectory(prefix="query-", dir=target.parent) as folder:
            spool = Spool(Path(folder), memory_limit(settings.execution))
            if address.kind == "file":
                from_file(settings, address.location, query, spool)
            elif address.kind == "postgresql":
                from_postgres(address, query, spool)
            else:
                from_server(address, query, spool, has_timezone=has_records and bool(source.timezone))
            return spool.finish(target)

    def run(query: str) -> pl.DataFrame:
        save(query, has_records=False)
        return pl.read_parquet(target.read_bytes())

    def saved(spans: tuple[Span, ...] | None = None) -> SourceFile:
        original = settings.path(address.location) if is_file else None
        return replace(hashed(address.name, target), scan=scan, original=original, spans=spans)

    now, last_scan = datetime.now(UTC), wanted.scan if wanted else None
    can_scan, is_file = address.kind in CHECKSUMS, address.kind == "file"
    # Any other database may charge for reading its history, so only a forced run does, by fetching it all.
    is_due = can_scan and (is_file or not last_scan or last_scan.at.date() != now.date())
    # Not every query can be a subquery, and its own faults show below. The other errors come from odd dates.
    with suppress(InputError, ValueError, OverflowError):
        if (wanted or can_scan) and len(source.time_parts) == 1:
            rows = Subquery(source, address.kind, run)
            if is_due:  # before the rows are fetched, so that the next scan sees a write between
                since = wanted.since if wanted and not is_file else None
                scan = Scan(at=now, days=rows.digests(), since=since)
            if wanted and (not is_due or (scan and last_scan)):
                spans = spans_to_fetch(source, wanted, scan)
                if save(rows.narrowed_to(spans)):  # or the newest rows were misdated, and have been removed
                    return saved(spans)
    if not save(source.query or ""):
        raise InputError(f"{address.name}: the query returned no rows", "check source.query")
    return saved()

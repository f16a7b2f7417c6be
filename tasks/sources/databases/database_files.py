"""Read-only queries on DuckDB and SQLite files."""

import glob
import marshal
import re
import sqlite3
import time
import zlib
from contextlib import closing
from itertools import product
from pathlib import Path

import duckdb

from _ivflow import duck
from _ivflow.config.address import split_password
from _ivflow.config.settings import Settings
from _ivflow.errors import InputError, TransientError
from _ivflow.tasks.sources.databases.spool import Kind, Spool
from _ivflow.tasks.store.database import HELD

LOCK_SECONDS = 5.0
_HINT = "source.query is one SELECT on the tables of source.database"
_FORMS = "source.database is a DuckDB or SQLite file, or a URL such as postgresql://user@host:port/name"
_FILE = re.compile(
    r"""(?i)(['"])((?:(?!\1).)*?(?:\.(?:parquet|pq|[ct]sv|\w*jsonl?)(?:\.gz|\.zst)?|/\*+))\1"""
)
_READS = {sqlite3.SQLITE_SELECT, sqlite3.SQLITE_READ, sqlite3.SQLITE_FUNCTION, sqlite3.SQLITE_RECURSIVE}
_KINDS = {
    **dict.fromkeys(("decimal", "hugeint", "uhugeint", "bignum"), Kind.NUMBER),
    **dict.fromkeys(("timestamp", "timestamp_s", "timestamp_ms", "timestamp_ns"), Kind.TIMESTAMP),
    "timestamp with time zone": Kind.INSTANT,
    "date": Kind.DATE,
}
_NATIVE = {sign + size for sign in ("", "u") for size in ("tinyint", "smallint", "integer", "bigint")}
_NATIVE |= {"boolean", "float", "double"} | {name for name, kind in _KINDS.items() if kind is not Kind.NUMBER}


def from_file(settings: Settings, location: str, query: str, spool: Spool) -> None:
    path, own = settings.path(location), settings.database_path
    written = split_password(settings.source.database or "")[0]  # it may be a URL that is misspelt
    try:
        # Before opening it: closing any handle on a file drops the locks that this process holds on it.
        if path.resolve() == own or (own.exists() and path.samefile(own)):
            cause = f"{path.name} is where ivflow keeps its results, so it cannot also be the source"
            raise InputError(cause, "set database, at the top of the config, to another file")
        with path.open("rb") as file:
            start = file.read(16)
    except OSError as error:
        raise InputError(f"{written}: {error.strerror}", _FORMS) from None
    if start == b"SQLite format 3\0":
        _from_sqlite(path, query, spool)
    elif start[8:12] == b"DUCK":
        _from_duckdb(path, query, spool, [settings.folder, path.parent])
    else:
        raise InputError(f"{written} is neither a DuckDB nor a SQLite database", _FORMS)


def _locked(path: Path) -> TransientError:
    cause = f"{path.name} is locked by a program that is writing to it"
    return TransientError(cause, "close it, or try later")


def _from_duckdb(path: Path, query: str, spool: Spool, folders: list[Path]) -> None:
    try:
        with spool.connect() as connection:
            _attach(connection, path)
            _allow_files_of_views(connection, folders)
            connection.execute(f"SET allowed_directories = [{duck.text(spool.folder)}]")
            connection.execute("SET enable_external_access = false; SET lock_configuration = true")
            if [s.type for s in connection.extract_statements(query)] != [duckdb.StatementType.SELECT]:
                raise InputError(f"{path.name}: the query is not a single SELECT", _HINT)
            rows = connection.sql(_unterminated(query))
            types = [column.id for column in rows.types]
            spool.start(rows.columns, [_KINDS.get(name, Kind.AS_IS) for name in types])
            columns = (f"#{i + 1}{'' if t in _NATIVE else '::VARCHAR'} AS c{i}" for i, t in enumerate(types))
            rows.project(", ".join(columns)).write_parquet(str(spool.new_part()))
    except duckdb.Error as error:
        raise InputError(f"{path.name}: {duck.reason(error)}", _HINT) from None


def _allow_files_of_views(connection: duck.Connection, folders: list[Path]) -> None:
    """The query may read the files that the database's views name, and no others."""
    views = duck.column(connection, "SELECT sql FROM duckdb_views() WHERE NOT internal")
    named = {name for view in views for _, name in _FILE.findall(view)}
    found: list[str] = []
    for at, name in product(folders, named):
        found += (str(at / each) for each in glob.glob(name, root_dir=at, recursive=True))
    connection.execute("SET file_search_path = ?", [",".join(map(str, folders))])
    connection.execute("SET allowed_paths = ?::VARCHAR[]", [[*named, *found]])


def _unterminated(query: str) -> str:
    """Without its closing semicolon and what follows that, so that it can be a subquery."""
    encoded = query.encode()
    ends = (place for place, _ in duckdb.tokenize(query) if encoded[place : place + 1] == b";")
    return encoded[: next(ends, None)].decode()


def _attach(connection: duck.Connection, path: Path) -> None:
    # Under the name that it has in any other client, for queries that spell it out.
    alias = duck.name(f"{path.stem}_db" if path.stem.lower() in ("main", "temp", "system") else path.stem)
    connection.execute("ATTACH ':memory:' AS _ivflow_empty; USE _ivflow_empty; DETACH memory")
    attach = f"ATTACH {duck.text(duck.reachable(path))} AS {alias} (READ_ONLY); USE {alias}"
    deadline = time.monotonic() + LOCK_SECONDS
    while True:
        try:
            connection.execute(attach)
            return
        except duckdb.Error as error:
            if not HELD.search(str(error)):
                raise
        if time.monotonic() > deadline:
            raise _locked(path)
        time.sleep(0.1)


def _from_sqlite(path: Path, query: str, spool: Spool) -> None:
    uri = f"{path.resolve().as_uri()}?mode=ro"
    try:
        with closing(sqlite3.connect(uri, uri=True, timeout=LOCK_SECONDS)) as connection:
            # Even a read-only connection could write other files, by ATTACH or VACUUM INTO.
            connection.set_authorizer(_authorize)
            # For scans, as DuckDB has it. Version 2 of marshal is the last to give equal values equal bytes.
            connection.create_function("hash", -1, lambda *cells: zlib.crc32(marshal.dumps(cells, 2)))
            cursor = connection.execute(query)
            spool.fill([column[0] for column in cursor.description or ()], cursor.fetchmany)
    except (sqlite3.Error, ValueError) as error:
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        if code in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED):
            raise _locked(path) from None
        raise InputError(f"{path.name}: {error}", _HINT) from None


def _authorize(action: int, table: str | None, *_: str | None) -> int:
    # SQLite asks for this update when it sets up a function such as json_each; the file stays read-only.
    allowed = action in _READS or (action == sqlite3.SQLITE_UPDATE and table == "sqlite_master")
    return sqlite3.SQLITE_OK if allowed else sqlite3.SQLITE_DENY

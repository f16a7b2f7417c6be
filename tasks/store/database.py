"""Opening the DuckDB file: is it ours, which format is it in, and who else has it."""

import re
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import duckdb

from _ivflow import duck
from _ivflow.errors import InputError, IvflowError, TransientError, listed
from _ivflow.schemas import migrations

HELD = re.compile(r"Could not set lock(?:.*lock is held in (.*?\(PID \d+\)))?|handle conflict")
_STALE_LOG = "the WAL was created for an older version of this database"
_CORRUPT = re.compile("Corrupt database file|Could not read (enough|all) bytes")


def is_corrupt(error: BaseException | None) -> bool:
    """Whether DuckDB met a block that fails its checksum, or the end of a file that was cut."""
    return isinstance(error, duckdb.Error) and bool(_CORRUPT.search(str(error)))


def damaged(path: Path, tables: Sequence[str] = ()) -> IvflowError:
    return IvflowError(
        f"the database {path} is damaged" + (f": {listed(tables)} cannot be read" if tables else ""),
        "restore it from a backup, or set `database` to another path to start from the sources;"
        " keep this file, which may hold results that the sources no longer give",
    )


@contextmanager
def naming_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except duckdb.Error as error:
        if is_corrupt(error):
            raise damaged(path) from None
        raise


def write_ahead_log(path: Path) -> Path:
    return path.with_name(path.name + ".wal")


def attach(path: Path, *, read_only: bool, **options: Any) -> duck.Connection:
    """A connection whose default database is the file. Nothing is checked."""
    connection = duck.connect(**options)
    try:
        mode = "READ_ONLY" if read_only else f"STORAGE_VERSION '{duck.STORAGE_VERSION}'"
        file = duck.text(duck.reachable(path))
        connection.execute(f"ATTACH {file} AS ivflow (TYPE duckdb, {mode}); USE ivflow")
    except BaseException:
        connection.close()
        raise
    return connection


def open_read_only(
    path: Path, wait: float, on_wait: Callable[[str], None] = lambda message: None
) -> duck.Connection:
    """Open an ivflow database, waiting up to `wait` seconds for a client that holds it read-write."""
    with naming_damage(path), ExitStack() as on_error:
        connection = on_error.enter_context(_attach_when_free(path, wait, on_wait))
        version, newest = format_version(connection), len(migrations())
        if version == 0:
            hint = "it was left as it is; set `database` to another path"
            raise InputError(f"{path} is a DuckDB file that ivflow did not make", hint)
        if version > newest:
            raise InputError(
                f"{path} is in format {version}, and this ivflow reads formats up to {newest}",
                "it was left as it is; upgrade ivflow",
            )
        on_error.pop_all()
    return connection


def _attach_when_free(path: Path, wait: float, on_wait: Callable[[str], None]) -> duck.Connection:
    deadline, has_warned = time.monotonic() + wait, False
    while True:
        try:
            return attach(path, read_only=True)
        except duckdb.Error as error:
            if is_corrupt(error):
                raise damaged(path) from None
            if _STALE_LOG in str(error):  # a kill came just after the file that has its rows took its place
                write_ahead_log(path).unlink(missing_ok=True)
                continue
            if not (held := HELD.search(str(error))):
                raise InputError(
                    f"cannot open {path} as an ivflow database: {duck.reason(error)}",
                    "the file was left as it is; set `database` to another path",
                ) from None
            holder = "this process" if held[0] == "handle conflict" else held[1] or "another process"
            message = f"{path.name} is open for writing in {holder}"
            if time.monotonic() >= deadline:
                hint = "close it there, or open it read-only (duckdb -readonly, or read_only=True)"
                raise TransientError(message, hint) from None
            if not has_warned:
                on_wait(f"{message}; waiting up to {wait:g} s")
                has_warned = True
            time.sleep(0.2)


def format_version(connection: duck.Connection) -> int:
    """0 for a database that is not ours."""
    try:
        # Through `sql`: with `execute`, a missing table would abort the caller's transaction.
        found = connection.sql("SELECT version FROM _store.format WHERE product = 'ivflow'").fetchall()
    except (duckdb.CatalogException, duckdb.BinderException):
        return 0
    return int(found[0][0]) if found else 0


def is_current(connection: duck.Connection) -> bool:
    return format_version(connection) == len(migrations())


def migrate(connection: duck.Connection) -> None:
    """Bring a database up to today's format, one version at a time."""
    for version, script in list(enumerate(migrations(), 1))[format_version(connection) :]:
        try:
            connection.execute(script)
        except duckdb.Error as error:
            raise IvflowError(
                f"cannot bring the database to format {version}: {duck.reason(error)}", "it was left as it is"
            ) from error
        connection.execute("UPDATE _store.format SET version = ?", [version])


def path_of(connection: duck.Connection) -> Path:
    """The file that is open, which may be a temporary copy of the one that was asked for."""
    return Path(duck.scalar(connection, "SELECT path FROM duckdb_databases() WHERE database_name = 'ivflow'"))

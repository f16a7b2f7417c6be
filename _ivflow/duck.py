"""The one place where DuckDB connections are made and SQL text is quoted."""

from __future__ import annotations

import glob
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory, gettempdir
from typing import TYPE_CHECKING, Any
from uuid import uuid4

import duckdb

from _ivflow import checksums

if TYPE_CHECKING:
    import polars as pl

Connection = duckdb.DuckDBPyConnection
STORAGE_VERSION = "v1.4.0"  # DuckDB 1.x cannot open the newer default, and analysts' tools lag


def connect(**options: Any) -> Connection:
    """A new in-memory instance that never downloads an extension or looks at Python's variables.

    Files are attached to it rather than opened by path: DuckDB caches instances by path, and would
    keep showing a file that has since been replaced.
    """
    defaults: dict[str, Any] = {
        "autoinstall_known_extensions": False,
        "autoload_known_extensions": False,
        "python_enable_replacements": False,
        "storage_compatibility_version": STORAGE_VERSION,
        "preserve_insertion_order": True,  # stored tables are read back in the order they were written
        "temp_directory": str(Path(gettempdir(), f"ivflow-{uuid4().hex}")),  # made only if a query spills
    }
    connection = duckdb.connect(":memory:", config=defaults | options)
    with suppress(duckdb.InvalidInputException):  # a notebook without ipywidgets, which has no bar anyway
        connection.execute("SET enable_progress_bar = false")
    return connection


@cache
def _shared() -> Connection:
    return connect(threads=1, enable_external_file_cache=False)


def peek(query: str) -> int | None:
    """A count from the footers of files, without the cost of connecting. None if a file is corrupt."""
    try:
        with _shared().cursor() as cursor:
            return int(cursor.sql(query).fetchall()[0][0])
    except (duckdb.Error, UnicodeError):
        _shared.cache_clear()  # some errors leave the instance unusable
        return None


def name(identifier: str) -> str:
    """A quoted identifier."""
    return '"' + identifier.replace('"', '""') + '"'


def text(value: object) -> str:
    """A string literal, for the statements that take no parameters: ATTACH, COMMENT and views."""
    return "'" + str(value).replace("'", "''") + "'"


def reachable(path: Path) -> Path:
    """A path to the same file without `\\` or `?`, which DuckDB takes for a slash and for a URL's query."""
    odd = next((each for each in (path, *path.parents) if {"\\", "?"} & set(each.name)), None)
    return Path(_link_to(odd.absolute()).name, "link", path.relative_to(odd)) if odd else path


@cache
def _link_to(path: Path) -> TemporaryDirectory[str]:
    """A folder with a link to `path`. The cache keeps it until the process ends."""
    folder = TemporaryDirectory(prefix="ivflow-")
    Path(folder.name, "link").symlink_to(path)
    return folder


def literal_path(path: Path) -> str:
    """A literal for functions that take a path for a pattern."""
    return text(glob.escape(str(reachable(path))))


def parquet(parts: Sequence[Path]) -> str:
    """SQL that reads these files, whatever is in their paths. Stored parts are verified first."""
    checksums.verify(parts)
    paths = ", ".join(map(literal_path, parts))
    return f"read_parquet([{paths}], hive_partitioning = false)"


def reason(error: BaseException) -> str:
    """DuckDB's message without its class prefix and its echo of the statement."""
    return str(error).split("\n\nLINE ")[0].split(" Error: ", 1)[-1].strip()


def column(connection: Connection, query: str, parameters: Any = None) -> list[Any]:
    """The values of a query that has one column."""
    return [value for (value,) in connection.execute(query, parameters).fetchall()]


def scalar(connection: Connection, query: str, parameters: Any = None) -> Any:
    """The first value of a query that has one column, or None if it has no rows."""
    return next(iter(column(connection, query, parameters)), None)


def frame(connection: Connection, query: str, parameters: Any = None) -> pl.DataFrame:
    """A query's result, through the Arrow C stream so that pyarrow is not needed."""
    import polars as pl

    return pl.DataFrame(connection.sql(query, params=parameters))


class Stream:
    """A polars frame as `Connection.register` takes it without pyarrow."""

    def __init__(self, source: pl.DataFrame) -> None:
        self._source = source

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self._source.__arrow_c_stream__(requested_schema)

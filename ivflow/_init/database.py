"""A database as `init`'s source: its address without the password, and the query that reads a table."""

import os
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from urllib.parse import unquote

import polars as pl

from _ivflow import duck
from _ivflow.config.address import Address, resolve, split_password
from _ivflow.config.environment import VARIABLE, expanded
from _ivflow.config.loading import validate
from _ivflow.config.settings import Settings
from _ivflow.errors import InputError, listed, suggest
from ivflow._init.writing import Say

_OF_FILES = ("s3", "s3a", "gs", "gcs", "az", "azure", "adl", "abfs", "abfss", "http", "https", "file")
_FILE_TABLES = (  # DuckDB has this table too. The NULL keeps the result from being empty.
    "SELECT name FROM sqlite_master WHERE type IN ('table', 'view') AND name NOT LIKE 'sqlite%'"
    " UNION ALL SELECT NULL"
)


def is_database(argument: str) -> bool:
    if "://" not in argument:
        argument = expanded(argument, "the source", Path.cwd())
    if url := re.match(r"\s*([\w+:]+?)://", argument):
        return url[1].lower() not in _OF_FILES
    with suppress(OSError):
        if (path := Path(argument).expanduser()).is_file():
            with path.open("rb") as file:
                start = file.read(16)
            return start == b"SQLite format 3\0" or (start[8:12] == b"DUCK" and b"\0" in start)
    return False


def from_config_folder(argument: str, config: Path) -> str:
    """A file's path as the config should have it. A URL and a variable stay as they are."""
    argument = re.sub(r"^(sqlite|duckdb)(\+\w+)?:///?", "", argument)
    if "://" in argument or argument.startswith("${"):
        return argument
    path, folder = Path(argument).expanduser(), config.absolute().parent
    is_elsewhere = path.is_absolute() and not path.is_relative_to(folder)
    return argument if is_elsewhere else os.path.relpath(path, folder)


def _take_password_out(source: dict[str, Any], say: Say) -> str:
    """Leaves a variable's name in `source` in place of a typed password. Returns the address as typed."""
    typed = str(source["database"])
    url, password = split_password(typed)
    if password is None or VARIABLE.fullmatch(password):
        return typed
    source["database"] = url
    if not password:
        return url
    # If the shell filled in a variable, that is the one to name.
    whole = _variable_with({typed}, "(?i)url|uri|dsn|conn|db|database")
    if whole and not source.get("password_env"):
        source["database"] = f"${{{whole}}}"
        say(f"the address holds a password, so the config reads it from the environment variable {whole}")
        return typed
    name = re.search(r"/([A-Za-z]\w*)(\?|$)", url.partition("://")[2], re.ASCII)
    known = _variable_with({password, unquote(password)}, "(?i)pass|pw|secret|token")
    usual = f"{name[1].upper() if name else 'DATABASE'}_PASSWORD"
    variable = source.setdefault("password_env", known or usual)
    if variable in (password, unquote(password)):
        raise InputError("source.password_env is the name of an environment variable, and not the password")
    say(f"the password is not written to the config: a run reads it from the environment variable {variable}")
    return typed


def _variable_with(values: set[str], named_like: str) -> str | None:
    names = (name for name, value in os.environ.items() if value in values and re.search(named_like, name))
    return min(filter(str.isidentifier, names), default=None)


def reading(document: dict[str, Any], config: Path, table: str | None, say: Say) -> Settings:
    """Settings with the address as typed, never to be stored. `document` gets the query, and no password."""
    from _ivflow.tasks.sources.databases.subquery import CHECKSUMS

    source = document["source"]
    typed = _take_password_out(source, say)

    def settings(query: str) -> Settings:
        keys = {key: source[key] for key in ("database", "password_env", "paths") if key in source}
        checked = validate(document | {"source": keys | {"query": query}}, config, "init")
        return checked.model_copy(update={"source": checked.source.model_copy(update={"database": typed})})

    listing = settings(_FILE_TABLES)
    address = resolve(typed, listing.source.password_env, listing.folder)
    if address.kind not in CHECKSUMS:
        say("rows older than source.lookback that change are only seen with: ivflow run --from ingest")
    if "query" not in source:
        is_file = address.kind == "file"
        source["query"] = _file_query(listing, table) if is_file else _server_query(address, table)
    return settings(source["query"])


def _file_query(listing: Settings, table: str | None) -> str:
    from _ivflow.tasks.sources.databases import snapshot

    with TemporaryDirectory(prefix="ivflow-") as scratch:
        name = snapshot(listing, target := Path(scratch, "tables.parquet")).name
        tables = pl.read_parquet(target.read_bytes())["name"].drop_nulls().to_list()
    parts = _chosen(table, {each: [each] for each in tables}, name)
    return f"SELECT * FROM {'.'.join(map(duck.name, parts))}"


def _server_query(address: Address, table: str | None) -> str:
    """Ordered by the primary key, so that unchanged data give the same snapshot and are reused."""
    import sqlalchemy as sa

    from _ivflow.tasks.sources.databases.servers import connected

    if is_postgres := address.kind == "postgresql":
        address = replace(address, location="postgresql+psycopg://" + address.location.partition("://")[2])
    with connected(address) as connection:
        catalog = sa.inspect(connection)
        tables = {name: [name] for name in catalog.get_table_names() + catalog.get_view_names()}
        for schema in set(catalog.get_schema_names()) - {"information_schema"} if is_postgres else ():
            names = catalog.get_table_names(schema) + catalog.get_view_names(schema)
            for name in names + catalog.get_materialized_view_names(schema):
                parts = [name] if schema == catalog.default_schema_name else [schema, name]
                tables[".".join(parts)] = parts
        parts, key = _chosen(table, tables, address.name), []
        with suppress(sa.exc.SQLAlchemyError):  # a user may be allowed the rows, and not the definition
            key = catalog.get_pk_constraint(parts[-1], ".".join(parts[:-1]) or None)["constrained_columns"]
        quote = connection.dialect.identifier_preparer.quote
    order = f" ORDER BY {', '.join(map(quote, key))}" if key else ""
    return f"SELECT * FROM {'.'.join(map(quote, parts))}{order}".replace("%%", "%")  # doubled for parameters


def _chosen(table: str | None, tables: dict[str, list[str]], database: str) -> list[str]:
    """The parts of the table's name. One in a schema that is not listed is left for the database to find."""
    if not table:
        has = f"has these tables: {listed(sorted(tables), 200)}" if tables else "lists no tables"
        raise InputError(f"{database} {has}", "name one with --table, or give --query")
    if same := [name for name in tables if name.casefold() == table.casefold()]:
        return tables[table if table in same else same[0]]
    if "." not in table:
        raise InputError(f'{database} has no table "{table}"', suggest(table, sorted(tables), "tables"))
    return table.split(".")

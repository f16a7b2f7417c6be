"""Queries that cannot change anything."""

import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import duckdb

from _ivflow import checksums, duck
from _ivflow.errors import InputError, IvflowError
from _ivflow.tasks.store import database
from _ivflow.tasks.store.folder import Folder
from _ivflow.tasks.store.upgrade import folder_of, open_upgraded

if TYPE_CHECKING:
    import polars as pl

_WAIT = 2.0
_FOR_POLARS = {"interval": "epoch_us({})", "union": "{}::VARCHAR"}


@contextmanager
def open_reader(path: Path, only: Sequence[Path] | None = None) -> Iterator[duck.Connection]:
    """A read-only connection that reaches no files but the store's own, or `only` those in some folders.

    DuckDB knows nothing of our checksums, so call `are_intact` before a query on records.
    """
    if not path.exists():
        raise InputError(f"there are no results yet: {path} does not exist", "make them with `ivflow run`")
    checksums.forget()
    with open_upgraded(path, _WAIT) as connection:
        try:
            folder = folder_of(connection, path)
            allowed = (
                f"{duck.text(duck.reachable(each))}, {duck.literal_path(each)}"
                for each in (_readable(connection, folder) if only is None else only)
            )
            connection.execute(
                f"SET VARIABLE ivflow_folder = {duck.literal_path(folder.root)};"
                f" SET VARIABLE ivflow_outputs = {duck.text(folder.outputs)};"
                f" SET allowed_directories = [{', '.join(allowed)}];"
                " SET enable_external_access = false; SET lock_configuration = true"
            )
            yield connection
        except (duckdb.IOException, duckdb.PermissionException) as error:
            raise _explained(error, path) from None


def _in_parquet(connection: duck.Connection) -> list[str]:
    return duck.column(connection, "SELECT fingerprint FROM _store.outputs WHERE records_in = 'parquet'")


def _readable(connection: duck.Connection, folder: Folder) -> list[Path]:
    """The folders of records. A damaged one is left out, so that a query fails rather than miss rows."""
    try:
        whole = [folder.outputs / name for name in _in_parquet(connection) if not folder.is_damaged(name)]
        # In a temporary copy the tables are links, which DuckDB follows only if they are named.
        return [*whole, *(table for each in whole for table in each.glob("*") if table.is_symlink())]
    except PermissionError:  # this user may read the database, but not its folder
        return [folder.outputs]


def are_intact(connection: duck.Connection, table: str, fingerprint: str | None = None) -> bool:
    """Whether the Parquet parts of a record-level table pass their checksums, in one output or in all."""
    folder = Folder(Path(duck.scalar(connection, "SELECT getvariable('ivflow_outputs')")).parent)
    try:
        return not any(
            folder.is_damaged(name) or checksums.damaged_files(folder.outputs / name, table)
            for name in _in_parquet(connection)
            if fingerprint in (None, name)
        )
    except PermissionError:  # then DuckDB cannot read them either
        return True


def warn_of_damage(left_out: str) -> str:
    """For a reader that can do without the records. Returns the message."""
    message = f"stored records are damaged, so {left_out}; `ivflow check` says how to mend them"
    logging.getLogger("ivflow").warning(f"warning: {message}")
    return message


def _explained(error: duckdb.Error, path: Path) -> IvflowError:
    if database.is_corrupt(error):
        return database.damaged(path)
    if isinstance(error, duckdb.PermissionException) and re.search(r"/outputs/\w+/\w+/\*", str(error)):
        hint = "`ivflow run` rebuilds them if the source is unchanged; `ivflow check` says more"
        return InputError(f"the records stored in {Folder.beside(path).root} are damaged", hint)
    if "No files found" not in str(error):
        return InputError(duck.reason(error))
    return InputError(
        f"the records of {path.name} are in the folder {Folder.beside(path).root}, and are not there now",
        "put that folder back beside the file, or run again",
    )


@contextmanager
def user_query(path: Path, query: str) -> Iterator[duckdb.DuckDBPyRelation]:
    """The relation for a user's query. DuckDB's errors, also while it is read, become ours.

    The query starts without access to any records. Each refusal names a table that it reads, through
    whatever views, and it gets that table once the parts have passed their checksums.
    """
    verified: list[Path] = []
    while True:
        with open_reader(path, verified) as connection:
            try:
                try:
                    relation = _relation(connection, query)
                except duckdb.PermissionException as error:
                    table = _refused_table(connection, folder_of(connection, path), error)
                    if not table or table in verified:
                        raise
                    verified.append(table)
                    continue
                yield relation
                return
            except duckdb.Error as error:
                raise _explained(error, path) from None


def _relation(connection: duck.Connection, query: str) -> duckdb.DuckDBPyRelation:
    statements = connection.extract_statements(query)
    if len(statements) != 1 or not _only_reads(connection, statements[0].query):
        hint = "to add tables or views of your own, open the file in a DuckDB client"
        raise InputError("only a single query that reads is allowed here", hint)
    return connection.sql(query)


def _refused_table(connection: duck.Connection, folder: Folder, error: duckdb.Error) -> Path | None:
    """The folder of the stored table that a query was kept from, if that table is intact."""
    named = re.search(r'/outputs/(\w+)/(\w+)/[^/"]*"', str(error))
    if named and named[1] in _in_parquet(connection) and are_intact(connection, named[2], named[1]):
        return folder.outputs / named[1] / named[2]
    return None


def _only_reads(connection: duck.Connection, statement: str) -> bool:
    statement = re.sub(r"(?i)^\s*explain(\s+analy[sz]e)?\b", "", statement).rstrip("; \n")
    (parsed,) = connection.extract_statements(statement)
    if parsed.type.name == "MULTI":  # a PIVOT; only a query can stand in a FROM clause
        return len(connection.extract_statements(f"FROM ({statement}\n)")) == 1
    return parsed.type.name == "SELECT"


def scored_run(connection: duck.Connection, run_id: int | None) -> int:
    """`run_id` if that run has verdicts; by default the latest successful run."""
    if run_id is None:
        latest = duck.scalar(connection, "SELECT max(run_id) FROM runs WHERE status = 'succeeded'")
        if latest is None:
            raise InputError("no run has succeeded yet", "`ivflow runs` says why; a trial needs --run N")
        return int(latest)
    query = "SELECT 1 FROM _store.run_outputs WHERE run_id = ? AND stage = 'detect'"
    if not duck.scalar(connection, query, [run_id]):
        status = duck.scalar(connection, "SELECT status FROM runs WHERE run_id = ?", [run_id])
        why = {None: "is not kept", "failed": "failed"}.get(status, "ended before detect")
        raise InputError(f"run {run_id} has no verdicts: it {why}", "`ivflow runs` lists the runs")
    return run_id


def distinct_names(columns: Sequence[str]) -> list[str]:
    """A join can give two columns one name, which neither a frame nor a JSON object can hold."""
    names: list[str] = []
    for name in columns:
        while name.lower() in map(str.lower, names):
            name += "_"
        names.append(name)
    return names


def query_frame(path: Path, query: str) -> "pl.DataFrame":
    """A user's query as a frame. polars has no type for DuckDB's unions, and another for its intervals."""
    import polars as pl

    with user_query(path, query) as relation:
        names, kinds = distinct_names(relation.columns), [kind.id for kind in relation.types]
        columns = (
            f"{_FOR_POLARS.get(kind, '{}').format(f'#{place}')} AS {duck.name(name)}"
            for place, (name, kind) in enumerate(zip(names, kinds, strict=True), 1)
        )
        if names != relation.columns or _FOR_POLARS.keys() & kinds:
            relation = relation.project(", ".join(columns))
        try:
            frame = pl.DataFrame(relation)
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
            raise InputError(f"cannot get the query's result: {duck.reason(error)}") from None
    spans = (frame[name] for name, kind in zip(names, kinds, strict=True) if kind == "interval")
    return frame.with_columns(span.cast(pl.Duration("us")) for span in spans)

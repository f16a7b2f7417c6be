"""Makes the views that users query, and comments on them."""

import glob
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from _ivflow import duck
from _ivflow.errors import InputError
from _ivflow.schemas import resource
from _ivflow.tasks.store.catalog import record_table
from _ivflow.tasks.store.folder import Folder
from _ivflow.tasks.store.model import Output

_RECORD_STAGES = ("ingest", "dedupe", "assign")
_ORIGIN = "NULL::VARCHAR AS _unit, NULL::VARCHAR AS _file, NULL::BIGINT AS _row, NULL::VARCHAR AS _record"


@dataclass(frozen=True)
class _RecordView:
    table: str
    stages: tuple[str, ...]
    empty: str
    """Its columns when there is nothing to show."""
    last_only: bool = False
    """Show the last of the stages that was not skipped, rather than them all."""


_RECORD_VIEWS = {
    "records": _RecordView("records", _RECORD_STAGES[:1], _ORIGIN, last_only=True),
    "deduplicated": _RecordView("records", _RECORD_STAGES[:2], _ORIGIN, last_only=True),
    "assigned": _RecordView("records", _RECORD_STAGES, _ORIGIN, last_only=True),
    "dropped": _RecordView("dropped", _RECORD_STAGES, f"'' AS stage, '' AS reason, {_ORIGIN}"),
    "rejects": _RecordView(
        "rejects", ("ingest",), "'' AS file, 0::BIGINT AS line, '' AS column, '' AS text, '' AS reason"
    ),
    "assignments": _RecordView(
        "assignments", ("assign",), "'' AS item, '' AS unit, 0::DOUBLE AS distance2, true AS chosen"
    ),
}


def parquet(parts: list[Path]) -> str:
    """SQL that reads these files, whatever is in their paths."""
    paths = ", ".join(duck.text(glob.escape(str(part))) for part in parts)
    return f"read_parquet([{paths}], hive_partitioning = false)"


def create_history(connection: duck.Connection) -> None:
    connection.execute(resource("views.sql"))


def create_views(connection: duck.Connection, folder: Folder) -> None:
    """Make the record-level views, point `main` at the latest successful run, and comment on all."""
    comments = tomllib.loads(resource("comments.toml"))
    latest = connection.sql(
        "SELECT coalesce(max(run_id), 0) FROM _store.runs WHERE status = 'succeeded'"
    ).fetchall()[0][0]
    _check_names_are_free(connection, list(comments["views"]))
    for view, about in comments["views"].items():
        if view in _RECORD_VIEWS:
            _create_record_view(connection, folder, view, latest)
        elif view not in ("runs", "stage_runs"):
            order = f" ORDER BY {about['order']}" if "order" in about else ""
            connection.execute(
                f"CREATE OR REPLACE VIEW main.{view} AS"
                f" SELECT * EXCLUDE (run_id) FROM history.{view} WHERE run_id = {latest}{order}"
            )
    connection.execute(";".join(_comments(connection, comments)))


def _check_names_are_free(connection: duck.Connection, views: list[str]) -> None:
    tables = connection.sql("SELECT lower(table_name) FROM duckdb_tables() WHERE schema_name = 'main'")
    for (table,) in tables.fetchall():
        if table in views:
            raise InputError(
                f'the database has a table "{table}" where ivflow keeps a view', "rename it, and run again"
            )


def _create_record_view(connection: duck.Connection, folder: Folder, name: str, latest: int) -> None:
    view = _RECORD_VIEWS[name]
    stages = ", ".join(map(duck.text, view.stages))
    shown = f"SELECT run_id, output_id FROM _store.run_outputs WHERE stage IN ({stages})"
    if view.last_only:
        reached = f"SELECT run_id FROM _store.stage_runs WHERE stage = {duck.text(view.stages[-1])}"
        shown += f" AND run_id IN ({reached}) QUALIFY position = max(position) OVER (PARTITION BY run_id)"
    outputs = connection.sql(
        f"SELECT output_id, manifest, records_in, list(run_id ORDER BY run_id) FROM ({shown})"
        " JOIN _store.outputs USING (output_id) WHERE records_in <> 'pruned' GROUP BY ALL ORDER BY 1"
    ).fetchall()
    current, history = [], []
    for output_id, manifest, records_in, run_ids in outputs:
        output = Output.model_validate_json(manifest)
        if view.table not in output.tables:
            continue
        if records_in == "parquet":
            source = parquet(folder.parts(output.fingerprint, view.table))
        else:
            source = record_table(view.table, output_id)
        select = f"SELECT {_columns(connection, view.table, output, source)} FROM {source}"
        history.append(f"SELECT * FROM (SELECT unnest({run_ids}) AS run_id), ({select})")
        if latest in run_ids:
            current.append(select)
    for schema, selects, first in (("main", current, ""), ("history", history, "0 AS run_id, ")):
        body = " UNION ALL BY NAME ".join(selects) or f"SELECT {first}{view.empty} WHERE false"
        connection.execute(f"CREATE OR REPLACE VIEW {schema}.{name} AS {body}")


def _columns(connection: duck.Connection, table: str, output: Output, source: str) -> str:
    if table not in ("records", "dropped"):
        return "COLUMNS('^[^_]')"
    ours = [f"{duck.text(output.stage)} AS stage", "_reason AS reason"] if table == "dropped" else []
    reserved = {"run_id", "stage", "reason"} if ours else {"run_id"}
    names = [name for name in connection.sql(f"FROM {source}").columns if name != "_reason"]
    taken = {name.lower() for name in names}
    for name in names:
        alias = name
        while alias.lower() in reserved or (alias != name and alias.lower() in taken):
            alias = f"source_{alias}"
        ours.append(f"{duck.name(name)} AS {duck.name(alias)}")
    record_id = output.notes.get("record_id")
    origin = "_file || ':' || _row"
    record = f"coalesce({duck.name(record_id)}::VARCHAR, {origin})" if record_id else origin
    return ", ".join([*ours, f"{record} AS _record"])


def _comments(connection: duck.Connection, comments: dict[str, Any]) -> Iterator[str]:
    for view, about in comments["views"].items():
        texts = comments["columns"] | comments["views"].get(about.get("like"), {}) | about
        for schema in ("main",) if view in ("runs", "stage_runs") else ("main", "history"):
            suffix = " For every retained run." if schema == "history" else ""
            yield f"COMMENT ON VIEW {schema}.{view} IS {duck.text(about['about'] + suffix)}"
            for column in connection.sql(f"FROM {schema}.{view}").columns:
                text = texts[column] if _is_ours(view, column) else "A column of the source."
                yield f"COMMENT ON COLUMN {schema}.{view}.{duck.name(column)} IS {duck.text(text)}"


def _is_ours(view: str, column: str) -> bool:
    if view not in _RECORD_VIEWS:
        return True
    return column == "run_id" or f"AS {column}," in _RECORD_VIEWS[view].empty + ","

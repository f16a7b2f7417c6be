"""Makes the views that users query, and comments on them.

Making them all takes longer than the rest of a small run, so each group of views is remade only when its
definition changes. `main` follows the latest run through the macro `_store.latest()`.
"""

import glob
import tomllib
from collections.abc import Collection, Mapping, Sequence
from functools import cache
from string import Template
from typing import Any, NamedTuple

from _ivflow import duck
from _ivflow.errors import InputError
from _ivflow.fingerprints import fingerprint
from _ivflow.schemas import resource
from _ivflow.schemas.notes import RecordNotes
from _ivflow.schemas.tables import LEDGER_TABLES, RECORD_TABLES, TABLES, UNIT_TABLES
from _ivflow.tasks.records.columns import TIME
from _ivflow.tasks.store.catalog import record_table
from _ivflow.tasks.store.folder import Folder
from _ivflow.tasks.store.model import Output

UNIT_COLUMNS = ("run_id", *UNIT_TABLES["units"].described)
_STAGES = ("ingest", "dedupe", "assign")
_ORIGIN = {"_unit": "VARCHAR", "_file": "VARCHAR", "_row": "BIGINT", "_record": "VARCHAR"}
_REMOVAL = {"stage": "VARCHAR", "reason": "VARCHAR"}


class RecordView(NamedTuple):
    """The source's columns may differ from run to run, so each output's records are a table of their own."""

    table: str
    stages: tuple[str, ...]
    columns: Mapping[str, str]
    """Our own columns and their types, which are all it has when there is nothing to show."""

    @property
    def shown(self) -> str:
        """A query for the outputs that each run shows here."""
        stages = ", ".join(map(duck.text, self.stages))
        query = f"SELECT run_id, output_id FROM _store.run_outputs WHERE stage IN ({stages})"
        if self.table == "records":  # a skipped stage shows what the one before it left
            reached = f"SELECT run_id FROM _store.stage_runs WHERE stage = {duck.text(self.stages[-1])}"
            query += f" AND run_id IN ({reached}) QUALIFY position = max(position) OVER (PARTITION BY run_id)"
        return query


def _declared_columns(table: str) -> dict[str, str]:
    return {name: each.type for name, each in RECORD_TABLES[table].columns.items() if name != "_item"}


RECORD_VIEWS = {
    "records": RecordView("records", _STAGES[:1], _ORIGIN),
    "deduplicated": RecordView("records", _STAGES[:2], _ORIGIN),
    "assigned": RecordView("records", _STAGES, _ORIGIN),
    "dropped": RecordView("dropped", (*_STAGES, "aggregate"), _REMOVAL | _ORIGIN),
    "rejects": RecordView("rejects", ("ingest",), _declared_columns("rejects")),
    "assignments": RecordView("assignments", ("assign",), _declared_columns("assignments")),
}


def _record_views(connection: duck.Connection, latest: int) -> dict[str, list[str]]:
    """For each view, the statements that make it in `main` and in `history`."""
    shown = " UNION ALL ".join(
        f"SELECT {duck.text(name)} AS name, * FROM ({view.shown})" for name, view in RECORD_VIEWS.items()
    )
    outputs = connection.sql(
        f"SELECT name, output_id, manifest, records_in, bool_or(run_id = {latest}) FROM ({shown})"
        " JOIN _store.outputs USING (output_id) WHERE records_in <> 'pruned' GROUP BY ALL ORDER BY output_id"
    ).fetchall()
    selects: dict[tuple[str, str], list[str]] = {}
    for name, output_id, manifest, records_in, is_current in outputs:
        view, output = RECORD_VIEWS[name], Output.model_validate_json(manifest)
        source = record_source(view.table, output_id, output.fingerprint, records_in)
        select = f"SELECT {_columns(connection, view, output, source)} FROM {source}"
        runs = f"SELECT run_id FROM ({view.shown}) WHERE output_id = {output_id}"
        selects.setdefault(("history", name), []).append(f"SELECT * FROM ({runs}), ({select})")
        if is_current:
            selects.setdefault(("main", name), []).append(select)

    def statement(schema: str, name: str) -> str:
        types = ({"run_id": "INTEGER"} if schema == "history" else {}) | dict(RECORD_VIEWS[name].columns)
        nothing = ", ".join(f"NULL::{kind} AS {duck.name(column)}" for column, kind in types.items())
        body = " UNION ALL BY NAME ".join(selects.get((schema, name), ())) or f"SELECT {nothing} WHERE false"
        return f"CREATE OR REPLACE VIEW {schema}.{name} AS {body}"

    return {name: [statement("main", name), statement("history", name)] for name in RECORD_VIEWS}


def record_source(table: str, output_id: int, fingerprint: str, records_in: str) -> str:
    """SQL that reads a stored record-level table, also from a folder that has been moved."""
    if records_in == "database":
        return record_table(table, output_id)
    folder = duck.text(f"/outputs/{fingerprint}/{table}/")
    parts = "coalesce(getvariable('ivflow_part'), '*.parquet')"
    return f"read_parquet(_store.folder() || {folder} || {parts}, hive_partitioning = false)"


def _columns(connection: duck.Connection, view: RecordView, output: Output, source: str) -> str:
    if "_record" not in view.columns:
        return ", ".join(map(duck.name, view.columns))
    ours = [f"{duck.text(output.stage)} AS stage", "_reason AS reason"] if view.table == "dropped" else []
    reserved = {"run_id", "stage", "reason"} if ours else {"run_id"}
    names = [name for name in connection.sql(f"FROM {source}").columns if name not in ("_reason", TIME)]
    ours += [f"{duck.name(name)} AS {alias(name, names, reserved)}" for name in names]
    return ", ".join([*ours, f"{record_id(output.noted(RecordNotes).record_id)} AS _record"])


def _unit_views(connection: duck.Connection, latest: int) -> list[str]:
    """The statements that make the view `units`, whose last columns are each run's unit columns."""
    rows = (
        "FROM (SELECT run_id, t.* FROM _store.shown l"
        " JOIN _store.units t ON t.output_id = l.aggregate_id AND t.unit = l.unit)"
    )
    selects, current = [], list(UNIT_COLUMNS)
    for names, has_time, runs in connection.sql(resource("unit_columns.sql")).fetchall():
        columns = [*UNIT_COLUMNS, *_key_columns(names, has_time)]
        selects.append(f"SELECT {', '.join(columns)} {rows} WHERE run_id IN ({', '.join(map(str, runs))})")
        if latest in runs:
            current = columns
    history = " UNION ALL BY NAME ".join(selects) or f"SELECT {', '.join(UNIT_COLUMNS)} {rows}"
    return [
        f"CREATE OR REPLACE VIEW history.units AS {history}",
        f"CREATE OR REPLACE VIEW main.units AS SELECT {', '.join(current[1:])} {rows}"
        " WHERE run_id = _store.latest()",
    ]


def _key_columns(names: Sequence[str], has_time: bool) -> list[str]:
    lowered = [name.lower() for name in names]
    if lowered == ["entity"] or (lowered == ["unit"] and not has_time):
        return []  # our column of that name holds the same values
    return [f"keys[{place}] AS {alias(name, names, UNIT_COLUMNS)}" for place, name in enumerate(names, 1)]


def alias(name: str, names: Sequence[str], reserved: Collection[str]) -> str:
    """The quoted name of one of the source's columns `names`, with a prefix if it clashes with ours."""
    shown = name
    while shown.lower() in reserved or (shown != name and shown.lower() in map(str.lower, names)):
        shown = f"source_{shown}"
    return duck.name(shown)


def record_id(column: str | None) -> str:
    """SQL for a stored record's id."""
    origin = "_file || ':' || _row"
    return f"coalesce({duck.name(column)}::VARCHAR, {origin})" if column else origin


_WITHOUT_HISTORY = ("runs", "stage_runs", "alerts", "marks", "alert_incidents", "incident_units")
# The views that also have columns of the source, and our own columns in each.
_OWN_COLUMNS = {name: ("run_id", *view.columns) for name, view in RECORD_VIEWS.items()}
_OWN_COLUMNS["units"] = UNIT_COLUMNS


@cache
def _comments() -> dict[str, Any]:
    comments = tomllib.loads(resource("comments.toml"))
    for name, table in TABLES.items():
        if table.about:
            comments["views"][name] = table.described | {"about": table.about, "order": table.order}
    for view in comments["views"].values():
        for name in view.pop("tables", ()):
            view |= UNIT_TABLES[name].described | view
    return comments


def view_names() -> set[str]:
    return set(_comments()["views"])


def create_fixed_views(connection: duck.Connection) -> None:
    """The views whose columns do not depend on the source, and any table or column that they lack."""
    script = ["CREATE MACRO IF NOT EXISTS _store.latest() AS 0", resource("run_outputs.sql")]
    for name, table in UNIT_TABLES.items():
        script.append(f"CREATE TABLE IF NOT EXISTS _store.{name} (output_id INTEGER NOT NULL)")
        script += (
            f"ALTER TABLE _store.{name} ADD COLUMN IF NOT EXISTS {duck.name(each)} {column.type}"
            for each, column in table.columns.items()
        )
    script += [resource("ledger.sql"), resource("sources.sql")]
    described = {}
    for name, table in UNIT_TABLES.items():
        shown = ", ".join(f"t.{duck.name(own)} AS {duck.name(each)}" for each, own in table.shown.items())
        if stage := LEDGER_TABLES.get(name):
            visible = "WHERE NOT is_hidden" if name == "intervals" else ""
            described[name] = f"(SELECT output_id AS {stage}_id, {shown} FROM _store.{name} t {visible})"
            rows = f"_store.shown l JOIN _store.{name} t ON t.output_id = l.{stage}_id AND t.unit = l.unit"
        else:
            rows = f"_store.run_outputs JOIN _store.{name} t USING (output_id)"
            described[name] = f"(SELECT run_id, {shown} FROM {rows})"
        if table.about:
            script.append(f"CREATE OR REPLACE VIEW history.{name} AS SELECT run_id, {shown} FROM {rows}")
    script += [Template(resource("views.sql")).substitute(described), resource("interactions.sql")]
    views = {name: about for name, about in _comments()["views"].items() if name not in _OWN_COLUMNS}
    for name, about in views.items():
        if name not in _WITHOUT_HISTORY:
            order = f" ORDER BY {about['order']}" if about.get("order") else ""
            script.append(
                f"CREATE OR REPLACE VIEW main.{name} AS"
                f" SELECT * EXCLUDE (run_id) FROM history.{name} WHERE run_id = _store.latest(){order}"
            )
    _create(connection, _state(connection), "fixed", list(views), script)


def show_latest_run(connection: duck.Connection) -> None:
    """Point `main` at the latest successful run."""
    query = "SELECT coalesce(max(run_id), 0) FROM _store.runs WHERE status = 'succeeded'"
    connection.execute(f"CREATE OR REPLACE MACRO _store.latest() AS {duck.scalar(connection, query)}")


def create_source_views(connection: duck.Connection, folder: Folder) -> None:
    """The views that have the source's columns."""
    latest = duck.scalar(connection, "SELECT _store.latest()")
    # A view cannot ask where its own file is, so a client that has moved it must say so.
    here = f"coalesce(getvariable('ivflow_folder'), {duck.text(glob.escape(str(folder.root)))})"
    connection.execute(f"SET VARIABLE ivflow_folder = {duck.literal_path(folder.root)}")
    connection.execute(f"CREATE OR REPLACE MACRO _store.folder() AS {here}")
    state = _state(connection)
    # One part shows the columns, and DuckDB would list thousands for each statement.
    connection.execute("SET VARIABLE ivflow_part = '000000000.parquet'")
    for name, script in _record_views(connection, latest).items():
        _create(connection, state, name, [name], script)
    connection.execute("RESET VARIABLE ivflow_part")
    create_unit_views(connection)


def create_unit_views(connection: duck.Connection) -> None:
    script = _unit_views(connection, duck.scalar(connection, "SELECT _store.latest()"))
    _create(connection, _state(connection), "units", ["units"], script)


def _state(connection: duck.Connection) -> dict[str, str]:
    """The fingerprint of each group's definition, and the kind of each object that users can see."""
    state = dict(
        connection.sql(
            "SELECT name, fingerprint FROM _store.views"
            " UNION ALL SELECT schema_name || '.' || lower(view_name), 'view' FROM"
            " duckdb_views() WHERE NOT internal"
            " UNION ALL SELECT schema_name || '.' || lower(table_name), 'table' FROM duckdb_tables()"
        ).fetchall()
    )
    # These names belonged to users' own tables or views before a release of ours came to need them.
    for name in duck.column(connection, "FROM _store.taken"):
        if name in state:
            state[name] = "taken"
        else:  # its owner has dropped or renamed it
            connection.execute("DELETE FROM _store.taken WHERE name = ?", [name])
    return state


def _create(
    connection: duck.Connection, state: Mapping[str, str], group: str, names: list[str], script: list[str]
) -> None:
    """Run the `script` that makes the views `names`, unless it is the one that last made them."""
    views = [("main", name) for name in names]
    views += [("history", name) for name in names if name not in _WITHOUT_HISTORY]
    for schema, name in [view for view in views if state.get(".".join(view)) == "taken"]:
        views.remove((schema, name))
        script = [each.replace(f"VIEW main.{name} AS", f"VIEW history.latest_{name} AS") for each in script]
    for schema, name in views:
        kind = state.get(f"{schema}.{name}")
        if kind == "table" or (kind == "view" and group not in state):  # a view that we never made
            hint = "rename it, and run again"
            raise InputError(f'the database has a {kind} "{name}" where ivflow keeps a view', hint)
    wanted = fingerprint([script, _comments()])
    if state.get(group) == wanted and all(f"{schema}.{name}" in state for schema, name in views):
        return
    connection.execute(";\n".join(script))
    connection.execute(";\n".join(line for view in views for line in _comment(connection, *view)))
    connection.execute("DELETE FROM _store.views WHERE name = ?", [group])
    connection.execute("INSERT INTO _store.views VALUES (?, ?)", [group, wanted])


def _comment(connection: duck.Connection, schema: str, name: str) -> list[str]:
    comments = _comments()
    about = comments["views"][name]
    texts = comments["columns"] | about
    suffix = " For every retained run." if schema == "history" else ""
    lines = [f"COMMENT ON VIEW {schema}.{name} IS {duck.text(about['about'] + suffix)}"]
    for column in connection.sql(f"FROM {schema}.{name}").columns:
        is_ours = name not in _OWN_COLUMNS or column in _OWN_COLUMNS[name]
        text = texts[column] if is_ours else "A column of the source."
        lines.append(f"COMMENT ON COLUMN {schema}.{name}.{duck.name(column)} IS {duck.text(text)}")
    return lines

"""Makes the views that users query, and comments on them.

Making them all takes longer than the rest of a small run, so each group of views is remade only when its
definition changes. `main` follows the latest run through the macro `_store.latest()`.
"""

import glob
import tomllib
from collections.abc import Mapping
from functools import cache
from string import Template
from typing import Any

from _ivflow import duck
from _ivflow.errors import InputError
from _ivflow.fingerprints import fingerprint
from _ivflow.schemas import resource
from _ivflow.schemas.tables import LEDGER_TABLES, TABLES, UNIT_TABLES
from _ivflow.tasks.store.folder import Folder
from _ivflow.tasks.store.source_views import RECORD_VIEWS, UNIT_COLUMNS, record_views, unit_views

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
    for name, script in record_views(connection, latest).items():
        _create(connection, state, name, [name], script)
    connection.execute("RESET VARIABLE ivflow_part")
    create_unit_views(connection)


def create_unit_views(connection: duck.Connection) -> None:
    script = unit_views(connection, duck.scalar(connection, "SELECT _store.latest()"))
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
            raise InputError(
                f'the database has a {kind} "{name}" where ivflow keeps a view', "rename it, and run again"
            )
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

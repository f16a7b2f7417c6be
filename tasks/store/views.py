"""Makes the views that users query, and comments on them.

Making them all takes longer than the rest of a small run, so each group of views is remade only when its
definition changes. `main` follows the latest run through the macro `_store.latest()`.
"""

import glob
import tomllib
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from string import Template
from typing import Any

from _ivflow import duck
from _ivflow.errors import InputError
from _ivflow.fingerprints import fingerprint
from _ivflow.schemas import resource
from _ivflow.schemas.tables import UNIT_TABLES
from _ivflow.tasks.store import archive
from _ivflow.tasks.store.folder import Folder
from _ivflow.tasks.store.source_views import (
    RECORD_VIEWS,
    UNIT_COLUMNS,
    first_parts_only,
    record_views,
    unit_views,
)

_WITHOUT_HISTORY = ("runs", "stage_runs", "alerts", "marks")
_WITH_SOURCE_COLUMNS = (*RECORD_VIEWS, "units")


@cache
def _comments() -> dict[str, Any]:
    comments = tomllib.loads(resource("comments.toml"))
    for name, table in UNIT_TABLES.items():
        if table.about:
            comments["views"][name] = {"about": table.about, "order": table.order, "tables": [name]}
    for view in comments["views"].values():
        for name in view.pop("tables", ()):
            view |= UNIT_TABLES[name].described | view
    return comments


def create_fixed_views(connection: duck.Connection) -> None:
    """The views whose columns do not depend on the source, and any table or column that they lack."""
    script = ["CREATE MACRO IF NOT EXISTS _store.latest() AS 0", resource("run_outputs.sql")]
    by_run, has_archive = {}, archive.exists(connection)
    archived = (*archive.OF_UNITS, *archive.OF_THE_MODEL) if has_archive else ()
    script += [resource("archive.sql")] if has_archive else []
    for name, table in UNIT_TABLES.items():
        stored = table.stored_as or name
        script.append(f"CREATE TABLE IF NOT EXISTS _store.{stored} (output_id INTEGER NOT NULL)")
        script += (
            f"ALTER TABLE {place} ADD COLUMN IF NOT EXISTS {duck.name(each)} {column.type}"
            for place in (f"_store.{stored}", f"_archive.{name}")[: 1 + (name in archived)]
            for each, column in table.columns.items()
        )
        shown = ", ".join(f"t.{duck.name(own)} AS {duck.name(each)}" for each, own in table.shown.items())
        if not shown:
            continue
        by_run[name] = f"(SELECT run_id, {shown} FROM {archive.by_run(name, has_archive)} t)"
        if table.about:
            script.append(f"CREATE OR REPLACE VIEW history.{name} AS {by_run[name]}")
    script.append(resource("alert_columns.sql"))
    script.append(resource("sources.sql"))
    script.append(resource("intervals.sql"))
    script.append(Template(resource("views.sql")).substitute(by_run))
    script += _interactions(has_archive)
    views = {name: about for name, about in _comments()["views"].items() if name not in _WITH_SOURCE_COLUMNS}
    for name, about in views.items():
        if name not in _WITHOUT_HISTORY:
            order = f" ORDER BY {about['order']}" if about.get("order") else ""
            script.append(
                f"CREATE OR REPLACE VIEW main.{name} AS"
                f" SELECT * EXCLUDE (run_id) FROM history.{name} WHERE run_id = _store.latest(){order}"
            )
    _create(connection, _state(connection), "fixed", list(views), script, lambda column: True)


def _interactions(has_archive: bool) -> list[str]:
    """An archived unit's are worked out with the model that scored it."""
    query = Template(resource("interactions.sql"))
    script = [query.substitute(schema="_store", outputs="_store.run_outputs")]
    rows = "FROM _store.interactions"
    if has_archive:
        script.append(query.substitute(schema="_archive", outputs="_archive.run_outputs"))
        rows += (
            " UNION ALL SELECT s.run_id, i.* EXCLUDE (run_id)"
            " FROM _archive.shown s JOIN _archive.interactions i ON i.run_id = s.output_id"
            f" {archive.IF_SHOWN}"
        )
    return [*script, f"CREATE OR REPLACE VIEW history.interactions AS {rows}"]


def show_latest_run(connection: duck.Connection, folder: Folder) -> None:
    """Point `main` at the latest successful run, and update the views that have the source's columns."""
    query = "SELECT coalesce(max(run_id), 0) FROM _store.runs WHERE status = 'succeeded'"
    latest = duck.scalar(connection, query)
    connection.execute(f"CREATE OR REPLACE MACRO _store.latest() AS {latest}")
    # A view cannot ask where its own file is, so a client that has moved it must say so.
    here = f"coalesce(getvariable('ivflow_folder'), {duck.text(glob.escape(str(folder.root)))})"
    connection.execute(f"SET VARIABLE ivflow_folder = {duck.literal_path(folder.root)}")
    connection.execute(f"CREATE OR REPLACE MACRO _store.folder() AS {here}")
    state = _state(connection)
    with first_parts_only(connection):
        for name, script in record_views(connection, latest).items():
            _create(connection, state, name, [name], script, RECORD_VIEWS[name].is_ours)
    script = unit_views(connection, latest)
    _create(connection, state, "units", ["units"], script, lambda column: column in UNIT_COLUMNS)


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
    connection: duck.Connection,
    state: Mapping[str, str],
    group: str,
    names: Sequence[str],
    script: Sequence[str],
    is_ours: Callable[[str], bool],
) -> None:
    """Run the `script` that makes the views `names`, unless it is the one that last made them."""
    views = [
        (schema, name)
        for name in names
        for schema in ("main", "history")
        if schema == "main" or name not in _WITHOUT_HISTORY
    ]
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
    connection.execute(";\n".join(line for view in views for line in _comment(connection, *view, is_ours)))
    connection.execute("DELETE FROM _store.views WHERE name = ?", [group])
    connection.execute("INSERT INTO _store.views VALUES (?, ?)", [group, wanted])


def _comment(
    connection: duck.Connection, schema: str, name: str, is_ours: Callable[[str], bool]
) -> list[str]:
    comments = _comments()
    about = comments["views"][name]
    texts = comments["columns"] | about
    suffix = " For every retained run." if schema == "history" else ""
    lines = [f"COMMENT ON VIEW {schema}.{name} IS {duck.text(about['about'] + suffix)}"]
    for column in connection.sql(f"FROM {schema}.{name}").columns:
        text = texts[column] if is_ours(column) else "A column of the source."
        lines.append(f"COMMENT ON COLUMN {schema}.{name}.{duck.name(column)} IS {duck.text(text)}")
    return lines

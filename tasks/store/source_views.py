"""The views that have columns of the user's source: those on records, and `units`.

These columns may differ from run to run, so each output's records are a table of their own.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from _ivflow import duck
from _ivflow.schemas import resource
from _ivflow.schemas.notes import RecordNotes
from _ivflow.schemas.tables import RECORD_TABLES, UNIT_TABLES
from _ivflow.tasks.records.columns import TIME
from _ivflow.tasks.store.catalog import record_table
from _ivflow.tasks.store.model import Output

UNIT_COLUMNS = ("run_id", *UNIT_TABLES["units"].described)
_STAGES = ("ingest", "dedupe", "assign")
_ORIGIN = {"_unit": "VARCHAR", "_file": "VARCHAR", "_row": "BIGINT", "_record": "VARCHAR"}
_REMOVAL = {"stage": "VARCHAR", "reason": "VARCHAR"}


class RecordView(NamedTuple):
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


def record_views(connection: duck.Connection, latest: int) -> dict[str, list[str]]:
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


def unit_views(connection: duck.Connection, latest: int) -> list[str]:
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

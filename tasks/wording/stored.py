"""Reads units' facts from a finished run."""

import json
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import duckdb

from _ivflow import duck
from _ivflow.errors import InputError
from _ivflow.schemas import resource
from _ivflow.schemas.notes import AggregateNotes, BaselineNotes, SourceNotes, StabilityNotes
from _ivflow.tasks.records.columns import plain
from _ivflow.tasks.store import archive
from _ivflow.tasks.store.model import Output
from _ivflow.tasks.store.reader import are_intact, warn_of_damage
from _ivflow.tasks.store.source_views import record_id, record_source
from _ivflow.tasks.wording.facts import Bounds, Cell, Facts, means, runners_up
from _ivflow.tasks.wording.story import MOST_DRIVERS, Story, tell, usual_for

_EARLIER_RUNS = 10
_MOST_SEARCHED = 2_000_000
_SHORTENED = r"'(?s)^(.{39})..+', '\1…'"

Row = dict[str, Any]


class _Run:
    """Queries on one run's outputs, about some of its units."""

    def __init__(
        self, connection: duck.Connection, run_id: int, units: Sequence[str], *, is_archived: bool
    ) -> None:
        self.connection = connection
        if is_archived:
            (run,) = archive.archived_runs(connection, run_id)
            self.config, self.outputs = (
                run.config,
                {stage: (run_id, each, "pruned") for stage, each in run.outputs.items()},
            )
        else:
            self.config = json.loads(
                duck.scalar(connection, f"SELECT config FROM runs WHERE run_id = {run_id}")
            )
            outputs = connection.sql(
                "SELECT o.stage, output_id, manifest, records_in FROM _store.run_outputs"
                f" JOIN _store.outputs o USING (output_id) WHERE run_id = {run_id} ORDER BY position"
            ).fetchall()
            self.outputs = {
                stage: (number, Output.model_validate_json(text), where)
                for stage, number, text, where in outputs
            }
        if "explain" not in self.outputs:
            raise InputError(f"run {run_id} stopped before the explain stage", "`ivflow run` completes it")
        # Literals let DuckDB skip most of a table of millions of cells, and `=` does so through joins too.
        listed = ", ".join(map(duck.text, units)) or "NULL"
        self._names: dict[str, object] = {
            stage: self.outputs.get(stage, (0,))[0]
            for stage in ("aggregate", "baseline", "fit", "detect", "explain", "stability", "segments")
        }
        self._names |= {
            "store": "_archive" if is_archived else "_store",
            "interactions": "_archive.interactions" if is_archived else "history.interactions",
            "run": run_id,
            "shown_in": 0 if is_archived else run_id,
            "from_run": self.config["fit"]["from_run"] or "NULL",
            "units": f"= {listed}" if len(units) == 1 else f"IN ({listed})",
            "earlier": _EARLIER_RUNS,
        }

    def rows(self, name: str) -> list[Row]:
        relation = self.connection.sql(resource(f"wording/{name}.sql").format(**self._names))
        return [dict(zip(relation.columns, row, strict=True)) for row in relation.fetchall()]

    def by_unit(self, name: str) -> dict[str, list[Row]]:
        grouped = defaultdict(list)
        for row in self.rows(name):
            grouped[row["unit"]].append(row)
        return grouped


def read_stories(connection: duck.Connection, run_id: int, units: Sequence[str]) -> list[Story]:
    """In the order of `units`, which the run must show. An archived one is told as it was scored."""
    archived = {}
    if archive.exists(connection):
        query = (
            "SELECT output_id, list(unit) FROM _archive.shown JOIN _archive.units USING (output_id)"
            " WHERE run_id = ? AND unit IN (SELECT unnest(?::VARCHAR[])) GROUP BY 1"
        )
        archived = dict(connection.execute(query, [run_id, list(units)]).fetchall())
    stories: dict[str, Story] = {}
    for scorer, own in archived.items():
        stories |= _stories(_Run(connection, scorer, own, is_archived=True), own)
    if (own := [unit for unit in units if unit not in stories]) or not units:
        stories |= _stories(_Run(connection, run_id, own, is_archived=False), own)
    return [stories[unit] for unit in units]


def _stories(run: _Run, units: Sequence[str]) -> dict[str, Story]:
    scores, cells, pairs, earlier = map(run.by_unit, ("scores", "cells", "interaction", "earlier"))
    refits = run.outputs["stability"][1].noted(StabilityNotes).refits if "stability" in run.outputs else 0
    records = _describe_records(run, [row for rows in cells.values() for row in rows if row["rank"]])
    if "baseline" in run.outputs:
        _compare_with_usual(run, cells)
    neighbours = _neighbours(run)
    segments = run.by_unit("segments") if "segments" in run.outputs else None
    notes = run.outputs["aggregate"][1].noted(AggregateNotes)
    stories = {}
    for unit in units:
        score, own = scores[unit][0], [row for row in cells[unit] if row["rank"]]
        facts = Facts(
            unit,
            score["verdict"],
            score["distance2"],
            score["cutoff"],
            [
                Cell(row["variable"], row["value"], row["reading"], row["partner"], row["flagged"])
                for row in own
            ],
            {row["variable"]: _bounds(row, notes, has_others=len(own) > 1) for row in own},
            [row["variable"] for row in cells[unit] if not row["rank"]],
            score["apart"],
            (score["stability"], refits) if refits else None,
            score["from_run"],
            next(((row["variable_a"], row["variable_b"], row["value"]) for row in pairs[unit]), None),
            [(row["run_id"], row["verdict"]) for row in earlier[unit]],
            max(row["n_records"] or 0 for row in cells[unit]),
            neighbours.get(unit, {}),
            None if segments is None else {row["variable"]: row["text"] for row in segments[unit]},
            notes.definitions.trim,
        )
        stories[unit] = tell(facts, records)
    return stories


def _compare_with_usual(run: _Run, cells: dict[str, list[Row]]) -> None:
    every = run.outputs["baseline"][1].noted(BaselineNotes).every
    usual = {(row["unit"], row["variable"]): row for row in run.rows("usual")}
    for row in (row for rows in cells.values() for row in rows if row["rank"]):
        own = usual[row["unit"], row["variable"]]
        row |= own | {"norm": usual_for(own["whose"], own["bucket"], every, own["holiday"])}


def _neighbours(run: _Run) -> dict[str, dict[str, str]]:
    """Each unit's neighbours. One with the unit's own entity is called by its bucket alone."""
    if "neighbours" not in run.outputs["explain"][1].tables:
        return {}
    has_time = run.outputs["ingest"][1].noted(SourceNotes).time
    names: dict[str, dict[str, str]] = defaultdict(dict)
    for row in run.rows("neighbours"):
        entity, _, bucket = row["neighbour"].rpartition(" / ")
        is_own = has_time and entity == row["unit"].rpartition(" / ")[0]
        names[row["unit"]][row["neighbour"]] = bucket if is_own else row["neighbour"]
    return names


def _bounds(row: Row, notes: AggregateNotes, *, has_others: bool) -> Bounds:
    def pair(first: str, second: str) -> Any:
        return None if row[first] is None else (row[first], row[second])

    return Bounds(
        pair("lower", "upper"),
        pair("typical_lower", "typical_upper"),
        row["deviation"],
        row.get("norm", "typical"),
        pair("expected_lower", "expected_upper") if has_others else None,
        row["expression"],
        row["source_column"],
        pair("source_lower", "source_upper"),
        pair("lower_record", "upper_record"),
        row["measured_in"],
        runners_up(row),
        means(row),
        notes.is_trimmed(row["variable"]),
    )


def _describe_records(run: _Run, cells: Sequence[Row]) -> dict[str, str]:
    """What names a record to a person: its item, or its time. Large tables are not searched for that."""
    number, ingest, where = run.outputs["ingest"]
    layout = ingest.noted(SourceNotes)
    ids = {
        row[side] for row in cells if row["rank"] <= MOST_DRIVERS for side in ("lower_record", "upper_record")
    } - {None}
    if where == "pruned" or ingest.rows_out > _MOST_SEARCHED or not ids:
        return {}
    if not are_intact(run.connection, "records", ingest.fingerprint):
        warn_of_damage("records are named by their ids alone")
        return {}
    table = record_source("records", number, ingest.fingerprint, where)
    try:
        spelling = {plain(name): name for name in run.connection.sql(f"FROM {table}").columns}
    except (duckdb.IOException, duckdb.PermissionException):  # missing; the ids will do
        return {}
    texts = [name for name, why in layout.left_out.items() if why == "text"]
    names = [
        spelling[plain(name)] for name in run.config["dedupe"]["key"] or filter(None, [layout.time])
    ] or texts
    if not names:
        return {}
    words = ", ".join(f"regexp_replace({duck.name(name)}::VARCHAR, {_SHORTENED})" for name in names[:2])
    record = record_id(layout.record_id)
    query = f"SELECT {record}, concat_ws(', ', {words}) FROM {table}"
    query += f" WHERE {record} IN (SELECT unnest(?::VARCHAR[]))"
    return dict(run.connection.execute(query, [sorted(ids)]).fetchall())

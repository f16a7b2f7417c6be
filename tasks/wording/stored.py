"""Reads units' judgments from a finished run, in the same few queries however many models gave them."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import duckdb

from _ivflow import duck
from _ivflow.schemas import resource
from _ivflow.schemas.notes import AggregateNotes, BaselineNotes, SourceNotes, StabilityNotes
from _ivflow.tasks.records.columns import plain
from _ivflow.tasks.store.model import Output
from _ivflow.tasks.store.reader import are_intact, warn_of_damage
from _ivflow.tasks.store.views import record_id, record_source
from _ivflow.tasks.wording.facts import Bounds, Cell, Facts, bounds_of, measure_bounds
from _ivflow.tasks.wording.story import MOST_DRIVERS, Story, tell, usual_for

_MOST_EARLIER = 10
_MOST_SEARCHED = 2_000_000
_SHORTENED = r"'(?s)^(.{39})..+', '\1…'"
_QUERIES = ("scores", "cells", "history", "interaction", "neighbours", "segments", "measures")
_NOTES: dict[str, Any] = {"aggregate": AggregateNotes, "baseline": BaselineNotes, "stability": StabilityNotes}

Row = dict[str, Any]


@dataclass(frozen=True)
class Judgment:
    """A unit as the run that scored it saw it."""

    story: Story
    cells: list[Row]
    """Its rows of cells.sql."""
    history: list[Row]
    """Its rows of history.sql, of which the last is this judgment."""


def read_judgments(connection: duck.Connection, run_id: int, units: Sequence[str]) -> list[Judgment]:
    """Of those `units` that the run shows with an explanation, in their order.

    Of a pruned run, the judgments that incidents rest on can still be read.
    """
    labels = ", ".join(map(duck.text, units)) or "NULL"
    connection.execute(
        "CREATE OR REPLACE TEMP TABLE judged AS FROM _store.shown"
        f" WHERE run_id = {run_id} AND unit IN ({labels}) AND explain_id NOT NULL"
    )
    rows: dict[str, dict[str, list[Row]]] = defaultdict(lambda: defaultdict(list))
    for name in _QUERIES:
        relation = connection.sql(resource(f"wording/{name}.sql").format(run=run_id, units=labels))
        names = relation.columns
        for values in relation.fetchall():
            row = dict(zip(names, values, strict=True))
            rows[row["unit"]][name].append(row)
    notes = _read_notes(connection)
    facts = [_facts(rows[unit], notes) for unit in units if rows[unit]["scores"]]
    records = _describe_records(connection, run_id, facts)
    return [
        Judgment(tell(each, records.get(each.unit, {})), rows[each.unit]["cells"], rows[each.unit]["history"])
        for each in facts
    ]


def _read_notes(connection: duck.Connection) -> dict[int, Any]:
    """The notes of the outputs that `judged` leads to, by their ids."""
    found = connection.sql(
        "SELECT output_id, stage, manifest FROM _store.outputs"
        " WHERE output_id IN (SELECT unnest([aggregate_id, baseline_id, stability_id]) FROM judged)"
    ).fetchall()
    return {number: Output.model_validate_json(text).noted(_NOTES[stage]) for number, stage, text in found}


def _facts(rows: Mapping[str, list[Row]], notes: Mapping[int, Any]) -> Facts:
    """From one unit's rows of each query."""
    (score,) = rows["scores"]
    aggregate, baseline = notes[score["aggregate_id"]], notes.get(score["baseline_id"])
    stability, share = notes.get(score["stability_id"]), score["stability"]
    present = [row for row in rows["cells"] if row["rank"]]
    bounds = {}
    for row in present:
        norm = "typical"
        if baseline:
            norm = usual_for(row["whose"], score["bucket"], baseline.every, row["holiday"])
        bounds[row["variable"]] = _bounds(row, norm, aggregate, has_others=len(present) > 1)
    bounds |= {row["variable"]: measure_bounds(row) for row in rows["measures"]}
    pairs = [(row["variable_a"], row["variable_b"], row["value"]) for row in rows["interaction"]]
    earlier = rows["history"][:-1][-_MOST_EARLIER:]
    return Facts(
        score["unit"],
        score["verdict"],
        score["distance2"],
        score["cutoff"],
        [Cell(*(row[each.name] for each in fields(Cell))) for row in present],
        bounds,
        missing=[row["variable"] for row in rows["cells"] if not row["rank"]],
        apart=score["apart"],
        stability=(share, stability.refits) if stability and share is not None else None,
        from_run=score["from_run"],
        interaction=pairs[0] if pairs else None,
        earlier=[(row["run_id"], row["verdict"] or "not scored") for row in earlier],
        n_records=score["n_records"],
        neighbours={row["neighbour"]: _short_name(row["neighbour"], score) for row in rows["neighbours"]},
        segments={row["variable"]: row["text"] for row in rows["segments"]} if score["segments_id"] else None,
    )


def _short_name(neighbour: str, score: Row) -> str:
    """A neighbour of the unit's own entity is called by its bucket alone."""
    entity, _, bucket = neighbour.rpartition(" / ")
    return bucket if score["bucket"] and entity == score["unit"].rpartition(" / ")[0] else neighbour


def _bounds(row: Row, norm: str, notes: AggregateNotes, *, has_others: bool) -> Bounds:
    def pair(first: str, second: str) -> Any:
        return None if row[first] is None else (row[first], row[second])

    return replace(
        bounds_of(row, notes, norm, row["measured_in"]),
        expected=pair("expected_lower", "expected_upper") if has_others else None,
        expression=row["expression"],
        source_column=row["source_column"],
        source=pair("source_lower", "source_upper"),
        records=pair("lower_record", "upper_record"),
    )


def _describe_records(
    connection: duck.Connection, run_id: int, facts: Sequence[Facts]
) -> dict[str, dict[str, str]]:
    """By unit and id, what names a record to a person: its item or time. Large tables are not searched."""
    main = [each.bounds[cell.variable] for each in facts for cell in each.cells[:MOST_DRIVERS]]
    ids = {record for bounds in main for record in bounds.records or ()}
    found = connection.sql(
        "SELECT output_id, manifest, records_in, (config -> '$.dedupe.key')::VARCHAR[]"
        " FROM _store.run_outputs JOIN _store.outputs o USING (output_id) JOIN _store.runs USING (run_id)"
        f" WHERE run_id = {run_id} AND o.stage = 'ingest' AND records_in <> 'pruned'"
    ).fetchall()
    if not ids or not found:
        return {}
    ((number, manifest, records_in, key),) = found
    ingest = Output.model_validate_json(manifest)
    if ingest.rows_out > _MOST_SEARCHED:
        return {}
    if not are_intact(connection, "records", ingest.fingerprint):
        warn_of_damage("records are named by their ids alone")
        return {}
    table = record_source("records", number, ingest.fingerprint, records_in)
    layout = ingest.noted(SourceNotes)
    try:
        spelling = {plain(name): name for name in connection.sql(f"FROM {table}").columns}
    except (duckdb.IOException, duckdb.PermissionException):  # missing; the ids will do
        return {}
    texts = [name for name, why in layout.left_out.items() if why == "text"]
    names = [spelling[plain(name)] for name in key or filter(None, [layout.time])] or texts
    if not names:
        return {}
    words = ", ".join(f"regexp_replace({duck.name(name)}::VARCHAR, {_SHORTENED})" for name in names[:2])
    query = resource("wording/records.sql").format(
        run=run_id, records=table, record=record_id(layout.record_id), words=words
    )
    return {unit: dict(pairs) for unit, pairs in connection.execute(query, [sorted(ids)]).fetchall()}

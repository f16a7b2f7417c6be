"""Replaces the columns of `source.counters` by their increases.

An entity's readings may lie in any files, in any order. So each counter's readings are sorted on disk and
worked through in slices, and the increases then go back to their records.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import polars as pl

from _ivflow import duck
from _ivflow.errors import counted
from _ivflow.schemas.notes import SourceNotes
from _ivflow.tasks.context import Context
from _ivflow.tasks.records import syntax
from _ivflow.tasks.records.columns import TIME, plain
from _ivflow.tasks.records.engine import checkpoint
from _ivflow.tasks.records.increases import GAP, REACH, REPEAT, RESET, increases
from _ivflow.tasks.records.parts import POSITION, Part, Records, count_rows, scan
from _ivflow.tasks.records.syntax import parse
from _ivflow.tasks.stages.aggregate.variables import LEAST_MEMORY, Variable, columns_of
from _ivflow.tasks.store.units import entity_of

_WORKING_BYTES = 400  # for each reading of a slice
_SUMMAND = " (as a summand)"
_WORDS = {RESET: "at a reset", GAP: "after a long gap", REPEAT: "at a repeated time"}


@dataclass(frozen=True)
class Increased:
    records: Records
    unknown: dict[str, int] = field(default_factory=dict)
    """For each counter, the number of readings that have no increase."""
    heard: Sequence[str] = ()
    """The units with such a reading. They are not silent, even if they have no other value."""


def with_increases(
    context: Context, records: Records, variables: Sequence[Variable], keep: Sequence[str] = ()
) -> Increased:
    """The records keep only the columns that the variables need, and those in `keep`."""
    used = columns_of(variables)
    if not (counters := [name for name in context.layout.counters if name in used]):
        return Increased(records)
    engine, source = context.engine, context.inputs["ingest"].noted(SourceNotes)
    readings = engine.map("collecting", partial(_readings, records, counters, source), records.parts)
    work = partial(_increases, records, readings, engine.budget, context.settings.source.every)
    found = dict(zip(counters, engine.map("sorting", work, range(len(counters))), strict=True))
    files = {name: paths for name, (paths, _) in found.items()}
    names = ["_unit", "_file", "_row", *filter(None, [context.layout.record_id]), *used, *keep]
    parts = engine.map("subtracting", partial(_replaced, records, names, files), records.parts)
    for path in (*readings, *(path for paths in files.values() for path in paths)):
        path.unlink()

    for name, (_, count) in found.items():
        said = [f"{counted(count[why], 'reading')} {words}" for why, words in _WORDS.items() if count[why]]
        if said:
            context.warn(f'the counter "{name}" has no increase for {", ".join(said)}')
    unknown = {name: count.total() for name, (_, count) in found.items()}
    heard = [unit for _, units in parts for unit in units]
    return Increased(Records.of([path for path, _ in parts], records.scratch), unknown, heard)


def with_summands(variable: Variable, counters: Sequence[str]) -> Variable:
    """Inside `sum`, a counter's column stands for all that it rose by, and not for one step's increase."""
    if not variable.is_aggregate or not {*counters} & {*variable.columns}:
        return variable
    tree = syntax.tree_of(variable.expression.sql)
    spelling = {plain(name): name for name in variable.columns}
    for call in (each for each in syntax.nodes(tree) if "sum" in syntax.function_name(each)):
        for node in (node for each in syntax.arguments(call) for node in syntax.nodes(each)):
            name = spelling[plain(node["column_names"][0])] if node["class"] == "COLUMN_REF" else ""
            if name in counters:
                node["column_names"] = [name + _SUMMAND]
    expression = parse(variable.name, syntax.printed(tree))
    return Variable(expression, tuple(spelling.get(plain(name), name) for name in expression.columns))


def _readings(records: Records, counters: Sequence[str], source: SourceNotes, part: Part) -> Path:
    frame = records.read(part, ["_unit", TIME, POSITION, *counters])
    units = frame.select(pl.col("_unit").unique()).with_columns(entity=entity_of(pl.col("_unit"), source))
    totals = {
        f"total_{number}": pl.when(pl.col(name).is_finite()).then(pl.col(name))
        for number, name in enumerate(counters)
    }
    entity = pl.col("_unit").replace_strict(units["_unit"], units["entity"], return_dtype=pl.String)
    return records.save(frame.select(POSITION, entity=entity, time=TIME, **totals))


def _increases(
    records: Records, readings: Sequence[Path], budget: int, every: str, number: int
) -> tuple[list[Path], Counter[str]]:
    """One counter's increases, as files sorted by position; and how many are unknown, by reason."""
    ordered = records.temporary()
    with duck.connect(threads=1, memory_limit=f"{max(budget, LEAST_MEMORY)}B") as connection:
        connection.execute(
            f"COPY (SELECT entity, time, total_{number} AS total, {POSITION} FROM {duck.parquet(readings)}"
            f" WHERE total NOT NULL ORDER BY ALL) TO {duck.text(duck.reachable(ordered))} (FORMAT parquet)"
        )
    paths, reasons = [], Counter[str]()
    size, margin = max(budget // _WORKING_BYTES, 100), REACH + 1
    for start in range(0, max(count_rows(ordered), 1), size):
        checkpoint()
        before = min(start, margin)
        found = increases(scan(ordered).slice(start - before, before + size + margin).collect(), every)
        found = found.slice(before, size)
        reasons.update(dict(found["unknown"].drop_nulls().value_counts().rows()))
        found = found.select(POSITION, "increase", "summand").sort(POSITION)
        paths.append(records.save(found, statistics=True))
    ordered.unlink()
    return paths, reasons


def _replaced(
    records: Records, names: Sequence[str], files: dict[str, list[Path]], part: Part
) -> tuple[Path, list[str]]:
    """The part with increases for totals, and its units that have a reading without an increase."""
    frame, heard = records.read(part, [POSITION, *names]), set[str]()
    inside = pl.col(POSITION).is_between(part.start, part.start + part.rows, closed="left")
    for name, paths in files.items():
        found = scan(paths).filter(inside).collect()
        places = frame[POSITION].search_sorted(found[POSITION])
        heard.update(frame["_unit"].gather(places.filter(found["increase"].is_null())).unique())
        for column, values in ((name, found["increase"]), (name + _SUMMAND, found["summand"])):
            empty = pl.repeat(None, frame.height, dtype=pl.Float64, eager=True)
            frame = frame.with_columns(empty.scatter(places, values).alias(column))
    return records.save(frame.drop(POSITION)), list(heard)

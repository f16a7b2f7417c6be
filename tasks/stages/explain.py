"""The explain stage: each unit's distance split among its variables, its outlying cells, and the words."""

from typing import Any

import numpy as np
import polars as pl

from _ivflow.schemas.contracts import polars_schema
from _ivflow.schemas.notes import BaselineNotes
from _ivflow.tasks.context import Context, Result
from _ivflow.tasks.records.engine import in_threads
from _ivflow.tasks.stages.fit import measure_parts
from _ivflow.tasks.store.matrices import cell_table, pair_table, ranks, unit_chunks
from _ivflow.tasks.wording.facts import Cell, Facts, bounds_of, measure_bounds
from _ivflow.tasks.wording.readings import read_cells
from _ivflow.tasks.wording.story import MOST_DRIVERS, short_text, usual_for
from ivcore import IntervalData
from ivcore._explanations.shapley import explain
from ivcore._models.interface import Model
from ivcore._models.metric import patterns


def run(context: Context) -> Result:
    model, estimate = context.results.model(), context.results.estimate()
    data = context.results.data().take(variables=estimate.variables)
    # Expected intervals can leave a variable's domain, which would puzzle whoever reads them.
    least, most = np.fmin.reduce(data._source.lower), np.fmax.reduce(data._source.upper)
    scores = _scores(context)
    if context.scored is not None:
        if context.scored.is_empty():
            for name in ("shapley", "cells", "explanations"):
                context.draft.write(name, polars_schema(name).to_frame())
            return Result(0, 0)
        is_scored = scores["unit"].is_in(context.scored.implode())
        scores, data = scores.filter(is_scored), data.take(is_scored.to_numpy())
    present, pattern = patterns(~data.missing)
    _write_precisions(context, model, present)
    p, measures = data.n_variables, measure_parts(context.results.measures(), model)
    chunks = list(unit_chunks(data.n_units, p))

    def write(number: int) -> pl.DataFrame:
        """Returns the cells that the words need."""
        rows = chunks[number]
        some = data.take(np.arange(*rows.indices(data.n_units)))
        explanation = explain(estimate, some, scores["distance2"][rows].to_numpy())
        moved = measures.join(scores[rows].select("unit", "distance2"), "unit")
        cells = explanation._cells(expected := model.expected(some, context.settings.explain.cell_level))
        lower, upper = (np.clip(bound, least, most) for bound in (cells.expected_lower, cells.expected_upper))
        own: dict[str, Any] = {"score": cells.score, "flagged": cells.flagged}
        own |= {"expected_lower": lower, "expected_upper": upper}
        own |= read_cells(model, explanation, expected, lower, upper)
        table = cell_table(
            scores["unit"][rows],
            data.variables,
            value=explanation.values,
            center_part=explanation.center_part,
            range_part=explanation.range_part,
            cross_part=explanation.cross_part,
            rank=ranks(explanation.values),
            distance2=np.repeat(scores["distance2"][rows].to_numpy(), p),
            pattern=np.repeat(pattern[rows].astype(np.int32), p),
            **own,
        ).filter(~some.missing.ravel())
        if moved.height:
            rank = pl.col("value").rank("ordinal", descending=True).over("unit").cast(pl.Int32)
            table = pl.concat([table, _as_cells(moved)], how="diagonal_relaxed").with_columns(rank=rank)
        context.draft.write("shapley", table.drop(*own), number)
        context.draft.write("cells", table.select("unit", "variable", *own), number)
        flagged = scores[rows].filter(is_flagged := scores["verdict"][rows] != "regular")
        if flagged.height:
            _write_neighbours(context, model, some.take(is_flagged.to_numpy()), number)
        return table.filter(pl.col("rank") <= MOST_DRIVERS).join(flagged, "unit", "semi").sort("rank")

    for number, top in in_threads(write, range(len(chunks)), context.engine.workers):
        context.draft.write("explanations", _texts(context, scores[chunks[number]], top), number)
    return Result(data.n_units, data.n_units)


def _as_cells(measures: pl.DataFrame) -> pl.DataFrame:
    reading = pl.when(pl.col("value") > pl.col("usual")).then(pl.lit("higher")).otherwise(pl.lit("lower"))
    return measures.select(
        *("unit", "variable", "distance2", "score"),
        value="part",
        center_part="part",
        range_part=0.0,
        cross_part=0.0,
        pattern=-1,
        flagged=True,
        expected_lower="usual",
        expected_upper="usual",
        reading=reading + " than usual",
    )


def _scores(context: Context) -> pl.DataFrame:
    """Each unit's distance and verdict, and the cutoff of that verdict."""
    found = context.results.thresholds()
    scores = context.results.by_unit("distances", "distance2", "in_fit")
    scores = scores.hstack(context.results.by_unit("verdicts", "verdict", "rank").drop("unit"))
    mild, extreme = (
        pl.when("in_fit").then(cutoff.kept).otherwise(cutoff.other) for cutoff in (found.mild, found.extreme)
    )
    return scores.with_columns(
        cutoff=pl.when(verdict="extreme").then(extreme).otherwise(mild).replace(np.inf, None)
    )


def _texts(context: Context, scores: pl.DataFrame, top: pl.DataFrame) -> pl.DataFrame:
    flagged = scores.filter(pl.col("verdict") != "regular")
    by_unit = top.select("unit", "variable", "value", "reading", "partner").rows_by_key("unit")
    has_usual = flagged.height and "baseline" in context.inputs
    details = _against_usual(context, flagged["unit"], top) if has_usual else {}
    texts = []
    for unit, verdict, distance2, cutoff in flagged.select("unit", "verdict", "distance2", "cutoff").rows():
        cells = [Cell(*row) for row in by_unit.get(unit, ())]
        texts.append(short_text(Facts(unit, verdict, distance2, cutoff, cells, **details.get(unit, {}))))
    return flagged.select("unit", "verdict", "rank").with_columns(text=pl.Series(texts, dtype=pl.String))


def _against_usual(context: Context, units: pl.Series, top: pl.DataFrame) -> dict[str, dict[str, Any]]:
    """For each unit, the `bounds` and the `n_records` of its `Facts`."""
    results, key = context.results, ["unit", "variable"]
    usual, own = (results.table(name, units=units) for name in ("baseline", "intervals"))
    cells = top.select(*key, "reading").join(usual, key).join(own, key).rows_by_key("unit", named=True)
    about = results.units().join(units.to_frame(), "unit", "semi").select("unit", "bucket", "n_records")
    measured_in = dict(results.table("variables", "variable", "measured_in").rows())
    every = context.inputs["baseline"].noted(BaselineNotes).every
    measures, found = results.measures(units).rows_by_key("unit", named=True), {}
    for unit, bucket, n_records in about.rows():
        bounds = {row["variable"]: measure_bounds(row) for row in measures.get(unit, ())}
        for row in cells.get(unit, ()):
            when = usual_for(row["whose"], bucket, every, row["holiday"])
            bounds[row["variable"]] = bounds_of(row, results.aggregated, when, measured_in[row["variable"]])
        found[unit] = {"bounds": bounds, "n_records": n_records}
    return found


def _write_neighbours(context: Context, model: Model, data: IntervalData, number: int) -> None:
    if (alike := model.most_alike(data)) is None:
        return
    rows, places = np.nonzero(~np.isnan(alike.distance2))
    table = {
        "unit": pl.Series(data.units, dtype=pl.String).gather(rows),
        "neighbour": pl.Series(alike.units[rows, places].tolist(), dtype=pl.String),
        "rank": (places + 1).astype(np.int32),
        "distance2": alike.distance2[rows, places],
    }
    context.draft.write("neighbours", pl.DataFrame(table), number)


def _write_precisions(context: Context, model: Model, present: np.ndarray) -> None:
    """One matrix for each set of variables that some unit has; the view `interactions` needs them."""
    pairs = pair_table(model.variables or ())
    for number, rows in enumerate(unit_chunks(len(present), pairs.height)):
        some = present[rows]
        table = pairs[np.tile(np.arange(pairs.height), len(some))].with_columns(
            pattern=np.repeat(np.arange(rows.start, rows.start + len(some), dtype=np.int32), pairs.height),
            **{name: block.ravel() for name, block in model.precisions(some).items()},
        )
        context.draft.write("precisions", table.filter((some[:, :, None] & some[:, None, :]).ravel()), number)

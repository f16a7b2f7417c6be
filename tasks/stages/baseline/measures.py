"""Judges the columns' measures: each is a rate among a unit's records, against its entity's other units."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from _ivflow import duck
from _ivflow.schemas.contracts import polars_schema
from _ivflow.schemas.notes import AggregateNotes, LevelChange
from _ivflow.tasks.context import Context
from _ivflow.tasks.sources.values.clocks import with_summer_time
from _ivflow.tasks.stages.baseline.levels import level_changes
from _ivflow.tasks.stages.baseline.series import SERIES, series_of
from _ivflow.tasks.wording.measures import MEASURES, WHOLE_ROWS, Rate, condition, phrase
from ivcore import _constants as constants
from ivcore._baseline.calendar import DAY
from ivcore._baseline.history import History
from ivcore._baseline.medians import Grouping
from ivcore._baseline.rates import accumulated, binomial_scores, dispersion, shared_dispersion, usual_rates

_AS_TELLING = 0.5  # a more telling measure stands for its column if it has this share of the largest score


def judge(context: Context, units: pl.DataFrame, step: int) -> tuple[pl.DataFrame, list[LevelChange]]:
    """The table `measures`, and the changes of level among them.

    `units` has `whose` baseline judges each, and whether it is `learnt` from.
    """
    cells = series_of(context, units)
    if cells.height:
        cells = _worth_judging(_with_waiting(context, _in_eras(context, cells)))
    if cells.is_empty():
        return polars_schema("measures").to_frame(), []
    cells = _scored(context, cells, step)
    moved = cells.filter(pl.col("score") > constants.FAR_SCALES**2).sort(
        "score", "key", descending=[True, False]
    )
    score, order = pl.col("score"), pl.col("measure").replace_strict(MEASURES, range(len(MEASURES)))
    # One fault moves several measures of a column, and a repeated load those of several columns.
    cause = pl.when(measure="repeats").then(pl.lit(WHOLE_ROWS)).otherwise("column")
    leading = (
        moved.filter(score > constants.QUIET_SCORE**2)
        .with_columns(cause=cause, order=2 * order + (pl.col("column") == WHOLE_ROWS))
        .filter(score >= _AS_TELLING * score.max().over("unit", "cause"))
        .sort("order", maintain_order=True)
        .unique(["unit", "cause"], keep="first")
    )
    key = ["unit", "column", "measure"]
    groups = moved.join(leading, key, "semi", maintain_order="left").rows_by_key(key, named=True)
    rows = [_row(context, unit, column, measure, own) for (unit, column, measure), own in groups.items()]
    table = pl.DataFrame(rows, polars_schema("measures"))
    shown = cells.filter(pl.col("series").is_in(leading.filter("changing")["series"].implode()))
    changes = level_changes(shown.with_columns(variable=pl.format("{}.{}", "column", "measure")))
    return table.filter(~pl.col("variable").is_in(context.results.variables)), changes


def _in_eras(context: Context, cells: pl.DataFrame) -> pl.DataFrame:
    """After the mark `new-normal`, the series of the marked columns start afresh."""
    era = pl.lit(0)
    for mark in (each for each in context.marks if each.mark == "new-normal"):
        columns = [name.rpartition(".")[0] for name in json.loads(mark.moves or "{}")]
        is_marked = (pl.col("entity") == mark.entity) & pl.col("column").is_in(columns)
        era += is_marked & (pl.col("bucket") >= mark.started)
    return cells.with_columns(era=era)


def _with_waiting(context: Context, cells: pl.DataFrame) -> pl.DataFrame:
    """A cell that may still change is not learnt from, and counts only where changing takes it no nearer."""
    may_rise = may_fall = is_waiting = pl.lit(False)
    for column, each in context.inputs["aggregate"].noted(AggregateNotes).changing.items():
        waits = (pl.col("column") == column) & (pl.col("bucket") > each.at_rest)
        is_unknown = not (each.rising or each.falling)
        may_rise |= waits & (pl.col("key").is_in(each.rising) | is_unknown)
        may_fall |= waits & (pl.col("key").is_in(each.falling) | is_unknown)
        is_waiting |= waits
    return cells.with_columns(may_rise=may_rise, may_fall=may_fall, learnt=pl.col("learnt") & ~is_waiting)


def _worth_judging(cells: pl.DataFrame) -> pl.DataFrame:
    """In order, with their `series`. Most never stray from their mean, and need no more work."""
    value, size = pl.col("value"), pl.col("n_records")
    cells = cells.sort(SERIES, "era", "bucket", "unit").with_columns(
        series=(pl.col(SERIES).cast(pl.Int64) * 1000 + pl.col("era")).rle_id()
    )
    angle = 2 * value.clip(0, 1).sqrt().arcsin()
    strays = ((angle - angle.mean()).abs() * size.sqrt()).max() > constants.FAR_SCALES
    strays |= (value.max() == 1) & (value.min() == 0)  # even among few records
    has_past = (pl.col("learnt").sum() >= constants.FEWEST_UNITS) | (pl.col("era").first() > 0)
    kept = cells.group_by("series").agg(is_kept=strays & has_past & pl.col("learnt").any()).filter("is_kept")
    cells = cells.filter(pl.col("series").is_in(kept["series"].implode()))
    return cells.with_columns(pl.col("series").rle_id(), seen=(size * pl.col("learnt")).sum().over("series"))


def _scored(context: Context, cells: pl.DataFrame, step: int) -> pl.DataFrame:
    """Adds the `usual` value, the `score`, which is squared, and what `level_changes` needs."""
    settings = context.settings.baseline
    assert settings
    names = ("series", "value", "learnt", "n_records", "seen", "may_rise", "may_fall")
    series, values, learnt, sizes, seen, may_rise, may_fall = (cells[name].to_numpy() for name in names)
    series, is_rate = series.astype(np.int64), (cells["measure"] != "extremes").to_numpy()
    time = (
        with_summer_time(cells["bucket"], settings.summer_time if step < DAY else None)
        .dt.epoch("s")
        .to_numpy()
    )
    history = History.of(series, time, step, settings.season, settings.trend, {})
    rates = np.where(is_rate, values, 0)
    usual, learnt, steps = usual_rates(history, rates, learnt, sizes)
    least = np.maximum(cells["floor"].to_numpy(), 0.5 / (seen + 2))  # a short past cannot show a rare value
    scores = binomial_scores(rates, usual, sizes, least)
    scores = np.where(is_rate, scores, np.log1p(values) / constants.EXCESS_SCALE)
    own = dispersion(np.where(learnt, scores, np.nan), Grouping(series))[series]
    scores /= shared_dispersion(own, usual, cells["family"].to_numpy())
    scores[np.where(scores > 0, may_fall, may_rise | cells["only_rises"].to_numpy())] = 0
    is_first = pl.col("value").cum_sum().shift(fill_value=0).over("series") == 0
    return cells.with_columns(
        usual=usual,
        changing=steps.changing,
        is_settled=steps.settled,
        score=accumulated(np.nan_to_num(scores), rates, usual, series),
        is_new=pl.coalesce("is_new", is_first),
    )


def _row(
    context: Context, unit: str, column: str, measure: str, cells: Sequence[dict[str, Any]]
) -> dict[str, Any]:
    """`cells` are the measure's that moved, the farthest first. Of values, a rise and a fall are named."""
    rises, falls = ([each for each in cells if (each["value"] > each["usual"]) == up] for up in (True, False))
    named = [*rises[:1], *falls[:1]] if measure in ("values", "length") else cells[:1]
    rates = [
        Rate(
            each["detail"], each["value"], each["usual"], each["n_records"], each["is_new"] and each in rises
        )
        for each in named
    ]
    own, name = f"_unit = {duck.text(unit)}", duck.name(column)
    test = None if measure == "repeats" else condition(name, measure, rates[0])
    if column == WHOLE_ROWS and not test:
        name = f"({', '.join(map(duck.name, context.inputs['aggregate'].noted(AggregateNotes).row))})"
    repeated = f"{name} IN (SELECT {name} FROM assigned WHERE {own} GROUP BY 1 HAVING count(*) > 1)"
    return {
        "unit": unit,
        "variable": f"{column}.{measure}",
        "value": rates[0].value,
        "usual": rates[0].usual,
        "n_records": rates[0].n_records,
        "score": cells[0]["score"],
        "text": phrase(column, measure, rates),
        "sql_filter": f"{own} AND {test or repeated}",
        "condition": test,
        "waits": named[0]["may_rise"] or named[0]["may_fall"] or named[0]["is_revised"],
    }

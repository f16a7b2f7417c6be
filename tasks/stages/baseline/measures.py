"""Judges the columns' measures: each is a rate among a unit's records, against its entity's other units."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from _ivflow import duck
from _ivflow.schemas.contracts import polars_schema
from _ivflow.schemas.notes import LevelChange
from _ivflow.tasks.context import Context
from _ivflow.tasks.sources.values.clocks import with_summer_time
from _ivflow.tasks.stages.aggregate.profiles import counts_of, series_key
from _ivflow.tasks.store.results import Results
from _ivflow.tasks.wording.measures import MEASURES, WHOLE_ROWS, Rate, condition, phrase
from ivcore import _constants as constants
from ivcore._baseline.calendar import DAY
from ivcore._baseline.history import History
from ivcore._baseline.medians import Grouping
from ivcore._baseline.rates import accumulated, binomial_scores, dispersion, shared_dispersion, usual_rates

_SERIES = "number"
_OTHER = "values"  # the key of whichever value that has no series of its own is the most common
_ESTABLISHED = 0.2  # a value has a series of its own if this share of its entity's units have it
_LEAST_SHARE = 0.01  # profiles leave out rarer values, so a lower share cannot be told from this one
_CELL = ["unit", "column", "measure"]
_LINE = ["whose", "column", "key"]
_AS_TELLING = 0.5  # a more telling measure stands for its column if it has this share of the largest score


def judge(context: Context, units: pl.DataFrame, step: int) -> tuple[pl.DataFrame, list[LevelChange]]:
    """The table `measures`, and the changes of level among them.

    `units` has `whose` baseline judges each, and whether it is `learnt` from.
    """
    cells = _series(context, units)
    if cells.height:
        cells = _worth_judging(_with_waiting(context, _in_eras(context, cells)))
    if cells.is_empty():
        return polars_schema("measures").to_frame(), []
    cells = _scored(context, cells, step)
    score, order = pl.col("score"), pl.col("measure").replace_strict(MEASURES, range(len(MEASURES)))
    moved = cells.filter(score > constants.FAR_SCALES**2).sort("score", "key", descending=[True, False])
    # One fault moves several measures of a column, and a repeated load those of several columns.
    cause = pl.when(measure="repeats").then(pl.lit(WHOLE_ROWS)).otherwise("column")
    leading = (
        moved.filter(score > constants.QUIET_SCORE**2)
        .with_columns(cause=cause, order=2 * order + (pl.col("column") == WHOLE_ROWS))
        .filter(score >= _AS_TELLING * score.max().over("unit", "cause"))
        .sort("order", maintain_order=True)
        .unique(["unit", "cause"], keep="first")
    )
    moved = moved.join(leading, _CELL, "semi", maintain_order="left")
    groups = moved.rows_by_key(_CELL, named=True, include_key=True)
    table = pl.DataFrame([_row(context, own) for own in groups.values()], polars_schema("measures"))
    shown = cells.filter(pl.col("series").is_in(leading.filter("changing")["series"].implode()))
    changes = level_changes(shown.with_columns(variable=pl.format("{}.{}", "column", "measure")))
    return table.filter(~pl.col("variable").is_in(context.results.variables)), changes


def level_changes(cells: pl.DataFrame) -> list[LevelChange]:
    """Each run of `changing` cells in a `series` of an entity's `variable`, and whether it `is_settled`."""
    run = pl.struct("series", "entity", "changing").rle_id()
    cells = cells.sort("series", "entity", "bucket").with_columns(run=run).filter("changing")
    changes = cells.group_by("run", maintain_order=True).agg(
        pl.last("entity", "variable", "is_settled"), started=pl.first("bucket"), through=pl.last("bucket")
    )
    return [LevelChange(**row) for row in changes.drop("run").to_dicts()]


def _series(context: Context, units: pl.DataFrame) -> pl.DataFrame:
    """A row for each unit of each series, which `_SERIES` numbers, with its `value` among `n_records`."""
    units = units.select("unit", "entity", "bucket", "whose", "learnt", "n_records").with_row_index("place")
    profiles = _profiles(context.results, units)
    counts = counts_of(profiles.select("place", "whose", "bucket", "column", "keys", "counts"))
    if counts.is_empty():
        return counts
    parts = pl.col("key").str.splitn(":", 2).struct
    counts = counts.with_columns(measure=parts[0], detail=parts[1], key=series_key())
    missing = counts.filter(key="missing").select("place", "column", missing="count")
    sizes = profiles.drop("keys", "counts").join(missing, ["place", "column"], "left").fill_null(0)
    sizes = _while_there(sizes, context)

    changing = context.results.aggregated.changing.items()
    revised = [f"{name} {key}" for name, each in changing for key in (*each.rising, *each.falling)]
    is_revised = pl.format("{} {}", "column", "key").is_in(revised)
    counts = _with_other_values(counts, sizes, is_revised)
    series = counts.select(*_LINE, "measure").unique().sort(_LINE).with_row_index(_SERIES)
    is_mix = pl.col("measure").is_in(["values", "length"])  # whose shares add up to the whole
    family = pl.struct("whose", "column", kind=pl.when(is_mix).then("measure").otherwise("key"))
    cells = series.with_columns(is_revised=is_revised, family=family.rank("dense"))
    cells = cells.join(sizes, ["whose", "column"])
    found = counts.join(series, _LINE).select(_SERIES, "place", "count", "detail", "is_new")
    cells = cells.join(found, [_SERIES, "place"], "left")
    size = pl.col("n_records") - pl.col("missing") * (pl.col("key") != "missing")
    count = pl.col("count").fill_null(0)
    return cells.with_columns(
        pl.coalesce("detail", pl.col("detail").min().over(_SERIES), pl.lit("")),
        n_records=size,
        value=pl.when(measure="extremes").then(count).otherwise((count / size).clip(0, 1)),
        floor=_LEAST_SHARE * is_mix,
        only_rises=pl.col("key").is_in([_OTHER, "repeats", "extremes"]),
    ).filter(pl.col("n_records") > 0)


def _profiles(results: Results, units: pl.DataFrame) -> pl.DataFrame:
    """A variable whose column has none gets one that says only whether all its values are missing."""
    notes = results.aggregated
    found = [results.table("profiles") if results.has("profiles") else polars_schema("profiles").to_frame()]
    spans = [name for name in notes.variables if name not in notes.aggregates and name not in notes.watched]
    if spans:
        is_lost, size = pl.col("lower").is_null(), pl.col("n_records").fill_null(1)
        cells = results.table("intervals", "unit", "variable", "lower")
        names = cells.filter(pl.col("variable").is_in(spans), is_lost)["variable"].unique()
        lost = cells.filter(pl.col("variable").is_in(names.implode())).join(units, "unit")
        counts = pl.concat_list(size * is_lost)
        found.append(lost.select("unit", column="variable", n_records=size, keys=["missing"], counts=counts))
    wanted = [*notes.watched, *spans]
    return pl.concat(found).filter(pl.col("column").is_in(wanted)).join(units.drop("n_records"), "unit")


def _while_there(sizes: pl.DataFrame, context: Context) -> pl.DataFrame:
    """A column is not missing before its first value, nor after the source has dropped it."""
    bucket, is_there = pl.col("bucket"), ~pl.col("column").is_in(context.layout.absent)
    filled = bucket.filter(pl.col("missing") < pl.col("n_records"))
    first, last = filled.min().over("column"), filled.max().over("column")
    return sizes.filter(bucket >= first, is_there | (bucket <= last))


def _with_other_values(counts: pl.DataFrame, sizes: pl.DataFrame, is_revised: pl.Expr) -> pl.DataFrame:
    """Joins a value's spellings, and the values that have no series. Of `extremes`, the farthest stays."""
    is_value, count = pl.col("measure") == "values", pl.col("count")
    total = pl.when(is_value.first()).then(count.sum()).otherwise(count.max())
    cells = counts.sort("count", "detail", descending=[True, False]).group_by("place", "column", "key")
    counts = cells.agg(pl.first("whose", "bucket", "measure", "detail"), count=total)
    values = counts.filter(is_value).join(sizes.group_by("whose", "column").len(), ["whose", "column"])
    is_established = (pl.len().over(_LINE) >= _ESTABLISHED * pl.col("len")) | is_revised
    values = values.with_columns(
        key=pl.when(is_established).then("key").otherwise(pl.lit(_OTHER)),
        is_new=pl.when(~is_established).then(pl.col("bucket") == pl.min("bucket").over(_LINE)),
    )
    values = values.sort("count", "detail", descending=[True, False])
    values = values.unique(["place", "column", "key"], keep="first")
    return pl.concat([counts.filter(~is_value), values.drop("len")], how="diagonal")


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
    for column, each in context.results.aggregated.changing.items():
        waits = (pl.col("column") == column) & (pl.col("bucket") > each.at_rest)
        is_unknown = not (each.rising or each.falling)
        may_rise |= waits & (pl.col("key").is_in(each.rising) | is_unknown)
        may_fall |= waits & (pl.col("key").is_in(each.falling) | is_unknown)
        is_waiting |= waits
    return cells.with_columns(may_rise=may_rise, may_fall=may_fall, learnt=pl.col("learnt") & ~is_waiting)


def _worth_judging(cells: pl.DataFrame) -> pl.DataFrame:
    """In order, with their `series`. Most never stray from their mean, and need no more work."""
    value, size = pl.col("value"), pl.col("n_records")
    series = (pl.col(_SERIES).cast(pl.Int64) * 1000 + pl.col("era")).rle_id()
    cells = cells.sort(_SERIES, "era", "bucket", "unit").with_columns(series=series)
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
    time = with_summer_time(cells["bucket"], settings.summer_time if step < DAY else None).dt.epoch("s")
    history = History.of(series, time.to_numpy(), step, settings.season, settings.trend, {})
    rates = np.where(is_rate, values, 0)
    usual, learnt, steps = usual_rates(history, rates, learnt, sizes)
    least = np.maximum(cells["floor"].to_numpy(), 0.5 / (seen + 2))  # a short past cannot show a rare value
    scores = binomial_scores(rates, usual, sizes, least)
    scores = np.where(is_rate, scores, np.log1p(values) / constants.EXCESS_SCALE)
    own = dispersion(np.where(learnt, scores, np.nan), Grouping(series))[series]
    scores /= shared_dispersion(own, usual, cells["family"].to_numpy())
    scores[np.where(scores > 0, may_fall, may_rise | cells["only_rises"].to_numpy())] = 0
    is_first = pl.col("value").cum_sum().shift(fill_value=0).over("series") == 0
    score = accumulated(np.nan_to_num(scores), rates, usual, series)
    cells = cells.with_columns(usual=usual, score=score, is_new=pl.coalesce("is_new", is_first))
    return cells.with_columns(changing=steps.changing, is_settled=steps.settled)


def _row(context: Context, cells: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """`cells` are the measure's that moved, the farthest first. Of values, a rise and a fall are named."""
    unit, column, measure = (cells[0][name] for name in _CELL)
    rises, falls = ([each for each in cells if (each["value"] > each["usual"]) == up] for up in (True, False))
    named = [*rises[:1], *falls[:1]] if measure in ("values", "length") else cells[:1]
    rates = [
        Rate(row["detail"], row["value"], row["usual"], row["n_records"], row["is_new"] and row in rises)
        for row in named
    ]
    own, name = f"_unit = {duck.text(unit)}", duck.name(column)
    test = None if measure == "repeats" else condition(name, measure, rates[0])
    if column == WHOLE_ROWS and not test:
        name = f"({', '.join(map(duck.name, context.results.aggregated.row))})"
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

"""For each entity's page, its driving variables' intervals over time, and what is marked beside them."""

from collections.abc import Sequence

import polars as pl

from _ivflow import duck
from _ivflow.schemas.notes import BaselineNotes
from _ivflow.tasks.report.account import Account
from _ivflow.tasks.report.cells import read_cells
from _ivflow.tasks.report.files import resource
from _ivflow.tasks.report.packing import minutes, pack
from _ivflow.tasks.report.timeline import FLAGGED, Timeline
from _ivflow.tasks.wording.facts import ON_AVERAGE

_FEWEST_VARIABLES, _MOST_VARIABLES = 3, 12
_MOST_ENTITIES = 3000
_MOST_CELLS = 2_000_000
_MOST_POINTS = 350_000
# Of a long history, this many of the latest buckets and of the farthest flagged ones stay as they are.
# The others are merged with their neighbours, into about `_MERGED` points.
_KEPT, _MERGED = 300, 1200
_BOUNDS = ("lower", "upper", "usual_lower", "usual_upper", "mean", "usual_mean")
_SERIES = ("entity", "variable")
_SPAN = {"entity": pl.String(), "started": pl.Datetime("us"), "through": pl.Datetime("us")}
_INTERVALS = "SELECT run_id, unit, variable, lower, upper, average AS mean FROM history.intervals"
_BY_MEAN = f"SELECT run_id, unit, variable, reading FROM history.cells WHERE reading LIKE '%{ON_AVERAGE}%'"


def read_series(
    account: Account, timeline: Timeline, drivers: pl.DataFrame, variables: Sequence[str], budget: int
) -> dict[str, str]:
    """Packed, for as many entities as fit in `budget` bytes."""
    chosen = _chosen(timeline, drivers, variables)
    wanted = timeline.units.join(chosen, "entity")
    cells = wanted.select("unit", "variable")
    flagged = wanted.filter(FLAGGED).select(cells.columns)
    for query, some in ((_INTERVALS, cells), (resource("usual.sql"), cells), (_BY_MEAN, flagged)):
        wanted = wanted.join(read_cells(account, query, some), cells.columns, "left")
    # Means are drawn only where one has been the reason.
    has_means = pl.col("reading").is_not_null().any().over(_SERIES)
    wanted = wanted.with_columns(pl.when(has_means).then(pl.col("mean", "usual_mean")))
    series = _rounded(_merged(wanted)).join(chosen, _SERIES, maintain_order="right")
    packed = {}
    for (entity,), rows in series.group_by("entity", maintain_order=True):
        text = pack(rows.drop("entity").to_dicts())
        if (budget := budget - len(text)) < 0:
            break
        packed[entity] = text
    return packed


def _chosen(timeline: Timeline, drivers: pl.DataFrame, variables: Sequence[str]) -> pl.DataFrame:
    """entity and variable, in order: those that drive its outliers, latest first, and some to fill up."""
    entities = timeline.entities.head(_MOST_ENTITIES).to_frame().with_row_index("place")
    counts = entities.join(timeline.units.group_by("entity").len(), "entity")
    flagged_at = pl.col("bucket").filter(FLAGGED).max().alias("flagged_at")
    weights = drivers.join(timeline.units, "unit").group_by(_SERIES).agg(pl.sum("value"), flagged_at)
    room = pl.col("flagged_at").count().clip(_FEWEST_VARIABLES, _MOST_VARIABLES)
    cells_before = pl.col("len").cum_sum() - pl.col("len")
    points = pl.col("len").clip(0, _MERGED + _KEPT).cum_sum()
    order = "place", "flagged_at", "value", "variable"
    return (
        counts.join(pl.DataFrame({"variable": variables}), how="cross")
        .join(weights, _SERIES, "left")
        .sort(order, descending=[False, True, True, False], nulls_last=True)
        .filter((pl.int_range(pl.len()) < room).over("entity"))
        .filter(cells_before < _MOST_CELLS, points <= _MOST_POINTS)
        .select(_SERIES)
    )


def _merged(cells: pl.DataFrame) -> pl.DataFrame:
    """A point for each bucket, or for several. One for several has the state `merged`."""
    position = pl.int_range(pl.len())
    is_far = FLAGGED & (pl.col("distance2").rank("ordinal", descending=True) <= _KEPT)
    is_kept = is_far | (position >= pl.len().cast(pl.Int64) - _KEPT)
    point = pl.when(is_kept).then(-1 - position).otherwise(position // (1 + pl.len() // _MERGED)).rle_id()
    return (
        cells.sort("bucket")
        .with_columns(point=point.over(_SERIES))
        .group_by(*_SERIES, "point", maintain_order=True)
        .agg(
            pl.col("lower", "usual_lower").min(),
            pl.col("upper", "usual_upper").max(),
            pl.col("mean", "usual_mean").mean(),
            start=minutes("bucket").first(),
            end=minutes("end").last(),
            state=pl.when(pl.len() > 1).then(pl.lit("merged")).otherwise(pl.col("state").first()),
        )
    )


def _rounded(points: pl.DataFrame) -> pl.DataFrame:
    """A row for each series, in numbers that pack small.

    Bounds are multiples of 10 to the `power`, which is under a hundredth of their ordinary spread, and at
    most 1. Flagged ones, and those that would then read alike, keep all their digits.
    A point starts `gap` minutes after the last one's end, and lasts `length` minutes.
    """
    lower, upper = pl.col("lower"), pl.col("upper")
    spreads = upper.quantile(0.9) - lower.quantile(0.1), upper.max() - lower.min(), upper.abs().max()
    spread = pl.coalesce(*(pl.when(each > 0).then(each) for each in spreads), 1.0)
    power = (spread.log10().floor() - 2).clip(-300, 0)
    step = 10.0 ** pl.col("power")
    is_exact = FLAGGED | (upper - lower).is_between(0, step, closed="right")
    scaled = {name: pl.col(name) / step for name in _BOUNDS}
    keeps_digits = {name: is_exact & ("usual" not in name) for name in _BOUNDS}
    digits = (pl.when(keeps_digits[name]).then(each).otherwise(each.round()) for name, each in scaled.items())
    gap, length = pl.col("start") - pl.col("end").shift(fill_value=0), pl.col("end") - pl.col("start")
    series = points.with_columns(power=power.over(_SERIES)).group_by(_SERIES)
    return series.agg(pl.first("power"), "state", *digits, gap=gap, length=length)


def read_holidays(account: Account, timeline: Timeline) -> pl.DataFrame:
    """start, end and name of each holiday, which are the same for all entities."""
    query = "SELECT DISTINCT unit, holiday FROM history.baseline WHERE holiday NOT NULL AND run_id = ?"
    named = duck.frame(account.connection, query, [account.run_id]).rename({"holiday": "name"})
    days = timeline.units.join(named, "unit").group_by("name", pl.col("bucket").dt.date())
    spans = days.agg(start=pl.min("bucket"), end=pl.max("end"))
    return spans.select("start", "end", "name").sort("start", "name")


def new_levels(account: Account, timeline: Timeline) -> pl.DataFrame:
    """entity and start of each step whose level has become usual, by lasting or by a mark.

    The baseline knows where a step is. Incidents stand in for those that are older than it, or marked since.
    """
    baseline = account.outputs.get("baseline")
    changes = baseline.noted(BaselineNotes).level_changes if baseline else []
    learnt = pl.DataFrame([each.model_dump() for each in changes if each.is_settled], _SPAN)
    is_step = pl.col("new_level") | (pl.col("mark") == "new-normal")
    told = timeline.incidents.filter(is_step, kind="outlier").select(list(_SPAN))
    same = told.join(learnt, "entity", suffix="_learnt").filter(
        pl.col("started") <= pl.col("through_learnt"), pl.col("through") >= pl.col("started_learnt")
    )
    steps = pl.concat([learnt, told.join(same, ["entity", "started"], "anti")])
    return steps.select("entity", start="started").sort("entity", "start")

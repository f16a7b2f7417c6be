"""For each entity's page, its driving variables' intervals over time beside the usual ones."""

from collections.abc import Sequence

import polars as pl

from _ivflow import duck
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


def read_series(
    connection: duck.Connection,
    run_id: int,
    timeline: Timeline,
    drivers: pl.DataFrame,
    variables: Sequence[str],
    budget: int,
) -> dict[str, str]:
    """Packed, for as many entities as fit in `budget` bytes."""
    chosen = _chosen(timeline, drivers, variables)
    wanted = timeline.units.join(chosen, "entity")
    cells = wanted.select("unit", "variable")
    bounds = read_cells(connection, run_id, "history.intervals", cells, "lower, upper, average AS mean")
    usual = read_cells(
        connection, run_id, f"({resource('usual.sql')})", cells, "usual_lower, usual_upper, usual_mean"
    )
    flagged = wanted.filter(FLAGGED).select(cells.columns)
    by_mean = read_cells(
        connection, run_id, "history.cells", flagged, "true AS by_mean", f"reading LIKE '%{ON_AVERAGE}%'"
    )
    wanted = wanted.join(bounds, cells.columns, "left").join(usual, cells.columns, "left")
    # Means are drawn only where one has been the reason.
    has_means = pl.col("by_mean").any().over(_SERIES)
    wanted = wanted.join(by_mean, cells.columns, "left").with_columns(
        pl.when(has_means).then(pl.col("mean", "usual_mean"))
    )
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
    counts = timeline.entities.to_frame().join(
        timeline.units.group_by("entity").len(), "entity", maintain_order="left"
    )
    counts = counts.head(_MOST_ENTITIES).with_row_index("place")
    weights = (
        drivers.join(timeline.units, "unit")
        .group_by(_SERIES)
        .agg(pl.col("value").sum(), flagged_at=pl.col("bucket").filter(FLAGGED).max())
    )
    position = pl.int_range(pl.len()).over("entity")
    return (
        counts.join(pl.DataFrame({"variable": variables}), how="cross")
        .join(weights, _SERIES, "left")
        .sort(
            "place", "flagged_at", "value", "variable", descending=[False, True, True, False], nulls_last=True
        )
        .filter(
            position < pl.col("flagged_at").count().over("entity").clip(_FEWEST_VARIABLES, _MOST_VARIABLES)
        )
        .filter(
            (pl.col("len").cum_sum() - pl.col("len") < _MOST_CELLS)
            & (pl.col("len").clip(0, _MERGED + _KEPT).cum_sum() <= _MOST_POINTS)
        )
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
    digits = (
        pl.when(is_exact & ("usual" not in name))
        .then(pl.col(name) / step)
        .otherwise((pl.col(name) / step).round())
        for name in _BOUNDS
    )
    return (
        points.with_columns(power=power.over(_SERIES))
        .group_by(_SERIES)
        .agg(
            pl.col("power").first(),
            "state",
            *digits,
            gap=pl.col("start") - pl.col("end").shift(fill_value=0),
            length=pl.col("end") - pl.col("start"),
        )
    )

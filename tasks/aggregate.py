"""The aggregate stage: an interval for each unit and variable."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl
from numpy.typing import NDArray

from _ivflow.errors import listed
from _ivflow.tasks import given_intervals
from _ivflow.tasks.context import Context, Draft, Result
from _ivflow.tasks.matrices import cell_table, unit_chunks
from _ivflow.tasks.records.partitions import Partition, partition
from _ivflow.tasks.records.parts import column
from _ivflow.tasks.variables import Variable, choose_variables, describe
from ivcore.aggregation import Groups, trimmed_bounds

_PARTS_PER_PARTITION = 10_000


@dataclass(frozen=True)
class _Totals:
    """What adds up over partitions."""

    units: int
    values: NDArray[np.int64]
    latent_counts: NDArray[np.int64]


def run(context: Context) -> Result:
    records = context.records()
    if given_intervals.holds_intervals(context, records):
        return given_intervals.run(context, records)
    variables = choose_variables(
        context.settings.variables, records.source_columns, context.layout["measures"]
    )
    names = [variable.name for variable in variables]
    record_id = context.layout["record_id"]
    needed = [*_origin(record_id), *(name for variable in variables for name in variable.columns)]
    lower, upper = context.settings.aggregate.trim
    totals = context.engine.map(
        partial(_aggregate, context.draft, variables, (lower, upper), record_id),
        partition(records, ["_unit"], needed, context.engine),
    )
    # Counted here, while the values are at hand, so that `latent` need not read the records again.
    counts = np.sum([total.latent_counts for total in totals], axis=0)
    context.draft.write("latent_counts", pl.DataFrame({"variable": names, "counts": counts.tolist()}))
    missing = records.rows - np.sum([total.values for total in totals], axis=0)
    if missing.any():
        gaps = listed((f"{name} {count:,}" for name, count in zip(names, missing, strict=True) if count), 20)
        context.warn(f"missing or non-finite values among {records.rows:,} records: {gaps}")
    return Result(records.rows, sum(total.units for total in totals), describe(variables, (lower, upper)))


def _origin(record_id: str | None) -> list[str]:
    return ["_file", "_row", *([record_id] if record_id else [])]


def _aggregate(
    draft: Draft,
    variables: Sequence[Variable],
    trim: tuple[float, float],
    record_id: str | None,
    share: Partition,
) -> _Totals:
    """One variable at a time, so that a very large unit fits in memory."""
    units = pl.concat(piece["_unit"].unique() for piece in share.pieces(["_unit"])).unique().sort()
    as_code = pl.col("_unit").cast(pl.Enum(units)).to_physical()
    groups = Groups(
        pl.concat(piece.select(as_code) for piece in share.pieces(["_unit"]))["_unit"].to_numpy(), len(units)
    )
    bounds = [
        trimmed_bounds(
            np.concatenate([variable.values(piece) for piece in share.pieces(variable.columns)]), groups, trim
        )
        for variable in variables
    ]

    def stacked(field: str) -> NDArray[np.int64]:
        return np.column_stack([getattr(each, field) for each in bounds])

    lower, upper, count = stacked("lower"), stacked("upper"), stacked("count")
    behind = np.stack([stacked("lower_index"), stacked("upper_index")])
    wanted, place = np.unique(behind, return_inverse=True)
    ids = _record_ids(share, wanted, record_id)
    for number, rows in enumerate(unit_chunks(len(units), len(variables))):
        table = cell_table(
            units[rows],
            [variable.name for variable in variables],
            lower=lower[rows],
            upper=upper[rows],
            n_records=count[rows].astype(np.int64),
            lower_record=ids.gather(place[0, rows].ravel()),
            upper_record=ids.gather(place[1, rows].ravel()),
        )
        draft.write("intervals", table, share.number * _PARTS_PER_PARTITION + number)
    return _Totals(len(units), count.sum(axis=0), np.stack([each.latent_counts for each in bounds]))


def _record_ids(share: Partition, wanted: NDArray[np.int64], record_id: str | None) -> pl.Series:
    """The ids of the records at the sorted places `wanted`; place -1 has none."""
    label = pl.format("{}:{}", "_file", "_row")
    if record_id:
        label = pl.coalesce(column(record_id).cast(pl.String), label)
    found = [pl.Series([None] * int(wanted[0] < 0), dtype=pl.String)]
    start = 0
    for piece in share.pieces(_origin(record_id)):
        first, last = np.searchsorted(wanted, [start, start + piece.height])
        found.append(piece[wanted[first:last] - start].select(label).to_series())
        start += piece.height
    return pl.concat(found, rechunk=True)

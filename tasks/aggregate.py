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
from _ivflow.tasks.labels import doubts
from _ivflow.tasks.matrices import cell_table, unit_chunks
from _ivflow.tasks.records.partitions import Partition, partition
from _ivflow.tasks.records.parts import Records, column, scan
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
    stage = given_intervals.run if given_intervals.holds_intervals(context, records) else _from_records
    result = stage(context, records)
    cells = scan(sorted((context.draft.folder / "intervals").iterdir()))
    for doubt in doubts(
        cells.select(pl.col("unit").gather_every(len(result.notes["variables"]))).collect()["unit"]
    ):
        context.warn(doubt)
    return result


def _variables(context: Context, records: Records) -> list[Variable]:
    layout, configured = context.layout, context.settings.variables
    variables = choose_variables(configured, records.source_columns, layout.measures)
    for variable in variables:
        # An expression may well make a number of text, but not of numbers that could not be read.
        alone = variable.expression.is_column
        layout.require_numbers([name for name in variable.columns if alone or name in layout.measures])
    if not configured and layout.left_out:
        context.warn(
            f"not variables: {listed((f'{name} ({why})' for name, why in layout.left_out.items()), 20)}"
        )
    return variables


def _from_records(context: Context, records: Records) -> Result:
    variables = _variables(context, records)
    names = [variable.name for variable in variables]
    record_id = context.layout.record_id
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
    if (units := sum(total.units for total in totals)) == records.rows:
        context.warn(
            "every unit has one record, so no interval has a width; if cells like 2,9 are intervals,"
            ' set source.kind = "intervals"'
        )
    return Result(records.rows, units, describe(context, variables))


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
    source = np.full(behind.shape, np.nan)
    for j, variable in enumerate(variables):
        if variable.transforms_a_column and share.records.schema[variable.columns[0]].is_numeric():
            raw = share.read(variable.columns).to_series()
            source[..., j] = raw.gather(behind[..., j].ravel()).cast(pl.Float64).to_numpy().reshape(2, -1)
    source[behind < 0] = np.nan
    for number, rows in enumerate(unit_chunks(len(units), len(variables))):
        table = cell_table(
            units[rows],
            [variable.name for variable in variables],
            lower=lower[rows],
            upper=upper[rows],
            n_records=count[rows].astype(np.int64),
            lower_record=ids.gather(place[0, rows].ravel()),
            upper_record=ids.gather(place[1, rows].ravel()),
            source_lower=source[0, rows],
            source_upper=source[1, rows],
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

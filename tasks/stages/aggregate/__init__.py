"""The aggregate stage: an interval for each unit and variable."""

from collections.abc import Sequence

import numpy as np
import polars as pl
from numpy.typing import NDArray

from _ivflow.errors import listed
from _ivflow.schemas.contracts import polars_schema
from _ivflow.tasks.context import Context, Result
from _ivflow.tasks.records.parts import Records, write_parquet
from _ivflow.tasks.stages.aggregate import carrying, given_intervals, numbers, settling
from _ivflow.tasks.stages.aggregate.bounds import Totals, write_intervals
from _ivflow.tasks.stages.aggregate.completeness import coverage
from _ivflow.tasks.stages.aggregate.counters import Increased, with_increases
from _ivflow.tasks.stages.aggregate.increment import Increment, find_increment
from _ivflow.tasks.stages.aggregate.labels import doubts
from _ivflow.tasks.stages.aggregate.odd_values import odd_values
from _ivflow.tasks.stages.aggregate.units import cells_of, units_of, watched
from _ivflow.tasks.stages.aggregate.variables import Variable, choose_variables, describe
from _ivflow.tasks.store.draft import Draft
from _ivflow.tasks.store.results import UNIT_COLUMNS
from ivcore._intervals.aggregation import BINS


def run(context: Context) -> Result:
    records = context.records()
    has_intervals = given_intervals.holds_intervals(context, records)
    variables = (given_intervals.variables_of if has_intervals else _variables)(context, records)
    notes = describe(context, variables)
    settlement = settling.settle(context, records, notes) if context.base else None
    if settlement:
        increased = carrying.fresh_records(context, records, [] if has_intervals else variables, settlement)
    else:
        increased = with_increases(context, records, variables)

    # Every record may be settled, and there is then nothing to work out.
    units = polars_schema("units").to_frame().select(UNIT_COLUMNS)
    counts = np.zeros((len(variables), BINS), np.int64)
    if increased and has_intervals:
        given_intervals.write_intervals(context, increased.records, variables)
        units = units_of(context, context.draft, increased.records)
    elif increased:
        units, counts, base = _from_records(context, increased, variables)
        notes = notes.model_copy(update={"base": base})
    histograms = {"counts": counts}
    if settlement:
        units, notes = carrying.add_settled(context, units, notes, settlement)
        if not has_intervals:
            histograms = carrying.latent_counts(context, increased, variables, counts, settlement)
    if not has_intervals:
        # Counted here, while the values are at hand, so that `latent` need not read the records again.
        columns = {name: each.tolist() for name, each in histograms.items()}
        context.draft.write("latent_counts", pl.DataFrame({"variable": notes.variables} | columns))

    result = Result(increased.records.rows if increased else 0, units.height, notes)
    for doubt in (*doubts(units["unit"]), *odd_values(context, cells_of(context.draft), units)):
        context.warn(doubt)
    if context.settings.watches_time:
        covered = (
            settlement.covered
            if settlement
            else coverage(context.results.table("times"), context.settings.source)
        )
        settled = settlement.carried if settlement else units.clear()
        units = watched(context, units, notes, increased.heard if increased else (), covered, settled)
    if settlement:
        carrying.write_units(context, units, settlement)
    else:
        context.draft.write("units", units)
    return result


def _variables(context: Context, records: Records) -> list[Variable]:
    layout, configured = context.layout, context.settings.variables
    variables = choose_variables(configured, records.source_columns, layout.measures)
    for variable in variables:
        # An expression may well make a number of text, but not of numbers that could not be read.
        alone = variable.expression.is_column
        layout.require_numbers([name for name in variable.columns if alone or name in layout.measures])
        # A bad expression should fail now, not after the records have been partitioned.
        if not variable.is_aggregate:
            variable.values(pl.DataFrame(schema=records.schema))
    numbers.check([each for each in variables if each.is_aggregate], records.schema)
    if not configured and layout.left_out:
        reasons = (f"{name} ({why})" for name, why in layout.left_out.items())
        context.warn(f"not variables: {listed(reasons, 20)}")
    return variables


def _from_records(
    context: Context, increased: Increased, variables: Sequence[Variable]
) -> tuple[pl.DataFrame, NDArray[np.int64], str | None]:
    """Writes the intervals. Gives the table `units`, the latent counts, and any output that was built on."""
    records = increased.records
    names, base = [variable.name for variable in variables], None
    if increment := find_increment(context, records, names):
        totals, units = _updated(context, increment, variables)
        base = context.earlier["aggregate"].fingerprint
    else:
        totals = write_intervals(context, context.draft, records, variables)
        units = units_of(context, context.draft, records)

    told = [
        increased.unknown.get(each.columns[0], 0) if each.expression.is_column else 0 for each in variables
    ]
    missing = records.rows - totals.values - told
    if missing.any() and not context.layout.is_long:
        gaps = listed(
            (f"{count:,} in {name}" for name, count in zip(names, missing, strict=True) if count), 20
        )
        context.warn(f"missing or non-finite values among {records.rows:,} records: {gaps}")
    if totals.units == records.rows and not all(each.is_aggregate for each in variables):
        context.warn(
            "every unit has one record, so no interval has a width; if cells like 2,9 are intervals,"
            ' set source.kind = "intervals"'
        )
    return units, totals.latent_counts, base


def _updated(
    context: Context, increment: Increment, variables: Sequence[Variable]
) -> tuple[Totals, pl.DataFrame]:
    """The earlier output, with the touched units taken out and worked out anew."""
    earlier, names = increment.earlier, [variable.name for variable in variables]
    untouched = ~pl.col("unit").is_in(increment.units.implode())
    cells, units = earlier.table("intervals").filter(untouched), earlier.units().filter(untouched)
    counts = earlier.latent_counts(names)
    assert counts is not None
    if increment.before:
        unwanted = Draft(context.catalog.folder.scratch())
        counts = counts - write_intervals(context, unwanted, increment.before, variables).latent_counts
    values = dict(cells.group_by("variable").agg(pl.sum("n_records")).rows())
    totals = Totals(units.height, np.array([values.get(name, 0) for name in names]), counts)
    units = units.with_columns(complete=True)
    if increment.now:
        totals += write_intervals(context, context.draft, increment.now, variables)
        units = pl.concat([units, units_of(context, context.draft, increment.now)]).sort("unit")
    # An output of an earlier format lacks some columns, which are empty for the configs that may build on it.
    cells = pl.concat([polars_schema("intervals").to_frame(), cells], how="diagonal")
    write_parquet(cells, context.draft.path("intervals", carrying.LAST_PART))  # validated before
    context.draft.write("renewed", increment.units.to_frame("unit"))
    return totals, units

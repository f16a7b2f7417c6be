"""The aggregate stage: an interval for each unit and variable."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from _ivflow.errors import listed
from _ivflow.schemas.contracts import polars_schema
from _ivflow.schemas.notes import AggregateNotes
from _ivflow.tasks.context import Context, Result
from _ivflow.tasks.records.parts import Records, write_parquet
from _ivflow.tasks.stages.aggregate import given_intervals, numbers
from _ivflow.tasks.stages.aggregate.bounds import Totals, write_intervals
from _ivflow.tasks.stages.aggregate.counters import Increased, with_increases
from _ivflow.tasks.stages.aggregate.increment import Increment, find_increment
from _ivflow.tasks.stages.aggregate.labels import doubts
from _ivflow.tasks.stages.aggregate.odd_values import odd_values
from _ivflow.tasks.stages.aggregate.units import cells_of, units_of, write_units
from _ivflow.tasks.stages.aggregate.variables import Variable, choose_variables, describe
from _ivflow.tasks.store.draft import Draft

_LAST_PART = 999_999_999


def run(context: Context) -> Result:
    records = context.records()
    heard: Sequence[str] = ()
    if given_intervals.holds_intervals(context, records):
        result = given_intervals.run(context, records)
        units = units_of(context, context.draft, records)
    else:
        variables = _variables(context, records)
        increased = with_increases(context, records, variables)
        result, units = _from_records(context, increased, variables)
        heard = increased.heard
    for doubt in (*doubts(units["unit"]), *odd_values(context, cells_of(context.draft), units)):
        context.warn(doubt)
    assert isinstance(result.notes, AggregateNotes)
    write_units(context, units, result.notes, heard)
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
) -> tuple[Result, pl.DataFrame]:
    """Also gives the table `units`."""
    records = increased.records
    names, notes = [variable.name for variable in variables], describe(context, variables)
    if increment := find_increment(context, records, names):
        totals, units = _updated(context, increment, variables)
        notes = notes.model_copy(update={"base": context.earlier["aggregate"].fingerprint})
    else:
        totals = write_intervals(context, context.draft, records, variables)
        units = units_of(context, context.draft, records)

    # Counted here, while the values are at hand, so that `latent` need not read the records again.
    context.draft.write(
        "latent_counts", pl.DataFrame({"variable": names, "counts": totals.latent_counts.tolist()})
    )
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
    return Result(records.rows, totals.units, notes), units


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
    write_parquet(cells, context.draft.path("intervals", _LAST_PART))  # these have passed their contract
    context.draft.write("renewed", increment.units.to_frame("unit"))
    return totals, units

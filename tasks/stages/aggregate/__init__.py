"""The aggregate stage: an interval for each unit and variable."""

import polars as pl

from _ivflow.errors import listed
from _ivflow.tasks.context import Context, Result
from _ivflow.tasks.records.parts import Records
from _ivflow.tasks.stages.aggregate import given_intervals, numbers
from _ivflow.tasks.stages.aggregate.counters import with_increases
from _ivflow.tasks.stages.aggregate.measuring import Measuring, cells_of
from _ivflow.tasks.stages.aggregate.odd_values import odd_values
from _ivflow.tasks.stages.aggregate.updating import update
from _ivflow.tasks.stages.aggregate.variables import Variable, choose_variables, describe
from _ivflow.tasks.store.results import SILENT


def run(context: Context) -> Result:
    records = context.records()
    has_intervals = given_intervals.holds_intervals(context, records)
    variables = (given_intervals.variables_of if has_intervals else _variables)(context, records)
    measuring = Measuring(context, variables, notes := describe(context, variables), has_intervals)
    if context.layout.time:
        units, notes, rows = update(measuring, records)
    else:
        (units, counts), rows = measuring.write(with_increases(context, records, variables)), records.rows
        context.draft.write("units", units)
        if counts is not None:
            measuring.write_latent_counts(counts)
    for doubt in odd_values(context, cells_of(context.draft), units, notes.aggregates):
        context.warn(doubt)
    return Result(rows, units.filter(~SILENT).height, notes)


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

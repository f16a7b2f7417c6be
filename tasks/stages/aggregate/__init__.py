"""The aggregate stage: an interval for each unit and variable."""

import polars as pl

from _ivflow.errors import InputError, listed
from _ivflow.tasks.context import Context, Result
from _ivflow.tasks.records.parts import Records
from _ivflow.tasks.stages.aggregate import given_intervals, numbers
from _ivflow.tasks.stages.aggregate.counters import with_increases
from _ivflow.tasks.stages.aggregate.measuring import Measuring, cells_of
from _ivflow.tasks.stages.aggregate.odd_values import odd_values
from _ivflow.tasks.stages.aggregate.profiles import Watched, watched_columns
from _ivflow.tasks.stages.aggregate.updating import update
from _ivflow.tasks.stages.aggregate.variables import COUNT, Variable, check_count, choose_variables, describe
from _ivflow.tasks.store.results import SILENT


def run(context: Context) -> Result:
    records = context.records()
    has_intervals = given_intervals.holds_intervals(context, records)
    if has_intervals:
        variables, unwatched = given_intervals.variables_of(context, records), dict[str, str]()
    else:
        variables, unwatched = _variables(context, records)
    watched = Watched({}) if has_intervals else watched_columns(context, records, variables)
    facts = {"unwatched": unwatched, "watched": list(watched.measures), "row": list(watched.row)}
    notes = describe(context, variables, watched.measures).model_copy(update=facts)
    measuring = Measuring(context, variables, notes, has_intervals, watched)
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


def _variables(context: Context, records: Records) -> tuple[list[Variable], dict[str, str]]:
    """Also gives why each of some has stopped working. If an alert can say that, the others go on."""
    layout, configured, base = context.layout, context.settings.variables, context.base
    if not (configured or layout.measures) and context.settings.quality:
        configured = COUNT
    variables, unwatched = [], dict[str, str]()
    check_count(len(configured or layout.measures))
    for name in configured or layout.measures or [""]:
        try:
            own = {name: configured[name]} if configured else {}
            (variable,) = choose_variables(own, records.source_columns, [name] if name else [])
            # An expression may well make a number of text, but not of numbers that could not be read.
            alone = variable.expression.is_column
            layout.require_numbers([each for each in variable.columns if alone or each in layout.measures])
            # A bad expression should fail now, not after the records have been partitioned.
            if variable.is_aggregate:
                numbers.check([variable], records.schema)
            else:
                variable.values(pl.DataFrame(schema=records.schema))
            variables.append(variable)
        except InputError as error:
            is_same = base and base.run.config["variables"].get(name) == configured.get(name)
            has_worked = base and name in (*base.run.notes.variables, *base.run.notes.unwatched)
            is_last = len(unwatched) + 1 >= len(configured or layout.measures)
            if is_last or not (is_same and has_worked and context.settings.alerts):
                raise
            unwatched[name] = error.message
            context.warn(f'the variable "{name}" is not watched: {error.message}')
    if not configured and layout.left_out and not context.settings.quality:
        reasons = (f"{name} ({why})" for name, why in layout.left_out.items())
        context.warn(f"not variables: {listed(reasons, 20)}")
    return variables, unwatched

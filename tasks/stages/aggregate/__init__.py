"""The aggregate stage: an interval for each unit and variable."""

from _ivflow.tasks.context import Context, Result
from _ivflow.tasks.stages.aggregate import given_intervals
from _ivflow.tasks.stages.aggregate.counters import with_increases
from _ivflow.tasks.stages.aggregate.measuring import Measuring, cells_of
from _ivflow.tasks.stages.aggregate.odd_values import odd_values
from _ivflow.tasks.stages.aggregate.profiles import Watched, watched_columns
from _ivflow.tasks.stages.aggregate.updating import update
from _ivflow.tasks.stages.aggregate.variables import describe
from _ivflow.tasks.stages.aggregate.working import working_variables
from _ivflow.tasks.store.results import SILENT


def run(context: Context) -> Result:
    records = context.records()
    has_intervals = given_intervals.holds_intervals(context, records)
    if has_intervals:
        variables, unwatched = given_intervals.variables_of(context, records), dict[str, str]()
    else:
        variables, unwatched = working_variables(context, records)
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

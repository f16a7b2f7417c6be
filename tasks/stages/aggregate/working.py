"""The variables that can be worked out from today's records. One whose column is gone stops no other."""

import polars as pl

from _ivflow import duck
from _ivflow.errors import InputError, listed
from _ivflow.tasks.context import Context
from _ivflow.tasks.records.columns import SWITCHED_OFF, TIME, find_column, plain
from _ivflow.tasks.records.parts import Records, scan
from _ivflow.tasks.stages.aggregate import numbers
from _ivflow.tasks.stages.aggregate.variables import COUNT, Variable, check_count, choose_variables


def working_variables(context: Context, records: Records) -> tuple[list[Variable], dict[str, str]]:
    """Also gives why each of some has stopped working."""
    layout, settings = context.layout, context.settings
    configured = settings.variables or (COUNT if settings.quality and not layout.measures else {})
    check_count(len(names := list(configured or layout.measures)))
    for name in (name for name in settings.given if plain(name) not in map(plain, names)):
        names.append(column := find_column(name, records.source_columns, "baseline.given"))
        if column not in layout.measures:
            is_on = f"lower(trim(coalesce({duck.name(column)}::VARCHAR, ''))) NOT IN {SWITCHED_OFF}"
            configured = configured | {column: f"({is_on})::int"}
    variables, errors = [], {}
    for name in names:
        try:
            own = choose_variables(
                {name: configured[name]} if name in configured else {}, records.source_columns, [name]
            )
            variables.append(_checked(context, records, own[0]))
        except InputError as error:
            if not _has_lost_its_column(context, records, name, error):
                raise
            errors[name] = error
            context.warn(f'the variable "{name}" is not watched: {error.message}')
    if not variables:
        raise next(iter(errors.values()))
    if not (configured or settings.quality) and layout.left_out:
        reasons = (f"{name} ({why})" for name, why in layout.left_out.items())
        context.warn(f"not variables: {listed(reasons, 20)}")
    return variables, {name: error.message for name, error in errors.items()}


def _checked(context: Context, records: Records, variable: Variable) -> Variable:
    """A bad expression should fail now, not after the records have been partitioned."""
    # An expression may well make a number of text, but not of numbers that could not be read.
    layout, alone = context.layout, variable.expression.is_column
    layout.require_numbers([name for name in variable.columns if alone or name in layout.measures])
    if variable.is_aggregate:
        numbers.check([variable], records.schema)
    else:
        variable.values(pl.DataFrame(schema=records.schema))
    return variable


def _has_lost_its_column(context: Context, records: Records, name: str, error: InputError) -> bool:
    """Whether a `schema` alert will tell of the error. An edit's mistake and some bad cells stop the run."""
    base, settings = context.base and context.base.run, context.settings
    if not (base and settings.alerts) or base.config["variables"].get(name) != settings.variables.get(name):
        return False
    rows, bucket = scan([part.path for part in records.parts]), pl.col(TIME).dt.truncate(context.source.every)
    for column, problem in context.layout.problems.items():
        if problem.message == error.message and name in base.notes.variables:
            newest = rows.filter(bucket == bucket.max()).select(column).collect().to_series()
            return 2 * newest.str.contains("[0-9]").sum() < newest.count()
    return name in (*base.notes.variables, *base.notes.unwatched)

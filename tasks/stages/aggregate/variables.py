"""Which variables a run has, and how their values are worked out. One whose column is gone stops no other."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import duckdb
import numpy as np
import polars as pl
from numpy.typing import NDArray

from _ivflow import duck
from _ivflow.errors import InputError, listed
from _ivflow.tasks.context import Context
from _ivflow.tasks.records.columns import SWITCHED_OFF, TIME, find_column, plain
from _ivflow.tasks.records.engine import checkpoint
from _ivflow.tasks.records.partitions import Partition
from _ivflow.tasks.records.parts import Records, scan
from _ivflow.tasks.records.syntax import ORDER, Expression, new_sandbox, parse, sandbox, variable_error
from ivcore._intervals.aggregation import BINS, Bounds

LEAST_MEMORY = 256_000_000  # DuckDB needs some room to spill to disk at all
MOST_VARIABLES = 500
COUNT = {"records": "count(*)"}
"""The variables of a table that has no numbers."""


@dataclass(frozen=True)
class Variable:
    expression: Expression
    columns: tuple[str, ...]
    """The expression's columns as the source spells them."""

    @property
    def name(self) -> str:
        return self.expression.variable

    @property
    def is_aggregate(self) -> bool:
        return self.expression.aggregate is not None

    @property
    def source_column(self) -> str | None:
        return self.columns[0] if len(self.columns) == 1 else None

    @property
    def transforms_a_column(self) -> bool:
        return len(self.columns) == 1 and not (self.expression.is_column or self.is_aggregate)

    def inputs(self, frame: pl.DataFrame) -> list[pl.Series]:
        """Its columns of `frame`, as the expression spells them."""
        names = zip(self.columns, self.expression.columns, strict=True)
        return [frame[name].alias(written) for name, written in names]

    def values(self, frame: pl.DataFrame) -> NDArray[np.float64]:
        """NaN where there is no value. The expression has access to nothing but the data."""
        inputs, sql = self.inputs(frame), self.expression.sql
        if self.expression.is_column and inputs[0].dtype.is_numeric():
            return inputs[0].cast(pl.Float64).to_numpy()
        with sandbox().cursor() as cursor:
            try:
                cursor.register("source", duck.Stream(pl.DataFrame(inputs)))
                _require_number(self, cursor.sql(f"SELECT {sql} FROM source"))
                return duck.frame(cursor, f"SELECT TRY(({sql})::DOUBLE) FROM source").to_series().to_numpy()
            except duckdb.Error as error:
                raise variable_error(self.name, duck.reason(error).splitlines()[0]) from None


def _require_number(variable: Variable, query: duckdb.DuckDBPyRelation) -> None:
    kind = query.types[0]
    if kind.id.startswith(("date", "time", "interval")):
        raise variable_error(variable.name, f"it gives {kind}, not a number; epoch(...) gives its seconds")
    if kind.id in ("varchar", "blob", "uuid", "list", "array", "struct", "map"):
        raise variable_error(variable.name, f"it gives {kind}, not a number")


def columns_of(variables: Sequence[Variable]) -> list[str]:
    return list(dict.fromkeys(name for variable in variables for name in variable.columns))


def check_count(count: int) -> None:
    if not count:
        hint = "name the variables under [variables]"
        raise InputError("the source has no column of numbers to analyse", hint)
    if count > MOST_VARIABLES:
        cause = f"there are {count:,} variables, and the limit is {MOST_VARIABLES}"
        raise InputError(cause, "choose some under [variables]")


def choose_variables(
    configured: Mapping[str, str], available: Sequence[str], default: Sequence[str]
) -> list[Variable]:
    """The configured expressions on the `available` columns, or else the `default` columns as they are."""
    return [_variable(name, configured.get(name), available) for name in configured or default]


def _variable(name: str, text: str | None, available: Sequence[str]) -> Variable:
    expression = parse(name, text)
    spelt = (find_column(column, available, f"variables.{name}") for column in expression.columns)
    return Variable(expression, tuple(spelt) if text else (name,))


def working_variables(context: Context, records: Records) -> tuple[list[Variable], dict[str, str]]:
    """Those that today's records can give, and the reason for each of the others."""
    layout, settings = context.layout, context.settings
    configured = settings.variables or (COUNT if settings.quality and not layout.measures else {})
    check_count(len(names := list(configured or layout.measures)))
    for name in (name for name in settings.given if plain(name) not in map(plain, names)):
        names.append(column := find_column(name, records.source_columns, "baseline.given"))
        if column not in layout.measures:
            is_on = f"lower(trim(coalesce({duck.name(column)}::VARCHAR, ''))) NOT IN {SWITCHED_OFF}"
            configured = configured | {column: f"({is_on})::int"}
    variables, errors, available = [], {}, records.source_columns
    for name in names:
        try:
            variables.append(_checked(context, records, _variable(name, configured.get(name), available)))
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
        aggregate_bounds([variable], Partition.of(records, records.schema.to_frame()), budget=0)
    else:
        variable.values(records.schema.to_frame())
    return variable


def _has_lost_its_column(context: Context, records: Records, name: str, error: InputError) -> bool:
    """Whether a `schema` alert will tell of the error. An edit's mistake and some bad cells stop the run."""
    base, settings = context.base and context.base.run, context.settings
    if not (base and settings.alerts) or base.config["variables"].get(name) != settings.variables.get(name):
        return False
    rows, bucket = scan(records.paths), pl.col(TIME).dt.truncate(context.source.every)
    for column, problem in context.layout.problems.items():
        if problem.message == error.message and name in base.notes.variables:
            newest = rows.filter(bucket == bucket.max()).select(column).collect().to_series()
            return 2 * newest.str.contains("[0-9]").sum() < newest.count()
    return name in (*base.notes.variables, *base.notes.unwatched)


def aggregate_bounds(variables: Sequence[Variable], partition: Partition, budget: int) -> dict[str, Bounds]:
    """Intervals with no width, for the units in sort order. DuckDB keeps on disk what exceeds `budget`."""
    if not variables:
        return {}
    with new_sandbox(threads=1, memory_limit=f"{max(budget, LEAST_MEMORY)}B") as connection:
        for rows, piece in partition.placed_pieces(["_unit", *columns_of(variables)]):
            named = {column.name.lower(): column for each in variables for column in each.inputs(piece)}
            order = pl.int_range(rows.start, rows.stop, eager=True).alias(ORDER)
            frame = pl.DataFrame([piece["_unit"], order, *named.values()]).fill_nan(None)
            connection.register("piece", duck.Stream(frame))
            target = "INSERT INTO source" if rows.start else "CREATE OR REPLACE TABLE source AS"
            connection.execute(f"{target} FROM piece")
        return {each.name: _evaluate(connection, each, partition.giant is not None) for each in variables}


def _evaluate(connection: duck.Connection, variable: Variable, is_one_unit: bool) -> Bounds:
    checkpoint()
    aggregate = variable.expression.aggregate
    assert aggregate
    chosen = aggregate.streamed_calls if is_one_unit else aggregate.calls
    calls = ", ".join(f"{call} AS call_{number}" for number, call in enumerate(chosen))
    try:
        connection.execute(
            f"CREATE OR REPLACE TABLE calls AS SELECT _unit, count(*) AS n, {calls} FROM source GROUP BY 1"
        )
        _require_number(variable, connection.sql(f"SELECT {aggregate.formula} FROM calls"))
        query = f"SELECT _unit, n, TRY(({aggregate.formula})::DOUBLE) AS value FROM calls"
        table = duck.frame(connection, query).sort("_unit")
    except duckdb.OutOfMemoryException:
        raise InputError(
            f"variables.{variable.name}: a unit has too many records for this aggregate to fit in memory",
            "raise execution.memory_limit, or make smaller units",
        ) from None
    except duckdb.Error as error:
        raise variable_error(variable.name, duck.reason(error).splitlines()[0]) from None
    value, nowhere, absent = table["value"].to_numpy(), np.full(len(table), -1), np.full(len(table), np.nan)
    value, counts = np.where(np.isfinite(value), value, np.nan), np.zeros(BINS, np.int64)
    return Bounds(value, value, table["n"].to_numpy(), nowhere, nowhere, counts, value, absent, absent)

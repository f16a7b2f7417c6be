"""Variables that are aggregates: one number for each unit, which is an interval with no width."""

from collections.abc import Sequence

import duckdb
import numpy as np
import polars as pl

from _ivflow import duck
from _ivflow.errors import InputError
from _ivflow.tasks.records.aggregates import ORDER
from _ivflow.tasks.records.engine import checkpoint
from _ivflow.tasks.records.expressions import variable_error
from _ivflow.tasks.records.partitions import Partition
from _ivflow.tasks.records.syntax import new_sandbox
from _ivflow.tasks.stages.aggregate.variables import Variable
from ivcore._intervals.aggregation import BINS, Bounds

LEAST_MEMORY = 256_000_000  # DuckDB needs some room to spill to disk at all


def check(variables: Sequence[Variable], schema: pl.Schema) -> None:
    """Fails for an aggregate that does not suit the columns' types."""
    if variables:
        with new_sandbox(threads=1) as connection:
            _load(connection, variables, pl.DataFrame(schema=schema), 0)
            for variable in variables:
                _evaluate(connection, variable)


def bounds_of(variables: Sequence[Variable], partition: Partition, budget: int) -> list[Bounds]:
    """For the partition's units in sort order. What does not fit `budget`, DuckDB keeps on disk."""
    if not variables:
        return []
    with new_sandbox(threads=1, memory_limit=f"{max(budget, LEAST_MEMORY)}B") as connection:
        start = 0
        for piece in partition.pieces(["_unit", *(name for each in variables for name in each.columns)]):
            _load(connection, variables, piece, start)
            start += piece.height
        found = [_evaluate(connection, variable, alone=partition.giant is not None) for variable in variables]
    bounds = []
    for table in found:
        value, nowhere = table["value"].to_numpy(), np.full(table.height, -1)
        value = np.where(np.isfinite(value), value, np.nan)
        count, counts, absent = table["n"].to_numpy(), np.zeros(BINS, np.int64), np.full(table.height, np.nan)
        bounds.append(Bounds(value, value, count, nowhere, nowhere, counts, value, absent, absent))
    return bounds


def _load(
    connection: duck.Connection, variables: Sequence[Variable], piece: pl.DataFrame, start: int
) -> None:
    """Add records to the table `source`, with the columns named as the expressions have them."""
    named = {
        written.lower(): piece[column].alias(written)
        for each in variables
        for written, column in zip(each.expression.columns, each.columns, strict=True)
    }
    order = pl.int_range(start, start + piece.height, eager=True).alias(ORDER)
    connection.register(
        "piece", duck.Stream(pl.DataFrame([piece["_unit"], order, *named.values()]).fill_nan(None))
    )
    connection.execute(
        "INSERT INTO source FROM piece" if start else "CREATE OR REPLACE TABLE source AS FROM piece"
    )


def _evaluate(connection: duck.Connection, variable: Variable, *, alone: bool = False) -> pl.DataFrame:
    """Each unit's `value`, and its number of records, `n`."""
    checkpoint()
    aggregate = variable.expression.aggregate
    assert aggregate
    calls = ", ".join(
        f"{call} AS call_{number}"
        for number, call in enumerate(aggregate.streamed_calls if alone else aggregate.calls)
    )
    try:
        connection.execute(
            f"CREATE OR REPLACE TABLE calls AS SELECT _unit, count(*) AS n, {calls} FROM source GROUP BY 1"
        )
        variable.expression.require_number(connection.sql(f"SELECT {aggregate.formula} FROM calls").types[0])
        query = f"SELECT _unit, n, TRY(({aggregate.formula})::DOUBLE) AS value FROM calls"
        return duck.frame(connection, query).sort("_unit")
    except duckdb.OutOfMemoryException:
        raise InputError(
            f"variables.{variable.name}: a unit has too many records for this aggregate to fit in memory",
            "raise execution.memory_limit, or make smaller units",
        ) from None
    except duckdb.Error as error:
        raise variable_error(variable.name, duck.reason(error).splitlines()[0]) from None

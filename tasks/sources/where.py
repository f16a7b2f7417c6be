"""`source.where`: which records are kept."""

from functools import cache

import duckdb
import polars as pl

from _ivflow import duck
from _ivflow.errors import InputError
from _ivflow.tasks.records import syntax
from _ivflow.tasks.records.columns import find_column

FILTERED = "source.where"
"""The reason in `dropped`."""


def _error(cause: str) -> InputError:
    hint = """it is a SQL condition on one record, such as "status <> 'test'\""""
    return InputError(f"source.where: {cause}", hint)


@cache
def _parse(text: str) -> tuple[str, tuple[str, ...]]:
    try:
        root = syntax.tree_of(text)
        names = syntax.column_names(root)
    except syntax.BadSqlError as error:
        raise _error(str(error)) from None
    if syntax.has_aggregate(root):
        raise _error("an aggregate depends on more than the record")
    if not names:
        raise _error(f"{text!r} uses no column")
    return syntax.printed(root), names


def passes(condition: str, frame: pl.DataFrame, file: str) -> pl.Series:
    """For each row, whether the condition is true. NULL is not."""
    sql, names = _parse(condition)
    used = pl.DataFrame({name: frame[find_column(name, frame.columns, "source.where")] for name in names})
    with syntax.sandbox().cursor() as cursor:
        try:
            cursor.register("source", duck.Stream(used.fill_nan(None)))
            if (kind := cursor.sql(f"SELECT {sql} FROM source").types[0]).id != "boolean":
                raise _error(f"it gives {kind}, not true or false")
            return duck.frame(cursor, f"SELECT {sql} FROM source").to_series().fill_null(False)
        # An error that only some record causes arrives by way of polars, which reads the result.
        except (duckdb.Error, pl.exceptions.PolarsError) as error:
            raise _error(f"in {file}: {duck.reason(error).splitlines()[0]}") from None


def nothing_left(condition: str, removed: int) -> InputError:
    hint = "check its values and their letter case; a comparison with a missing value is never true"
    return InputError(f"source.where leaves none of the {removed:,} records: {condition}", hint)

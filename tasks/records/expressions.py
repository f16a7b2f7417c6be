"""Users' SQL expressions: parsed without the data, evaluated without access to anything but the data."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING

import duckdb

from _ivflow import duck
from _ivflow.errors import InputError
from _ivflow.tasks.records import syntax
from _ivflow.tasks.records.aggregates import Aggregate, has_aggregate, take_apart

if TYPE_CHECKING:
    import polars as pl
    from duckdb.sqltypes import DuckDBPyType


@dataclass(frozen=True)
class Expression:
    variable: str
    sql: str
    """As DuckDB prints it, so that spacing and the case of keywords do not matter."""
    columns: tuple[str, ...]
    is_column: bool
    aggregate: Aggregate | None = None
    """Set if it gives one number for a unit, and not one for each record."""

    def require_number(self, kind: DuckDBPyType) -> None:
        if kind.id.startswith(("date", "time", "interval")):
            raise variable_error(
                self.variable, f"it gives {kind}, not a number; epoch(...) gives its seconds"
            )
        if kind.id in ("varchar", "blob", "uuid", "list", "array", "struct", "map"):
            raise variable_error(self.variable, f"it gives {kind}, not a number")

    def evaluate(self, frame: pl.DataFrame) -> pl.Series:
        """One float for each row of `frame`, whose columns are this expression's, in order."""
        import polars as pl

        if self.is_column and frame.dtypes[0].is_numeric():
            return frame.to_series().cast(pl.Float64)
        named = pl.DataFrame([series.alias(name) for series, name in zip(frame, self.columns, strict=True)])
        with syntax.sandbox().cursor() as cursor:
            try:
                cursor.register("source", duck.Stream(named))
                self.require_number(cursor.sql(f"SELECT {self.sql} FROM source").types[0])
                return duck.frame(cursor, f"SELECT TRY(({self.sql})::DOUBLE) FROM source").to_series()
            except duckdb.Error as error:
                raise variable_error(self.variable, duck.reason(error).splitlines()[0]) from None


def variable_error(variable: str, cause: str) -> InputError:
    return InputError(
        f"variables.{variable}: {cause}",
        "a variable is a SQL expression on one record, or an aggregate such as sum(a) / count(*);"
        " quote odd column names: 'log10(\"PM 2.5\" + 1)'",
    )


@cache
def parse(variable: str, text: str | None) -> Expression:
    """Without a `text`, the variable is the column of its name."""
    if text is None:
        return Expression(variable, duck.name(variable), (variable,), is_column=True)
    try:
        root = syntax.tree_of(text)
        sql, names = syntax.printed(root), syntax.column_names(root)
        if has_aggregate(root):
            return Expression(variable, sql, names, is_column=False, aggregate=take_apart(root))
    except syntax.BadSqlError as error:
        raise variable_error(variable, str(error)) from None
    if not names:
        raise variable_error(variable, f"{text!r} uses no column")
    return Expression(variable, sql, names, is_column=root["class"] == "COLUMN_REF")

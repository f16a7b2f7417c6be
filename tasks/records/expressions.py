"""Users' SQL expressions, parsed without the data."""

from dataclasses import dataclass
from functools import cache

from _ivflow import duck
from _ivflow.errors import InputError
from _ivflow.tasks.records import syntax
from _ivflow.tasks.records.aggregates import Aggregate, has_aggregate, take_apart


@dataclass(frozen=True)
class Expression:
    variable: str
    sql: str
    """As DuckDB prints it, so that spacing and the case of keywords do not matter."""
    columns: tuple[str, ...]
    is_column: bool
    aggregate: Aggregate | None = None
    """Set if it gives one number for a unit, and not one for each record."""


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

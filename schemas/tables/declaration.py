"""How a table is declared."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import polars as pl


@dataclass(frozen=True)
class Column:
    type: str
    """As DuckDB names it."""
    name: str
    about: str | None = None
    """Its comment in the views. A column without one is in no view."""
    key: bool = False
    """No two rows agree in all of a table's key columns."""
    nullable: bool = False
    finite: bool = False
    shown_as: str | None = None
    """Its name in the views, where its own would be ambiguous in a join that users have written."""


@dataclass(frozen=True)
class Table:
    columns: Mapping[str, Column]
    rules: Callable[[Callable[[str], pl.Expr]], Mapping[str, pl.Expr]] = lambda col: {}
    """Expressions that must not be false in any row. A function of `pl.col`, as polars is slow to import."""
    about: str | None = None
    """The comment of a view with the table's name and described columns. Without it there is no such view."""
    order: str | None = None
    """How that view is sorted in the schema `main`."""
    has_source_columns: bool = False
    is_temporary: bool = False
    """Whether it stays in its output's folder, and never goes into the database."""

    @property
    def shown(self) -> dict[str, str]:
        """The stored name of each column in the views."""
        return {column.shown_as or name: name for name, column in self.columns.items() if column.about}

    @property
    def described(self) -> dict[str, str]:
        """The comment on each column in the views."""
        return {each.shown_as or each.name: each.about for each in self.columns.values() if each.about}


def table(*columns: Column, **options: Any) -> Table:
    return Table({column.name: column for column in columns}, **options)


text = partial(Column, "VARCHAR")
double = partial(Column, "DOUBLE")
finite = partial(Column, "DOUBLE", finite=True)
integer = partial(Column, "INTEGER")
bigint = partial(Column, "BIGINT")
boolean = partial(Column, "BOOLEAN")
timestamp = partial(Column, "TIMESTAMP")

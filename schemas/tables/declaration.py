"""How a table is declared."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import polars as pl

ROUNDING = 1e-6
"""What a rule allows for, relatively: Σ may be ill-conditioned, and a real fault is far larger."""


@dataclass(frozen=True)
class Column:
    type: str
    """As DuckDB names it."""
    about: str | None = None
    """Its comment in the views. A column without one is in no view."""
    nullable: bool = False
    finite: bool = False
    shown_as: str | None = None
    """Its name in the views, where its own would be ambiguous in a join that users have written."""


@dataclass(frozen=True)
class Table:
    columns: Mapping[str, Column]
    key: Sequence[str]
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
        return {shown: self.columns[name].about or "" for shown, name in self.shown.items()}


UNIT = {"unit": Column("VARCHAR", "The unit's label.")}
VARIABLE = {"variable": Column("VARCHAR", "The variable's name.")}
CELL = UNIT | VARIABLE
PAIR = {
    "variable_a": Column("VARCHAR", "The first variable of the pair."),
    "variable_b": Column("VARCHAR", "The second variable of the pair."),
}
VERDICT = {"verdict": Column("VARCHAR", "regular, mild or extreme.")}
FLAGGED = ["mild", "extreme"]
ARRAYS = Table(
    {
        "name": Column("VARCHAR"),
        "piece": Column("BIGINT"),
        "type": Column("VARCHAR"),
        "shape": Column("BIGINT[]"),
        "content": Column("BLOB"),
    },
    ["name", "piece"],
)
"""A table of named arrays, as `tasks/store/arrays.py` makes it."""

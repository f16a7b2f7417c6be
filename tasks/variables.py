"""Which variables a run has, and the columns behind each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from _ivflow.errors import InputError
from _ivflow.tasks.columns import find_column
from _ivflow.tasks.expressions import Expression, parse
from _ivflow.tasks.records.parts import column

MOST_VARIABLES = 200


@dataclass(frozen=True)
class Variable:
    expression: Expression
    columns: tuple[str, ...]
    """The expression's columns as the source spells them."""

    @property
    def name(self) -> str:
        return self.expression.variable

    def values(self, frame: pl.DataFrame) -> NDArray[np.float64]:
        """NaN where there is no value."""
        return self.expression.evaluate(frame.select(column(name) for name in self.columns)).to_numpy()


def check_count(count: int) -> None:
    if count > MOST_VARIABLES:
        raise InputError(
            f"there are {count:,} variables, and the limit is {MOST_VARIABLES}",
            "choose some under [variables]",
        )


def choose_variables(
    configured: Mapping[str, str], available: Sequence[str], default: Sequence[str]
) -> list[Variable]:
    """The configured expressions on the `available` columns, or else the `default` columns as they are."""
    check_count(len(configured or default))
    if not configured and not default:
        raise InputError(
            "the source has no column of numbers to analyse", "name the variables under [variables]"
        )
    if not configured:
        return [Variable(Expression.of_column(name), (name,)) for name in default]
    expressions = [parse(name, text) for name, text in configured.items()]
    return [
        Variable(
            each, tuple(find_column(name, available, f"variables.{each.variable}") for name in each.columns)
        )
        for each in expressions
    ]


def describe(variables: Sequence[Variable], trim: Sequence[float]) -> dict[str, Any]:
    """The aggregate stage's notes: the variables' order, and what gives an interval its meaning."""
    meanings = {
        each.name: each.columns[0] if each.expression.is_column else each.expression.sql for each in variables
    }
    definitions = {"variables": {name: text.lower() for name, text in meanings.items()}, "trim": list(trim)}
    return {"variables": list(meanings), "definitions": definitions}

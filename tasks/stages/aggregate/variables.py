"""Which variables a run has, and the columns behind each."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from _ivflow.errors import InputError
from _ivflow.schemas.notes import AggregateNotes, Definitions
from _ivflow.tasks.context import Context
from _ivflow.tasks.records.columns import find_column, plain
from _ivflow.tasks.records.expressions import Expression, parse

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

    def values(self, frame: pl.DataFrame) -> NDArray[np.float64]:
        """NaN where there is no value."""
        return self.expression.evaluate(pl.DataFrame([frame[name] for name in self.columns])).to_numpy()


def check_count(count: int) -> None:
    if not count:
        raise InputError(
            "the source has no column of numbers to analyse", "name the variables under [variables]"
        )
    if count > MOST_VARIABLES:
        raise InputError(
            f"there are {count:,} variables, and the limit is {MOST_VARIABLES}",
            "choose some under [variables]",
        )


def choose_variables(
    configured: Mapping[str, str], available: Sequence[str], default: Sequence[str]
) -> list[Variable]:
    """The configured expressions on the `available` columns, or else the `default` columns as they are."""
    if not configured:
        return [Variable(Expression.of_column(name), (name,)) for name in default]
    expressions = [parse(name, text) for name, text in configured.items()]
    return [
        Variable(
            each, tuple(find_column(name, available, f"variables.{each.variable}") for name in each.columns)
        )
        for each in expressions
    ]


def describe(
    context: Context, variables: Sequence[Variable], measures: Mapping[str, Sequence[str]]
) -> AggregateNotes:
    """Store how the variables are made. Returns the stage's notes: their order and meanings."""
    rows = [(each.name, _formula(each, context.layout.counters), each.source_column) for each in variables]
    schema = dict.fromkeys(("variable", "expression", "source_column"), pl.String)
    units = pl.Series([_measured_in(context, each) for each in variables], dtype=pl.String)
    own = pl.DataFrame(rows, schema, orient="row").with_columns(measured_in=units)
    if context.settings.judges_columns:
        measures = {each.name: ["missing"] for each in variables if not each.is_aggregate} | dict(measures)
    watched = [(f"{column}.{name}", column, name) for column, names in measures.items() for name in names]
    others = pl.DataFrame(watched, dict.fromkeys(("variable", "source_column", "measure"), str), orient="row")
    context.draft.write("variables", pl.concat([own, others.join(own, "variable", "anti")], how="diagonal"))
    meanings = {name: str(expression or source).lower() for name, expression, source in rows}
    definitions = Definitions(variables=meanings, trim=context.settings.aggregate.trim)
    aggregates = {each.name: found for each in variables if (found := each.expression.aggregate)}
    given = [name for name in meanings if plain(name) in map(plain, context.settings.given)]
    if len(given) == len(meanings):
        raise InputError("baseline.given leaves no variable to judge", "name some under [variables]")
    return AggregateNotes(
        given=given,
        record_id=context.layout.record_id,
        variables=list(meanings),
        definitions=definitions,
        every=context.settings.source.every,
        aggregates=list(aggregates),
        totals=[name for name, each in aggregates.items() if each.is_total],
    )


def _formula(variable: Variable, counters: Sequence[str]) -> str | None:
    """None for a column as it is."""
    sql = None if variable.expression.is_column else _bare(variable.expression.sql)
    if totals := [name for name in variable.columns if name in counters]:
        return (f"{sql}, on " if sql else "") + f"the increase in {' and '.join(totals)}"
    return sql


def _measured_in(context: Context, variable: Variable) -> str | None:
    if not variable.expression.is_column:
        return None
    name, layout = variable.columns[0], context.layout
    unit = layout.units.get(layout.pairs[name].first if name in layout.pairs else name)
    return f"{unit or ''} (increase per reading)".lstrip() if name in layout.counters else unit


def _bare(sql: str) -> str:
    """`sql` without the needless brackets and quotes that DuckDB prints, as in `"f"((a + b))`."""
    sql = re.sub(r'"(\w+)"\(', r"\1(", sql).replace("count_star()", "count(*)")
    closes: dict[int, int] = {}
    opened = []
    for token in re.finditer(r"""'[^']*'|"[^"]*"|[()]""", sql):
        if token[0] == "(":
            opened.append(token.start())
        elif token[0] == ")":
            closes[opened.pop()] = token.start()
    needless = set()
    for start, end in closes.items():
        call = re.match(r"\(\w+\(", sql[start:])
        is_one_call = call and closes[start + call.end() - 1] == end - 1 and sql[start - 1] == "-"
        if is_one_call or closes.get(start - 1) == end + 1 or (start, end) == (0, len(sql) - 1):
            needless |= {start, end}
    return "".join(character for place, character in enumerate(sql) if place not in needless)

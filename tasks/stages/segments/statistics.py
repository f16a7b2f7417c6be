"""What a variable is to the search for segments: a count, a sum, a mean, a bound, or any other aggregate."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import polars as pl

from _ivflow import duck
from _ivflow.tasks.records import syntax
from _ivflow.tasks.records.syntax import ORDER, Aggregate, Node
from _ivflow.tasks.stages.aggregate.variables import Variable
from ivcore._support.arrays import Floats, Ints

OTHER = "aggregate"
# Of these, the first argument is a good hint where to look.
_WITH_HINT = ("min", "max", "median", "quantile", "quantile_cont", "quantile_disc", "sum", "avg", "mean")


@dataclass(frozen=True)
class Statistic:
    """`value` and `per` are SQL on one record. A mean with `per` is the ratio of their sums."""

    name: str
    value: str | None = None
    per: str | None = None


@cache
def statistic_of(aggregate: Aggregate) -> Statistic:
    calls = {f"call_{number}": syntax.tree_of(sql) for number, sql in enumerate(aggregate.calls)}
    if found := _of_formula(syntax.tree_of(aggregate.formula), calls):
        return replace(found, name="count", value=None) if found == Statistic("sum", "1") else found
    first, *others = calls.values()
    if others or first["distinct"] or syntax.function_name(first) not in _WITH_HINT:
        return Statistic(OTHER)
    return Statistic(OTHER, _filtered(first, _first_number(first)))


def _first_number(call: Node) -> str:
    return f"TRY_CAST({syntax.printed(syntax.arguments(call)[0])} AS DOUBLE)"


def _filtered(call: Node, value: str) -> str:
    return f"CASE WHEN {syntax.printed(call['filter'])} THEN {value} END" if call["filter"] else value


def _of_call(call: Node) -> Statistic | None:
    name, arguments = syntax.function_name(call), syntax.arguments(call)
    if call["distinct"]:
        return None
    if name in ("avg", "mean", "favg"):
        return Statistic("mean", _filtered(call, _first_number(call)))
    if name in ("count", "count_star"):
        value = f"(({syntax.printed(arguments[0])}) IS NOT NULL)::INTEGER" if arguments else "1"
    elif name in ("count_if", "countif"):
        value = f"({syntax.printed(arguments[0])})::BOOLEAN::INTEGER"
    elif name in ("sum", "fsum", "kahan_sum", "sumkahan"):
        value = _first_number(call)
    else:
        return None
    value = _filtered(call, value)
    return Statistic("sum", value if value == "1" else f"coalesce({value}, 0)")


def _of_formula(node: Node, calls: dict[str, Node]) -> Statistic | None:
    """None unless it is a sum or a mean over the records."""
    if node["class"] == "COLUMN_REF":
        return _of_call(calls[node["column_names"][0]])
    if node["class"] == "CAST":
        is_exact = syntax.printed(node).endswith((" AS DOUBLE)", " AS FLOAT)"))
        return _of_formula(node["child"], calls) if is_exact else None
    operator, sides = syntax.function_name(node), syntax.arguments(node)
    if len(sides) != 2:
        return None
    left, right = (_of_formula(each, calls) for each in sides)
    first, second = (None if syntax.column_names(each) else syntax.printed(each) for each in sides)
    if operator == "nullif" and second == "0":
        return left
    if operator in ("*", "/") and left and second:
        return replace(left, value=f"({left.value}) {operator} ({second})")
    if operator == "*" and right and first:
        return replace(right, value=f"({first}) * ({right.value})")
    if left and right and left.name == right.name == "sum":
        if operator == "/":
            return Statistic("mean", left.value, right.value)
        if operator in ("+", "-"):
            return Statistic("sum", f"({left.value}) {operator} ({right.value})")
    return None


@dataclass(frozen=True)
class Measured:
    """A variable on some records."""

    arrays: dict[str, Floats]
    """`value` and `per` for each record, as far as the statistic has them."""
    aggregate: Aggregate | None = None
    source: pl.DataFrame | None = None

    @classmethod
    def of(cls, variable: Variable, records: pl.DataFrame) -> "Measured":
        if not (aggregate := variable.expression.aggregate):
            return cls({"value": _finite(variable.values(records))})
        order = pl.int_range(records.height, eager=True).alias(ORDER)
        source = pl.DataFrame([order, *variable.inputs(records)]).fill_nan(None)
        statistic = statistic_of(aggregate)
        arrays = {
            name: _selected(f"SELECT ({sql})::DOUBLE FROM source", source)
            for name, sql in (("value", statistic.value), ("per", statistic.per))
            if sql
        }
        if statistic.name == OTHER and arrays and np.isnan(arrays["value"]).all():
            arrays = {}
        return cls(arrays, aggregate, source)

    def function(self, rows: Ints) -> Callable[[Ints], float]:
        """The aggregate of the records at some positions among `rows`."""
        aggregate, source = self.aggregate, self.source
        assert aggregate
        assert source is not None
        calls = ", ".join(f"{call} AS call_{number}" for number, call in enumerate(aggregate.calls))
        query = f"SELECT TRY(({aggregate.formula})::DOUBLE) FROM (SELECT {calls} FROM source)"
        return lambda positions: float(_selected(query, source[rows[positions]])[0])

    def is_share(self, rows: Ints) -> bool:
        """Whether a mean of these records is so many out of so many, and reads best in percent."""
        value = self.arrays["value"][rows]
        per = self.arrays["per"][rows] if "per" in self.arrays else 1
        is_count = (value % 1 == 0) & (value >= 0) & (value <= per)
        return bool(self.aggregate and (np.isnan(value) | is_count).all())


def _selected(query: str, source: pl.DataFrame) -> Floats:
    with syntax.sandbox().cursor() as cursor:
        cursor.register("source", duck.Stream(source))
        return _finite(duck.frame(cursor, query).to_series().to_numpy())


def _finite(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, np.nan)

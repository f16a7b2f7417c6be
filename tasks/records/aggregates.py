"""Takes apart an expression such as `sum(a) / count(*)`, which gives one number for a unit's records."""

import re
from dataclasses import dataclass
from functools import cache

from _ivflow import duck
from _ivflow.tasks.records import syntax
from _ivflow.tasks.records.syntax import BadSqlError, Node

ORDER = "_record_order"
"""The column that the calls need beside their own: it rises in the source's order."""

_COUNTS_AND_SUMS = re.compile("count(_star|_?if)?|regr_count|f?sum|kahan_sum|sumkahan")
_ORDER_FREE = re.compile("count.*|min|max|median|mad|quantile.*|bool_.*|bit_.*")
_INSTEAD = {
    "approx_count_distinct": "count(DISTINCT x)",
    **dict.fromkeys(("approx_quantile", "reservoir_quantile"), "quantile_cont(x, 0.9)"),
    "approx_top_k": "mode(x)",
    # Macros, whose inner sums cannot be given an order.
    **dict.fromkeys(("geomean", "geometric_mean"), "exp(avg(ln(x)))"),
    **dict.fromkeys(("wavg", "weighted_avg"), "sum(x * w) / sum(w)"),
}


@dataclass(frozen=True)
class Aggregate:
    calls: tuple[str, ...]
    """The SQL of each aggregate function in it."""
    streamed_calls: tuple[str, ...]
    """The same for one unit alone, whose records come in order and so need not be held and sorted."""
    formula: str
    """The SQL that combines their results, which it names `call_0`, `call_1` and so on."""
    is_total: bool
    """Whether it grows with the number of records, as counts and sums do and their ratios do not."""


@cache
def _functions() -> set[str]:
    query = "SELECT function_name FROM duckdb_functions() WHERE function_type = 'aggregate'"
    with syntax.sandbox().cursor() as cursor:
        return set(duck.column(cursor, query)) | set(_INSTEAD)


def _is_call(node: Node) -> bool:
    is_function = node["class"] == "FUNCTION" and not node["is_operator"]
    return is_function and syntax.function_name(node) in _functions()


def has_aggregate(root: Node) -> bool:
    return any(map(_is_call, syntax.nodes(root)))


def take_apart(root: Node) -> Aggregate:
    """Changes `root` into the formula's tree."""
    is_total, calls, streamed = _growth(root) > 0, list[str](), list[str]()

    def visit(node: Node) -> None:
        if node["class"] == "COLUMN_REF":
            name = node["column_names"][0]
            cause = f'the column "{name}" is outside an aggregate, so it has no one value for a unit'
            raise BadSqlError(cause)
        if _is_call(node):
            _prepare(node)
            # Unordered, DuckDB sums a constant by multiplying it, which rounds differently.
            is_constant = not (_values(node) or _ORDER_FREE.fullmatch(syntax.function_name(node)))
            is_free = not (is_constant or node["distinct"] or node["order_bys"]["orders"])
            unordered = syntax.printed(node)
            calls.append(_ordered(node))
            streamed.append(unordered if is_free else calls[-1])
            _replace(node, f"call_{len(calls) - 1}")
        else:
            for child in syntax.children(node):
                visit(child)

    visit(root)
    return Aggregate(tuple(calls), tuple(streamed), syntax.printed(root), is_total)


def _replace(node: Node, sql: str) -> None:
    node.clear()
    node.update(syntax.tree_of(sql))


def _prepare(call: Node) -> None:
    """Refuse what cannot be repeated, and pass over the records that have no value, as with ln(0)."""
    name = syntax.function_name(call)
    if name in _INSTEAD:
        raise BadSqlError(f"{name} may differ from run to run; write it like {_INSTEAD[name]}")
    if any(map(has_aggregate, syntax.children(call))):
        raise BadSqlError(f"there is an aggregate inside {name}")
    for value in _values(call):
        sql = f"TRY({syntax.printed(value)})"
        is_finite = f"typeof({sql}) NOT IN ('DOUBLE', 'FLOAT') OR isfinite(TRY_CAST({sql} AS DOUBLE))"
        _replace(value, f"CASE WHEN {is_finite} THEN {sql} END")


def _values(call: Node) -> list[Node]:
    """The arguments that are not constants."""
    return [each for each in syntax.arguments(call) if syntax.column_names(each)]


def _ordered(call: Node) -> str:
    """The call's SQL, made to give the same bits whichever other units are beside its own."""
    if not _ORDER_FREE.fullmatch(syntax.function_name(call)):  # even a sum of floats depends on their order
        keys = _values(call) if call["distinct"] else [syntax.tree_of(duck.name(ORDER))]
        call["order_bys"]["orders"] += [
            {"type": "ORDER_DEFAULT", "null_order": "ORDER_DEFAULT", "expression": key} for key in keys
        ]
    return syntax.printed(call)


def _growth(node: Node) -> float:
    """k, if the value is roughly a rising function of nᵏ for a unit of n records."""
    name = syntax.function_name(node)
    if _is_call(node):
        return 1 if _COUNTS_AND_SUMS.fullmatch(name) else 0
    if node["class"] in ("COMPARISON", "CONJUNCTION", "BETWEEN"):
        return 0
    inner = [_growth(child) for child in syntax.children(node)]
    if name in ("/", "//", "divide") and len(inner) == 2:
        return inner[0] - inner[1]
    if name in ("*", "multiply"):
        return sum(inner)
    return max(inner, default=0) / (2 if name == "sqrt" else 1)

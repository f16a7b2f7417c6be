"""Users' SQL expressions, parsed and taken apart without the data, and the sandbox that they run in."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

from _ivflow import duck
from _ivflow.errors import InputError

Node = dict[str, Any]

# Partitions and reuse would change the results of these.
_FORBIDDEN_CLASSES = {"SUBQUERY", "WINDOW", "STAR", "PARAMETER", "POSITIONAL_REFERENCE"}
_UNREPEATABLE = re.compile(
    "random|setseed|nextval|currval|now|today|ago|uuid(v[47])?|gen_random_uuid|transaction_timestamp"
    "|txid_current|(get_)?current_.*"
)


class BadSqlError(ValueError):
    """The cause alone. The caller knows which key of the config held the SQL."""


def new_sandbox(**options: Any) -> duck.Connection:
    connection = duck.connect(enable_external_access=False, **options)
    connection.execute("SET GLOBAL TimeZone = 'UTC'; SET lock_configuration = true")
    return connection


sandbox = cache(new_sandbox)


def _statements(text: str) -> Node:
    with sandbox().cursor() as cursor:
        serialised = duck.scalar(cursor, "SELECT json_serialize_sql(?)", [f"SELECT {text}"])
    tree: Node = json.loads(serialised)
    if tree["error"]:
        raise BadSqlError(tree["error_message"])
    return tree


def tree_of(text: str) -> Node:
    """The tree of one expression, whose value depends on nothing but its columns."""
    statements = _statements(text)["statements"]
    select = statements[0]["node"] if len(statements) == 1 else {}
    clauses = ("where_clause", "group_expressions", "having", "qualify", "modifiers", "sample")
    if (
        len(select.get("select_list", ())) != 1
        or select["from_table"]["type"] != "EMPTY"
        or select["select_list"][0]["alias"]
        or any(select[clause] for clause in clauses)
    ):
        raise BadSqlError(f"{text!r} is not a single expression")
    root: Node = select["select_list"][0]
    if any(node["class"] in _FORBIDDEN_CLASSES or _is_unrepeatable(node) for node in nodes(root)):
        raise BadSqlError("its value would depend on more than the record")
    return root


def printed(node: Node) -> str:
    """As DuckDB prints it, so that spacing and the case of keywords do not matter."""
    tree = _statements("1")
    tree["statements"][0]["node"]["select_list"] = [node]
    with sandbox().cursor() as cursor:
        sql: str = duck.scalar(cursor, "SELECT json_deserialize_sql(?)", [json.dumps(tree)])
    return sql.removeprefix("SELECT ")


def column_names(root: Node) -> tuple[str, ...]:
    names: dict[str, str] = {}
    for node in nodes(root):
        if node["class"] == "COLUMN_REF":
            name = ".".join(node["column_names"])
            if len(node["column_names"]) > 1:
                raise BadSqlError(f"{name} has a dot outside quotes")
            names.setdefault(name.lower(), name)
    return tuple(names.values())


def function_name(node: Node) -> str:
    return str(node.get("function_name", "")).lower()


def arguments(node: Node) -> list[Node]:
    """Of a function or an operator."""
    return list(_outermost(node.get("children") or node.get("arguments")))


def children(node: Node) -> list[Node]:
    return list(_outermost(list(node.values())))


def nodes(root: Node) -> Iterator[Node]:
    yield root
    for child in children(root):
        yield from nodes(child)


def _outermost(tree: Any) -> Iterator[Node]:
    if isinstance(tree, dict) and "class" in tree:
        yield tree
    elif isinstance(tree, dict | list):
        for child in tree.values() if isinstance(tree, dict) else tree:
            yield from _outermost(child)


def _is_unrepeatable(node: Node) -> bool:
    name = function_name(node)
    # With one argument, age() measures up to today.
    return bool(_UNREPEATABLE.fullmatch(name)) or (name == "age" and len(arguments(node)) == 1)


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
    """An expression such as `sum(a) / count(*)`, which gives one number for a unit's records."""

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
    with sandbox().cursor() as cursor:
        return set(duck.column(cursor, query)) | set(_INSTEAD)


def _is_call(node: Node) -> bool:
    is_function = node["class"] == "FUNCTION" and not node["is_operator"]
    return is_function and function_name(node) in _functions()


def has_aggregate(root: Node) -> bool:
    return any(map(_is_call, nodes(root)))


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
            is_constant = not (_values(node) or _ORDER_FREE.fullmatch(function_name(node)))
            is_free = not (is_constant or node["distinct"] or node["order_bys"]["orders"])
            unordered = printed(node)
            calls.append(_ordered(node))
            streamed.append(unordered if is_free else calls[-1])
            _replace(node, f"call_{len(calls) - 1}")
        else:
            for child in children(node):
                visit(child)

    visit(root)
    return Aggregate(tuple(calls), tuple(streamed), printed(root), is_total)


def _replace(node: Node, sql: str) -> None:
    node.clear()
    node.update(tree_of(sql))


def _prepare(call: Node) -> None:
    """Refuse what cannot be repeated, and pass over the records that have no value, as with ln(0)."""
    name = function_name(call)
    if name in _INSTEAD:
        raise BadSqlError(f"{name} may differ from run to run; write it like {_INSTEAD[name]}")
    if any(map(has_aggregate, children(call))):
        raise BadSqlError(f"there is an aggregate inside {name}")
    for value in _values(call):
        sql = f"TRY({printed(value)})"
        is_finite = f"typeof({sql}) NOT IN ('DOUBLE', 'FLOAT') OR isfinite(TRY_CAST({sql} AS DOUBLE))"
        _replace(value, f"CASE WHEN {is_finite} THEN {sql} END")


def _values(call: Node) -> list[Node]:
    """The arguments that are not constants."""
    return [each for each in arguments(call) if column_names(each)]


def _ordered(call: Node) -> str:
    """The call's SQL, made to give the same bits whichever other units are beside its own."""
    if not _ORDER_FREE.fullmatch(function_name(call)):  # even a sum of floats depends on their order
        keys = _values(call) if call["distinct"] else [tree_of(duck.name(ORDER))]
        call["order_bys"]["orders"] += [
            {"type": "ORDER_DEFAULT", "null_order": "ORDER_DEFAULT", "expression": key} for key in keys
        ]
    return printed(call)


def _growth(node: Node) -> float:
    """k, if the value is roughly a rising function of nᵏ for a unit of n records."""
    name = function_name(node)
    if _is_call(node):
        return 1 if _COUNTS_AND_SUMS.fullmatch(name) else 0
    if node["class"] in ("COMPARISON", "CONJUNCTION", "BETWEEN"):
        return 0
    inner = [_growth(child) for child in children(node)]
    if name in ("/", "//", "divide") and len(inner) == 2:
        return inner[0] - inner[1]
    if name in ("*", "multiply"):
        return sum(inner)
    return max(inner, default=0) / (2 if name == "sqrt" else 1)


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
        root = tree_of(text)
        sql, names = printed(root), column_names(root)
        if has_aggregate(root):
            return Expression(variable, sql, names, is_column=False, aggregate=take_apart(root))
    except BadSqlError as error:
        raise variable_error(variable, str(error)) from None
    if not names:
        raise variable_error(variable, f"{text!r} uses no column")
    return Expression(variable, sql, names, is_column=root["class"] == "COLUMN_REF")

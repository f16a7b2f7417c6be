"""Users' SQL as DuckDB's syntax trees, and the sandbox that it runs in."""

import json
import re
from collections.abc import Iterator
from functools import cache
from typing import Any

from _ivflow import duck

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

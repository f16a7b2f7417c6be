"""Tags each variable's cells with its meaning, so that a change to one leaves the others' history alone."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import polars as pl

from _ivflow.fingerprints import fingerprint
from _ivflow.schemas.notes import AggregateNotes
from _ivflow.tasks.context import Context
from _ivflow.tasks.records import syntax
from _ivflow.tasks.records.columns import plain
from _ivflow.tasks.records.expressions import Expression, parse
from _ivflow.tasks.records.parts import Records, scan
from _ivflow.tasks.stages.aggregate.variables import Variable
from _ivflow.tasks.store.bases import StoredRun


def with_tags(
    context: Context, notes: AggregateNotes, variables: Sequence[Variable], records: Records, base: StoredRun
) -> AggregateNotes:
    """A variable keeps its tag if only a column was renamed, and gets one back if an edit is undone."""
    config, before = context.settings.model_dump(mode="json"), base.notes
    known = before.earlier_tags | {
        _definition(base.config, name, meaning): before.tag(name)
        for name, meaning in before.definitions.variables.items()
    }
    tags, renamed = {}, before.renamed | notes.renamed
    for variable in variables:
        name = variable.name
        key = _definition(config, name, notes.definitions.variables[name])
        for meaning in _with_other_names(notes.definitions.variables[name], renamed):
            if tag := known.get(_definition(config, name, meaning)):
                known.setdefault(key, tag)
        if key not in known and name in before.variables:
            text = base.config["variables"].get(name)
            pairs = _renamed_columns(
                parse(name, text) if text else Expression.of_column(name), variable, records
            )
            for new, old in pairs.items():
                names = {new, old, *renamed.get(old, ())}
                renamed |= {each: sorted(names - {each}) for each in names}
            if pairs:
                key_before = _definition(config, name, before.definitions.variables[name])
                known[key] = known.get(key_before, key)
        tags[name] = known.setdefault(key, key)
    return notes.model_copy(update={"tags": tags, "earlier_tags": known, "renamed": renamed})


def _definition(config: Mapping[str, Any], name: str, meaning: str) -> str:
    """With the settings that change what an interval means. Those that say how a file was saved do not."""
    source = config["source"]
    units = {column: unit for column, unit in source["units"].items() if column.lower() in meaning}
    settings = [source["where"], source["percent"], units, config["aggregate"]["trim"]]
    return fingerprint([name, meaning, *settings, config["dedupe"], config["assign"]])[:12]


def _with_other_names(meaning: str, renamed: Mapping[str, Sequence[str]]) -> list[str]:
    """The meaning as it was written when one of its columns had another name."""
    return [
        other.lower().join(re.split(rf"\b{re.escape(column.lower())}\b", meaning))
        for column, others in renamed.items()
        for other in others
    ]


def _renamed_columns(old: Expression, variable: Variable, records: Records) -> dict[str, str]:
    """The old name of each new column, if the expression is otherwise the same and no record has both."""
    spelling = {plain(name): name for name in records.source_columns}
    used, had = (
        [spelling.get(plain(name), name) for name in each] for each in (variable.columns, old.columns)
    )
    gone = [name for name in had if name not in used] or had
    pairs = dict(zip((name for name in used if name not in had), gone, strict=False))
    if _shape(variable.expression, pairs) != _shape(old, {}):
        return {}
    rows = scan([part.path for part in records.parts])
    for pair in pairs.items():
        has_both = pl.all_horizontal(pl.col(name).is_not_null() for name in pair).any()
        if pair[1] in records.schema and rows.select(has_both).collect(engine="streaming").item():
            return {}
    return pairs


def _shape(expression: Expression, names: Mapping[str, str]) -> str:
    """Its SQL with these columns renamed. One that falls back on its own old name counts as that."""
    tree, names = syntax.tree_of(expression.sql), {plain(new): old for new, old in names.items()}
    for node in syntax.nodes(tree):
        if node["class"] == "COLUMN_REF":
            name = plain(node["column_names"][0])
            node["column_names"] = [plain(names.get(name, name))]
    return re.sub(r"COALESCE\((.+?), \1\)", r"\1", syntax.printed(tree))

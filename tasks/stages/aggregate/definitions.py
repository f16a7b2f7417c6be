"""What each variable means. Its cells are tagged with that, so a change to one leaves the others alone."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import polars as pl

from _ivflow.errors import InputError
from _ivflow.fingerprints import fingerprint
from _ivflow.schemas.notes import AggregateNotes, Definitions
from _ivflow.tasks.context import Context
from _ivflow.tasks.records import syntax
from _ivflow.tasks.records.columns import plain
from _ivflow.tasks.records.parts import Records, scan
from _ivflow.tasks.records.syntax import Expression, parse
from _ivflow.tasks.stages.aggregate.profiles import Watched
from _ivflow.tasks.stages.aggregate.variables import Variable
from _ivflow.tasks.store.bases import StoredRun


def describe(
    context: Context, variables: Sequence[Variable], watched: Watched, unwatched: dict[str, str]
) -> AggregateNotes:
    """Store how the variables are made. Returns the stage's notes: their order and meanings."""
    counters, measures = context.layout.counters, watched.measures
    rows = [(v.name, _formula(v, counters), v.source_column, _measured_in(context, v)) for v in variables]
    schema = dict.fromkeys(("variable", "expression", "source_column", "measured_in"), pl.String)
    own = pl.DataFrame(rows, schema, orient="row")
    if context.settings.judges_columns:
        measures = {each.name: ["missing"] for each in variables if not each.is_aggregate} | dict(measures)
    rates = [(f"{column}.{name}", column, name) for column, names in measures.items() for name in names]
    others = pl.DataFrame(rates, dict.fromkeys(("variable", "source_column", "measure"), str), orient="row")
    context.draft.write("variables", pl.concat([own, others.join(own, "variable", "anti")], how="diagonal"))
    meanings = {name: str(expression or source).lower() for name, expression, source, _ in rows}
    aggregates = {each.name: found for each in variables if (found := each.expression.aggregate)}
    given = [name for name in meanings if plain(name) in map(plain, context.settings.given)]
    if len(given) == len(meanings):
        raise InputError("baseline.given leaves no variable to judge", "name some under [variables]")
    return AggregateNotes(
        given=given,
        record_id=context.layout.record_id,
        variables=list(meanings),
        definitions=Definitions(variables=meanings, trim=context.settings.aggregate.trim),
        every=context.settings.source.every,
        aggregates=list(aggregates),
        totals=[name for name, each in aggregates.items() if each.is_total],
        watched=list(watched.measures),
        row=list(watched.row),
        unwatched=unwatched,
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
        name, meaning = variable.name, notes.definitions.variables[variable.name]
        key = _definition(config, name, meaning)
        for earlier in _with_other_names(meaning, renamed):
            if tag := known.get(_definition(config, name, earlier)):
                known.setdefault(key, tag)
        if key not in known and name in before.variables:
            pairs = _renamed_columns(parse(name, base.config["variables"].get(name)), variable, records)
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
    used = [spelling.get(plain(name), name) for name in variable.columns]
    had = [spelling.get(plain(name), name) for name in old.columns]
    gone = [name for name in had if name not in used] or had
    pairs = dict(zip((name for name in used if name not in had), gone, strict=False))
    if _shape(variable.expression, pairs) != _shape(old, {}):
        return {}
    rows = scan(records.paths)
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

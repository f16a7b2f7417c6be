"""What `init` says, and the config that it writes."""

import re
import shlex
from collections.abc import Iterator
from typing import Any

from _ivflow import duck
from _ivflow.config.templates import assignment, comment
from _ivflow.errors import InputError, counted, listed
from _ivflow.tasks.records.columns import plain
from _ivflow.tasks.records.expressions import parse
from _ivflow.tasks.stages.aggregate.variables import COUNT, MOST_VARIABLES, check_count
from ivflow._init.choices import FEWEST_UNITS
from ivflow._init.codes import HTTP_STATUS
from ivflow._init.inspection import Inspection

_REMARKS = {"every": "such as 15m, 1h, 1d, 1w, 1mo, 1q or 1y", "date_order": "as the data show"}
_PAPER = "# For the papers' method, remove [baseline], [detect] and [fit]."
_NOTIFY = '# notify_env = ["SLACK_URL"]  # environment variables that hold Apprise URLs'


def _columns(found: Inspection, variable: str) -> list[str]:
    if not found.intervals:
        return [variable]
    pair = found.layout.pairs.get(variable) or next(iter(found.layout.pairs.values()))
    return [pair.first, pair.second]


def _variables(found: Inspection) -> dict[str, str]:
    """A variable that cannot be read stops `init`, as it would a run: leaving it out would hide that."""
    if found.configured:
        return found.configured
    for variable in found.variables:
        found.layout.require_numbers(_columns(found, variable))
    check_count(len(found.variables) or 1)
    variables: dict[str, str] = {}
    for name in found.variables:
        if bearing := found.bearings.get(name):
            variables |= {
                _unused(stem, [each for each in found.variables if each != name]): sql
                for stem, sql in bearing.variables(name, _expression(name)).items()
            }
        else:
            variables[name] = _expression(name)
    aggregates = dict(COUNT) if found.count_varies or (found.layout.time and not variables) else {}
    for name in (name for name, why in found.codes.items() if why == HTTP_STATUS):
        aggregates.setdefault("server_errors", f"avg(({_expression(name)} >= 500)::int)")
    for stem, sql in list(aggregates.items())[: MOST_VARIABLES - len(variables)]:
        variables[_unused(stem, list(variables))] = sql
    if not variables:
        raise InputError(
            f"the source has no column of numbers to analyse ({_left_out(found) or 'only the unit'})",
            "name a variable as in --set 'variables.records=count(*)'",
        )
    return variables


def _unused(name: str, taken: list[str]) -> str:
    while plain(name) in map(plain, taken):
        name = f"n_{name}"
    return name


def _left_out(found: Inspection) -> str:
    if found.configured:
        return ""
    reasons = {
        name: why for name, why in (found.layout.left_out | found.codes).items() if name not in found.causes
    }
    if found.intervals:
        used = {name for variable in found.variables for name in _columns(found, variable)}
        reasons |= {name: "not an interval" for name in found.layout.measures if name not in used}
    return listed((f"{name} ({why})" for name, why in reasons.items()), 30)


def summary(found: Inspection) -> Iterator[str]:
    variables, layout, choices = _variables(found), found.layout, found.choices
    yield from (f"warning: {message}" for message in found.warnings[:10])
    yield from (f"{each.seen}; so {each.setting}, which {each.effect}" for each in choices.adopted)
    rows = f"{counted(found.rows, 'row')} of intervals" if found.intervals else counted(found.rows, "record")
    by = (
        " and ".join([*layout.unit, *([f"{layout.time} (every {found.every})"] if layout.time else [])])
        or "row"
    )
    yield f"{rows} in {counted(found.units, 'unit')}, by {by}"
    if found.set_aside:
        yield f"{counted(found.set_aside, 'more row')} had no unit or were set aside; see the view dropped"
    if found.filtered:
        yield f"source.where removes {counted(found.filtered, 'more row')}"
    if choices.suggested:
        others = f"; others that would do: {listed(choices.alternatives)}" if choices.alternatives else ""
        yield f"that is a suggestion, which --unit or --time replaces{others}"
    if found.wider:
        yield (
            "warning: a bucket holds one record, so its intervals have no width;"
            f" --every {found.wider} would keep several in each"
        )
    if found.entity:
        yield (
            f"{found.entity} seems to name entities, whose records these buckets mix;"
            f" --unit {shlex.quote(found.entity)} beside --time compares each with its own past"
        )
    yield f"{counted(len(variables), 'variable')}: {listed(variables, 30)}"
    if not found.configured:
        yield from (bearing.remark(name) for name, bearing in found.bearings.items())
        if added := [f"{name} = {sql}" for name, sql in variables.items() if parse(name, sql).aggregate]:
            yield f"added, as units differ in it: {listed(added)}"
    if left_out := _left_out(found):
        yield f"left out: {left_out}"
    if found.constant and not found.configured:
        yield (
            f"warning: one value within each unit: {listed(found.constant)};"
            " remove a variable from the config if it is a code and no measurement"
        )
    if found.units < FEWEST_UNITS:
        raise InputError(
            f"the source gives {counted(found.units, 'unit')}, and at least {FEWEST_UNITS} are needed",
            "make smaller units, with a shorter --every or another --unit, or add data",
        )


def _expression(name: str) -> str:
    """The column's name, bare if SQL allows."""
    try:
        bare = re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name) and parse(name, name).is_column
    except InputError:
        bare = False
    return name if bare else duck.name(name)


def _remarked(key: str, value: Any, remarks: dict[str, str]) -> str:
    return assignment(key, value) + (f"  # {remarks[key]}" if key in remarks else "")


def config_text(document: dict[str, Any], found: Inspection) -> str:
    top = [assignment(key, value) for key, value in document.items() if not isinstance(value, dict)]
    remarks = _REMARKS | {each.key: f"a guess, which {each.effect}" for each in found.choices.adopted}
    source = [_remarked(key, value, remarks) for key, value in document["source"].items()]
    variables = _variables(found)
    left_out = [comment(f"Left out: {text}")] if (text := _left_out(found)) else []
    sections = [
        ["# `ivflow run` reads this file. Paths start from its folder.", *top],
        ["[source]", *source],
        [
            "# Each variable is a SQL expression on the columns, such as 'log10(\"PM 2.5\" + 1)',\n"
            "# or an aggregate, such as 'avg((status >= 500)::int)'.",
            *left_out,
            "[variables]",
            *(assignment(name, expression) for name, expression in variables.items()),
        ],
        *([] if found.layout.time else [[_PAPER]]),
    ]
    for name, keys in sorted(document.items()):
        if (
            isinstance(keys, dict)
            and name not in ("source", "variables")
            and (keys or name in ("alerts", "baseline", "quality"))
        ):
            sections.append([f"[{name}]", *(assignment(key, value) for key, value in keys.items())])
            sections[-1] += [_NOTIFY] if name == "alerts" and "notify_env" not in keys else []
    return "\n\n".join("\n".join(lines) for lines in sections) + "\n"

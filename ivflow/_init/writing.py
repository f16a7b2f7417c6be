"""The config that `init` proposes for the data, and what it says about it."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from datetime import date
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import polars as pl

from _ivflow import duck
from _ivflow.config.loading import MONITORING, validate
from _ivflow.config.templates import assignment, comment
from _ivflow.errors import InputError, counted, listed
from _ivflow.tasks.records.columns import plain
from _ivflow.tasks.records.syntax import parse
from _ivflow.tasks.sources.finder import Sources
from _ivflow.tasks.stages.aggregate.variables import COUNT, MOST_VARIABLES, check_count
from ivflow._init.choices import FEWEST_UNITS
from ivflow._init.inspection import Inspection
from ivflow._init.quantities import HTTP_STATUS
from ivflow._init.trial import excerpt_of

_TRIM = [0.001, 0.999]  # ranks are rounded inwards, so at least one record goes at each end
_FEWEST_TO_TRIM = 100  # in smaller units, a fault is often in just the records that trimming would take
_REMARKS = {"every": "such as 15m, 1h, 1d, 1w, 1mo, 1q or 1y", "date_order": "as the data show"}
_ON_VARIABLES = """# Each variable is a SQL expression on the columns, such as 'log10("PM 2.5" + 1)',
# or an aggregate, such as 'avg((status >= 500)::int)'."""
_PAPER = "# For the papers' method, remove [baseline], [detect] and [fit]."
_NOTIFY = '# notify_env = ["SLACK_URL"]  # environment variables that hold Apprise URLs'
_HOW_TO_SET = """give init a setting as in --set source.decimal=, or --set 'source.missing=["ND", -999]'"""

Say = Callable[[str], None]


def propose(
    document: dict[str, Any], config: Path, sources: Sources, holidays: Sequence[str], say: Say
) -> tuple[str, pl.DataFrame | None]:
    """The config's text, with what the data suggest added to `document`, and any excerpt to try it on."""
    # What the user has set for later stages, such as an expression, may fail on any one record.
    is_ours = document.keys() <= {"source", "database"}
    declined = {name for name in ("alerts", "segments") if document.get(name) is False}
    for name in declined:
        del document[name]
    # Before the settings are checked, since the rule decides what detect.mild may be.
    given = {name: document.get(name, {}) for name in MONITORING}
    if all(isinstance(each, dict) for each in given.values()):
        document |= {name: MONITORING[name] | keys for name, keys in given.items()}
    with TemporaryDirectory(prefix="ivflow-") as scratch:
        try:
            found = Inspection(document, config, sources, Path(scratch))
            variables = found.configured or _variables(found)
            for line in _summary(found, variables):
                say(line)
        except InputError as error:
            if "source." not in error.hint:
                raise
            raise InputError(error.message, f"{error.hint}\n  {_HOW_TO_SET}") from None
        if found.layout.time and document["detect"]["rule"] == "alert":  # the monitoring model is the default
            document |= given
            has_model = document.get("baseline") is not False and given["fit"].get("shrinkage", "auto")
            if has_model and not found.intervals:
                document.setdefault("quality", {})
        elif found.layout.time or not found.intervals:
            document.setdefault("baseline", {})
        _add_findings(document, found, declined, say)
        if holidays:
            _add_holidays(document, holidays, config)
        # An excerpt may stand in for all records only if no later step can fail on one of the others.
        # Records without a unit may have bad times, and it is for ingest to say whether they are too many.
        is_sound = not found.intervals and found.set_aside <= found.source.max_bad_share * found.rows
        excerpt = excerpt_of(found.records, found.rows, found.layout) if is_ours and is_sound else None
        return _config_text(document, found, variables), excerpt


def _add_findings(document: dict[str, Any], found: Inspection, declined: set[str], say: Say) -> None:
    if found.layout.time and "alerts" not in declined:
        document.setdefault("alerts", {})
    if found.causes:
        document.setdefault("baseline", {})["given"] = list(found.causes)
        seen = listed(f"{other} follows {name}" for name, other in found.causes.items())
        say(f"{seen}; so baseline.given, which learns the effect of that cause, and does not judge it")
    if found.summer_time and document.get("baseline") is not False:
        zone = document.setdefault("baseline", {}).setdefault("summer_time", found.summer_time)
        seen = "the daily pattern moves by an hour when the clocks change"
        say(f'{seen}; so baseline.summer_time = "{zone}", which allows for that')
    if found.layout.time and not found.layout.is_long and (record_id := found.record_id()):
        document["source"].setdefault("record_id", record_id)
    if "segments" not in (*declined, *document) and (columns := found.segment_columns()):
        document["segments"] = {"columns": columns}
        say(f"segments, to say which part of a unit changed: {listed(columns, 20)}")
    if "trim" not in document.get("aggregate", {}) and (size := found.usual_size()) >= _FEWEST_TO_TRIM:
        document.setdefault("aggregate", {})["trim"] = _TRIM
        effect = "keeps the most extreme one in a thousand, and at least one, out of each bound"
        say(f"the median unit has {size:,.0f} records; so aggregate.trim = {_TRIM}, which {effect}")


def _add_holidays(document: dict[str, Any], given: Sequence[str], config: Path) -> None:
    from _ivflow.tasks.stages.baseline.holidays import holiday_names

    if "time" not in document["source"] or document.setdefault("baseline", {}) is False:
        raise InputError("--holidays needs a baseline", "give --time, and do not set baseline=false")
    # A path on the command line starts from the working folder, and one in the config from its own.
    relative = [each for each in given if Path(each).is_file() and not Path(each).is_absolute()]
    entries = [os.path.relpath(each, config.parent) if each in relative else each for each in given]
    document["baseline"]["holidays"] = entries[0] if len(entries) == 1 else entries
    holiday_names(validate(document, config, "init"), date.today(), date.today())  # checks each entry


def _columns(found: Inspection, variable: str) -> list[str]:
    if not found.intervals:
        return [variable]
    pair = found.layout.pairs.get(variable) or next(iter(found.layout.pairs.values()))
    return [pair.first, pair.second]


def _variables(found: Inspection) -> dict[str, str]:
    """A variable that cannot be read stops `init`, as it would a run: leaving it out would hide that."""
    for variable in found.variables:
        found.layout.require_numbers(_columns(found, variable))
    check_count(len(found.variables) or 1)
    variables: dict[str, str] = {}
    for name in found.variables:
        if bearing := found.bearings.get(name):
            others = [each for each in found.variables if each != name]
            for stem, sql in bearing.variables(name, _expression(name)).items():
                variables[_unused(stem, others)] = sql
        else:
            variables[name] = _expression(name)
    aggregates = dict(COUNT) if found.count_varies() or (found.layout.time and not variables) else {}
    for name in (name for name, why in found.codes.items() if why == HTTP_STATUS):
        aggregates.setdefault("server_errors", f"avg(({_expression(name)} >= 500)::int)")
    for stem, sql in list(aggregates.items())[: MOST_VARIABLES - len(variables)]:
        variables[_unused(stem, list(variables))] = sql
    if not variables:
        cause = f"the source has no column of numbers to analyse ({_left_out(found) or 'only the unit'})"
        raise InputError(cause, "name a variable as in --set 'variables.records=count(*)'")
    return variables


def _unused(name: str, taken: list[str]) -> str:
    while plain(name) in map(plain, taken):
        name = f"n_{name}"
    return name


def _left_out(found: Inspection) -> str:
    if found.configured:
        return ""
    reasons = found.layout.left_out | found.codes
    if found.intervals:
        used = {name for variable in found.variables for name in _columns(found, variable)}
        reasons |= {name: "not an interval" for name in found.layout.measures if name not in used}
    return listed((f"{name} ({why})" for name, why in reasons.items() if name not in found.causes), 30)


def _summary(found: Inspection, variables: dict[str, str]) -> Iterator[str]:
    layout, choices = found.layout, found.choices
    warnings = [message for survey in found.sample.surveys for message in survey.warnings]
    yield from (f"warning: {message}" for message in warnings[:10])
    yield from (f"{each.seen}; so {each.setting}, which {each.effect}" for each in choices.adopted)
    rows = f"{counted(found.rows, 'row')} of intervals" if found.intervals else counted(found.rows, "record")
    by = [*layout.unit, f"{layout.time} (every {found.source.every})"] if layout.time else layout.unit
    yield f"{rows} in {counted(found.units, 'unit')}, by {' and '.join(by) or 'row'}"
    if found.set_aside:
        yield f"{counted(found.set_aside, 'more row')} had no unit or were set aside; see the view dropped"
    if found.filtered:
        yield f"source.where removes {counted(found.filtered, 'more row')}"
    if choices.suggested:
        others = f"; others that would do: {listed(choices.alternatives)}" if choices.alternatives else ""
        yield f"that is a suggestion, which --unit or --time replaces{others}"
    yield from found.advice_on_buckets()
    yield f"{counted(len(variables), 'variable')}: {listed(variables, 30)}"
    if not found.configured:
        yield from (bearing.remark(name) for name, bearing in found.bearings.items())
        if added := [f"{name} = {sql}" for name, sql in variables.items() if parse(name, sql).aggregate]:
            yield f"added, as units differ in it: {listed(added)}"
    if left_out := _left_out(found):
        yield f"left out: {left_out}"
    if not found.configured and (constant := found.constant()):
        advice = "remove a variable from the config if it is a code and no measurement"
        yield f"warning: one value within each unit: {listed(constant)}; {advice}"
    if found.units < FEWEST_UNITS:
        cause = f"the source gives {counted(found.units, 'unit')}, and at least {FEWEST_UNITS} are needed"
        raise InputError(cause, "make smaller units, with a shorter --every or another --unit, or add data")


def _expression(name: str) -> str:
    """The column's name, bare if SQL allows."""
    try:
        bare = re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name) and parse(name, name).is_column
    except InputError:
        bare = False
    return name if bare else duck.name(name)


def _section(name: str, keys: dict[str, Any], remarks: dict[str, str] | None = None) -> list[str]:
    ends = {key: f"  # {remark}" for key, remark in (remarks or {}).items()}
    return [f"[{name}]", *(assignment(key, value) + ends.get(key, "") for key, value in keys.items())]


def _config_text(document: dict[str, Any], found: Inspection, variables: dict[str, str]) -> str:
    top = [assignment(key, value) for key, value in document.items() if not isinstance(value, dict)]
    remarks = _REMARKS | {each.key: f"a guess, which {each.effect}" for each in found.choices.adopted}
    left_out = [comment(f"Left out: {text}")] if (text := _left_out(found)) else []
    sections = [
        ["# `ivflow run` reads this file. Paths start from its folder.", *top],
        _section("source", document["source"], remarks),
        [_ON_VARIABLES, *left_out, *_section("variables", variables)],
        *([] if found.layout.time else [[_PAPER]]),
    ]
    for name in sorted(document.keys() - {"source", "variables"}):
        if isinstance(keys := document[name], dict) and (keys or name in ("alerts", "baseline", "quality")):
            sections.append(_section(name, keys))
            sections[-1] += [_NOTIFY] if name == "alerts" and "notify_env" not in keys else []
    return "\n\n".join("\n".join(lines) for lines in sections) + "\n"

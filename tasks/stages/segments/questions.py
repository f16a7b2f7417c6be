"""What to search for in each unit: which variables, by which statistic, and against which units."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from _ivflow.errors import InputError, suggest
from _ivflow.schemas.notes import BaselineNotes
from _ivflow.tasks.context import Context
from _ivflow.tasks.records.parts import Records
from _ivflow.tasks.records.syntax import parse
from _ivflow.tasks.stages.aggregate.variables import COUNT, Variable, choose_variables
from _ivflow.tasks.stages.segments.statistics import statistic_of
from _ivflow.tasks.store.matrices import arrays_of
from _ivflow.tasks.store.results import SCORED, Results
from _ivflow.tasks.wording.facts import ON_AVERAGE
from _ivflow.tasks.wording.story import IS_MAIN
from ivcore._baseline.calendar import SLOTS, slots

_CELL = ["unit", "variable"]
_WANTED, _ENOUGH = 8, 4  # usual units
_MOST_RECORDS = 1_000_000  # in a unit and its usual ones; beyond that, `_ENOUGH` of them have to do
_SEASONS = ("week", "weekend", "day")  # the finest first


@dataclass(frozen=True)
class Question:
    unit: str
    usual: list[str]
    statistics: dict[str, str]
    """The name of the statistic for each variable, the leading one first."""
    variables: dict[str, Variable]
    """Under the same keys. A measure's key has its condition too, as each unit may have another."""
    unsearchable: dict[str, str]
    """Why each of the measures that lead the unit, or were asked for, is not among them."""

    @property
    def units(self) -> list[str]:
        return [self.unit, *self.usual]


def questions_about(
    context: Context, records: Records, columns: list[str], chosen: pl.Series, only: str | None = None
) -> list[Question]:
    """About the variable `only`, or else each unit's leading ones; all, if the unit was not scored."""
    results, variables = context.results, _variables(context, records)
    measures = results.measures(chosen)
    if only and only not in (*variables, *measures["variable"]):
        raise InputError(f'there is no variable "{only}"', suggest(only, list(variables), "variables"))
    usual = _usual_units(results, chosen, context.settings.seed)
    leading, moved = _leading(results, chosen), _what_moved(results, chosen, usual)
    conditions = measures.drop_nulls("condition").select(*_CELL, "condition").rows()
    rates = {(unit, name): f"avg(coalesce({test}, false)::INTEGER)" for unit, name, test in conditions}
    questions = []
    for unit, others in usual.items():
        own, statistics, unsearchable = {}, {}, {}
        for name in [only] if only else leading.get(unit, list(variables)):
            column, sql = name.rpartition(".")[0], rates.get((unit, name))
            if name in variables:
                own[name] = variables[name]
            elif not (sql and column in records.schema):
                unsearchable[name] = "is a measure that no condition on a single record describes"
            elif columns == [column]:  # it would account for all of the move, and say nothing
                unsearchable[name] = f'is a measure of "{column}", and segments.columns has no other column'
            else:
                own[f"{name} {sql}"] = Variable(parse(name, sql), (column,))
        for key, each in own.items():
            aggregate = each.expression.aggregate
            statistics[key] = statistic_of(aggregate).name if aggregate else moved[unit, key]
        questions.append(Question(unit, others, statistics, own, unsearchable))
    return questions


def _variables(context: Context, records: Records) -> dict[str, Variable]:
    names, layout = context.results.variables, context.layout
    configured = context.settings.variables or ({} if layout.measures else COUNT)
    configured = {name: text for name, text in configured.items() if name in names}
    measures = [name for name in layout.measures if name in names]
    return {each.name: each for each in choose_variables(configured, records.source_columns, measures)}


def _leading(results: Results, chosen: pl.Series) -> dict[str, list[str]]:
    if not results.has("shapley"):
        return {}
    main = results.table("shapley", units=chosen).filter(pl.sql_expr(IS_MAIN))
    return dict(main.sort("rank").group_by("unit").agg("variable").rows())


def _what_moved(
    results: Results, chosen: pl.Series, usual: dict[str, list[str]]
) -> dict[tuple[str, str], str]:
    """For each cell, "mean" if the explanation says so, or else the bound that is farther from the usual one.

    That is the baseline's or, without one, the median among the usual units.
    """
    pairs = [(unit, other) for unit, others in usual.items() for other in others]
    links = pl.DataFrame(pairs, {"unit": pl.String, "other": pl.String}, orient="row")
    involved = pl.concat([chosen, links["other"]]).unique()
    bounds = results.table("intervals", *_CELL, "lower", "upper", units=involved)
    others = links.join(bounds, left_on="other", right_on="unit")
    medians = others.group_by(_CELL).agg(usual_lower=pl.median("lower"), usual_upper=pl.median("upper"))
    cells = bounds.filter(pl.col("unit").is_in(chosen.implode())).join(medians, _CELL, "left")
    if results.has("baseline"):
        cells = cells.update(results.table("baseline", *medians.columns, units=chosen), _CELL)
    is_mean = pl.lit(False)
    if results.has("cells"):
        cells = cells.join(results.table("cells", *_CELL, "reading", units=chosen), _CELL, "left")
        is_mean = pl.col("reading").str.contains(ON_AVERAGE)
    lower, upper = ((pl.col(side) - pl.col(f"usual_{side}")).abs() for side in ("lower", "upper"))
    name = pl.when(is_mean).then(pl.lit("mean")).when(lower > upper).then(pl.lit("lower"))
    rows = cells.select(*_CELL, name.otherwise(pl.lit("upper"))).rows()
    return {(unit, variable): moved for unit, variable, moved in rows}


def _usual_units(results: Results, chosen: pl.Series, seed: int) -> dict[str, list[str]]:
    """For each of the `chosen` units, the best first. There are none if its entity has no other bucket."""
    units = _described(results)
    is_timed = units["bucket"].count() > 0
    peers = "entity" if is_timed else "whose"
    own = units.filter(pl.col("unit").is_in(chosen.implode()))
    others = units.filter(SCORED, pl.col(peers).is_in(own[peers].implode()))
    others = others.filter(~pl.col("unit").is_in(results.without_records().implode()))
    if is_timed:
        others = others.drop_nulls("bucket").sort("bucket")
    else:
        others = others[np.random.default_rng(seed).permutation(others.height)]
    groups, seasons = others.partition_by(peers, as_dict=True), _seasons(results) if is_timed else {}
    found = {}
    for row in own.iter_rows(named=True):
        group = groups.get((row[peers],), others.clear()).filter(pl.col("unit") != row["unit"])
        if row["bucket"]:
            time = int(np.datetime64(row["bucket"], "s").astype(np.int64))
            best = group[_nearest(group, time, seasons.get(row["whose"], ()))]
        else:
            best = group.filter("is_regular").head(_WANTED)
        fitting = int((best["n_records"].cum_sum() + row["n_records"] <= _MOST_RECORDS).sum())
        found[row["unit"]] = best["unit"].head(max(fitting, _ENOUGH)).to_list()
    return found


def _described(results: Results) -> pl.DataFrame:
    """The units, with `whose` baseline each has, and `is_regular`: not flagged, excluded or a holiday."""
    units, odd = results.units().with_columns(whose=pl.lit("")), [pl.Series("unit", [], pl.String)]
    if results.has("verdicts"):
        verdicts = results.table("verdicts", "unit", "verdict")
        odd.append(verdicts.filter(pl.col("verdict") != "regular")["unit"])
    if results.has("baseline_arrays"):
        about = results.baselines("holiday")
        odd.append(about.filter(pl.col("excluded") | pl.col("holiday").is_not_null())["unit"])
        units = units.update(about.select("unit", "whose"), "unit")
    return units.with_columns(is_regular=~pl.col("unit").is_in(pl.concat(odd).implode()))


def _seasons(results: Results) -> dict[str, Sequence[str]]:
    """For each baseline, the finest season that it has in any variable, and the coarser ones."""
    if not results.has("baseline_arrays") or not results.outputs["baseline"].noted(BaselineNotes).step:
        return {}
    stored = results.table("baseline_arrays").filter(pl.col("name").str.contains("^entities$|/keys/"))
    arrays = arrays_of(stored)
    found: dict[str, Sequence[str]] = {}
    for place, season in reversed(list(enumerate(_SEASONS))):
        for keys in (keys for name, keys in arrays.items() if name.endswith(f"/{season}")):
            found |= dict.fromkeys(arrays["entities"][np.unique(keys // SLOTS)], _SEASONS[place:])
    return found


def _nearest(others: pl.DataFrame, time: int, seasons: Sequence[str]) -> list[int]:
    """Rows of `others`: earlier regular buckets, in the same slot of the finest season that has enough.

    Too few are made up with later regular buckets, and then with the earlier ones that are not regular.
    """
    times, is_regular = others["bucket"].dt.epoch("s").to_numpy(), others["is_regular"].to_numpy()
    order = np.argsort(np.abs(times - time), kind="stable")
    is_earlier, is_regular = times[order] < time, is_regular[order]
    alike = [slots(each, times[order], 0) == slots(each, np.array([time]), 0) for each in seasons]
    for is_alike in (*alike, True):
        earlier, later = (order[is_regular & is_alike & side] for side in (is_earlier, ~is_earlier))
        if len(earlier) >= _ENOUGH:
            return list(earlier[:_WANTED])
        if len(earlier) + len(later) >= _ENOUGH:
            return [*earlier, *later][:_WANTED]
    return [*earlier, *later, *order[~is_regular & is_earlier]][:_ENOUGH]

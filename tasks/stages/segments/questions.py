"""What to search for in each unit: which variables, by which statistic, and against which units."""

from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from _ivflow.tasks.context import Context
from _ivflow.tasks.records.expressions import parse
from _ivflow.tasks.stages.aggregate.variables import COUNT, Variable, choose_variables
from _ivflow.tasks.stages.segments.statistics import statistic_of
from _ivflow.tasks.stages.segments.usual import usual_units
from _ivflow.tasks.store.results import Results
from _ivflow.tasks.wording.facts import ON_AVERAGE
from _ivflow.tasks.wording.story import LEAST_SHARE, MOST_DRIVERS

_CELL = ["unit", "variable"]


@dataclass(frozen=True)
class Question:
    unit: str
    usual: list[str]
    statistics: dict[str, str]
    """The name of the statistic for each variable, the leading one first."""
    variables: dict[str, Variable]
    """Under the same keys. A measure's key has its condition too, as each unit may have another."""

    @property
    def units(self) -> list[str]:
        return [self.unit, *self.usual]


def variables_of(context: Context, source_columns: Sequence[str]) -> dict[str, Variable]:
    names, layout = context.results.variables, context.layout
    configured = context.settings.variables or ({} if layout.measures else COUNT)
    configured = {name: text for name, text in configured.items() if name in names}
    found = choose_variables(configured, source_columns, [name for name in layout.measures if name in names])
    return {each.name: each for each in found}


def questions_about(
    context: Context,
    variables: dict[str, Variable],
    units: pl.DataFrame,
    chosen: pl.Series,
    only: str | None = None,
) -> list[Question]:
    """About the variable `only`, or else each unit's leading ones; all, if the unit was not scored."""
    results = context.results
    usual = usual_units(results, units, chosen, context.settings.seed)
    leading, moved = _leading(results, chosen), _what_moved(results, chosen, usual)

    conditions = results.measures(chosen).drop_nulls("condition").select(*_CELL, "condition").rows()
    rates = {(unit, name): f"avg(coalesce({test}, false)::INTEGER)" for unit, name, test in conditions}
    questions = []
    for unit, others in usual.items():
        own = {}
        for name in [only] if only else leading.get(unit, list(variables)):
            if name in variables:
                own[name] = variables[name]
            elif (sql := rates.get((unit, name))) and name.rpartition(".")[0] in context.records().schema:
                own[f"{name} {sql}"] = Variable(parse(name, sql), (name.rpartition(".")[0],))
        statistics = {
            key: statistic_of(aggregate).name
            if (aggregate := each.expression.aggregate)
            else moved[unit, key]
            for key, each in own.items()
        }
        questions.append(Question(unit, others, statistics, own))
    return questions


def _leading(results: Results, chosen: pl.Series) -> dict[str, list[str]]:
    if not results.has("shapley"):
        return {}
    rank, is_large = pl.col("rank"), pl.col("value") >= LEAST_SHARE * pl.col("distance2")
    main = results.table("shapley", units=chosen).filter((rank == 1) | (rank <= MOST_DRIVERS) & is_large)
    return dict(main.sort("rank").group_by("unit").agg("variable").rows())


def _what_moved(
    results: Results, chosen: pl.Series, usual: dict[str, list[str]]
) -> dict[tuple[str, str], str]:
    """For each cell, "mean" if the explanation says so, or else the bound that is farther from the usual one.

    That is the baseline's or, without one, the median among the usual units.
    """
    pairs = [(unit, other) for unit, others in usual.items() for other in others]
    links = pl.DataFrame(pairs, {"of": pl.String, "unit": pl.String}, orient="row")
    bounds = results.table(
        "intervals", *_CELL, "lower", "upper", units=pl.concat([chosen, links["unit"]]).unique()
    )
    medians = (
        links.join(bounds, "unit")
        .group_by(pl.col("of").alias("own"), "variable")
        .agg(usual_lower=pl.median("lower"), usual_upper=pl.median("upper"))
        .rename({"own": "unit"})
    )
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

"""The plots of a whole run, each with the question that it answers.

They are drawn from the stored judgments, and from the run's own model.
"""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from _ivflow.tasks.report.packing import Layouts, layouts
from _ivflow.tasks.store.matrices import cell_matrices
from _ivflow.tasks.store.results import ShownResults
from ivcore import DataError, Detection, Explanation, IntervalData, plots

_MOST_CELLS = 1_000_000
_SHAPLEY = ("value", "center_part", "range_part", "cross_part")
_DATE = re.compile(r"(^|/ )\d{4}-\d\d")
_CHOOSE = "Choose a mark, here or in the plots below, to see that unit's explanation."
_CAPTIONS = {
    "distances": f"Each mark is a unit; those above a cutoff line are outliers. {_CHOOSE}",
    "time": "Outliers that bunch together point to one episode, or to a season.",
    "bars": "A unit's distance splits exactly among its variables. The longest piece of a bar"
    " is the main reason.",
    "heat": "Read down a column: strong colour in many rows means that one variable drives many units.",
    "beeswarm": "Most units sit near zero. A dot far to the right is a unit that this variable"
    " makes unusual.",
    "radar": "A single spike is a unit that is odd in one variable; a broad shape is odd in several.",
    "rectangles": "These two variables are the main reasons. An outlier may lie apart, or be of"
    " another size.",
    "correlations": "Variables near 1 rise together, and near −1 one falls as the other rises. A unit that"
    " breaks such a pattern is unusual even if each of its values is ordinary.",
    "classical": "Outliers pull an average towards themselves, and so hide. The robust fit leaves them out.",
    "latent": "A peak at one end means that most records lie near that bound, and a few stretch"
    " the interval.",
}
_OVER_TIME = (
    "Each mark is a unit, with the verdict of the run that scored it; the cutoff lines are this run's."
    f" {_CHOOSE}"
)
_ASSUMED = "The source gives only bounds, so these shapes are assumed."


@dataclass(frozen=True)
class Figure:
    name: str
    title: str
    caption: str
    layouts: Layouts


def read_explanation(results: ShownResults, scores: pl.DataFrame) -> Explanation:
    """Of every unit or, if that is too many cells, of the farthest and an even sample of the others.

    After the variables of the run's model, it has any that only earlier models had.
    """
    estimate = results.estimate()
    own = list(estimate.variables or ())
    sample = _sample(scores, _MOST_CELLS // len(own))
    units = sample["unit"]
    shapley = results.table("shapley", "unit", "variable", *_SHAPLEY, units=units)
    variables = own + sorted(set(shapley["variable"].unique()) - set(own))
    cells = results.table("intervals", "unit", "variable", "lower", "upper", units=units)
    measures = results.measures(units).select("unit", "variable", lower="value", upper="value")
    lower, upper = cell_matrices(pl.concat([cells, measures]), units, variables, "lower", "upper")
    data = IntervalData.from_bounds(lower, upper, units=units.to_list(), variables=variables)
    values, center, range_, cross = cell_matrices(shapley, units, variables, *_SHAPLEY)
    return Explanation(values, center, range_, cross, sample["distance2"].to_numpy(), estimate, data)


def _sample(scores: pl.DataFrame, most: int) -> pl.DataFrame:
    """Up to `most` units: a quarter are the farthest, and the rest are spread evenly over the distances."""
    if scores.height <= most:
        return scores
    stride = math.ceil(scores.height / (0.75 * most))
    rank = pl.col("distance2").rank("ordinal", descending=True)
    return scores.filter((rank <= most // 4) | (rank % stride == 0))


def overview(
    results: ShownResults, scores: pl.DataFrame, explanation: Explanation, *, has_map: bool
) -> Iterator[Figure]:
    """`scores` has every unit, in order of name."""
    detection, estimate = _detection(results, scores), explanation.estimate
    variables = list(estimate.variables or ())
    caption = _OVER_TIME if has_map else ""
    yield _figure("distances", "Which units stand out?", plots.distances, detection, caption=caption)
    if not has_map and all(_DATE.search(str(unit)) for unit in detection.units):
        with suppress(DataError):  # labels that only look like dates
            yield _figure("time", "When did it happen?", plots.over_time, detection)
    if not np.isnan(explanation.values).all():  # unless the run stopped before the explain stage
        yield _figure("bars", "Why are they far?", plots.shapley_bars, explanation)
        yield _figure("heat", "Do they share a reason?", plots.heat_map, explanation)
        yield _figure("beeswarm", "Which variables matter?", plots.beeswarm, explanation)
        if len(explanation.variables) >= 3:
            yield _figure("radar", "One reason, or many?", plots.radar, explanation)
    if len(variables) >= 2:
        sample = _detection(results, scores.filter(pl.col("unit").is_in(list(explanation.units))))
        x, y = _main_pair(explanation, sample.verdict != "regular")
        title = "What do the intervals look like?"
        yield _figure("rectangles", title, plots.rectangles, explanation.data, x, y, sample)
        yield _figure("correlations", "What is the usual pattern?", plots.correlations, estimate)
    if (classical := scores["classical_distance2"]).count():
        title = "Would a plain average have found them?"
        yield _figure("classical", title, plots.classical_against_robust, detection, classical.to_numpy())
    counts = results.latent_counts(variables)
    source, caption = (estimate.latent, _ASSUMED) if counts is None else (counts, "")
    title = "What lies between the bounds?"
    yield _figure("latent", title, plots.latent_densities, source, variables, caption=caption)


def _figure(name: str, title: str, draw: Callable[..., Any], *data: Any, caption: str = "") -> Figure:
    return Figure(name, title, caption or _CAPTIONS[name], layouts(draw, *data))


def _detection(results: ShownResults, scores: pl.DataFrame) -> Detection:
    verdict, distance2, farness = (scores[name].to_numpy() for name in ("verdict", "distance2", "farness"))
    cutoffs, units = results.thresholds(), scores["unit"].to_list()
    return Detection(verdict.astype(str), distance2, farness, cutoffs.mild, cutoffs.extreme, units)


def _main_pair(explanation: Explanation, is_flagged: NDArray[np.bool_]) -> tuple[str, str]:
    """The main variables of the most outliers; then those that add most to the farthest units."""
    values = np.nan_to_num(explanation.values)
    outliers = np.bincount(values[is_flagged].argmax(axis=1), minlength=values.shape[1])
    rows = np.argsort(-explanation.distance2, kind="stable")[:15]
    shares = (values[rows] / np.maximum(explanation.distance2[rows, None], 1)).sum(axis=0)
    first, second = np.lexsort((-np.nan_to_num(shares), -outliers))[:2]
    return explanation.variables[first], explanation.variables[second]

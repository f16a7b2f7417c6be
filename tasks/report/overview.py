"""The plots of a whole run, each with the question that it answers."""

import re
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from _ivflow.tasks.report.figure import Figure, layouts
from _ivflow.tasks.report.plotted import Plotted
from ivcore import DataError, Explanation, plots

_DATE = re.compile(r"(^|/ )\d{4}-\d\d")


def overview(plotted: Plotted, *, has_map: bool) -> Iterator[Figure]:
    detection, explanation = plotted.detection, plotted.explanation
    verdicts = (
        "Each mark is a unit, with the verdict of the run that scored it; the cutoff lines are this run's."
        if has_map
        else "Each mark is a unit; those above a cutoff line are outliers."
    )
    yield Figure(
        "distances",
        layouts(plots.distances, detection),
        "Which units stand out?",
        f"{verdicts} Choose a mark, here or in the plots below, to see that unit's explanation.",
    )
    if not has_map and all(_DATE.search(str(unit)) for unit in detection.units):
        with suppress(DataError):  # labels that only look like dates
            yield Figure(
                "time",
                layouts(plots.over_time, detection),
                "When did it happen?",
                "Outliers that bunch together point to one episode, or to a season.",
            )
    if not np.isnan(explanation.values).all():  # unless the run stopped before the explain stage
        yield from _shapley_figures(explanation)
    if len(plotted.variables) >= 2:
        x, y = _main_pair(explanation, plotted.explained_detection.verdict != "regular")
        yield Figure(
            "rectangles",
            layouts(plots.rectangles, explanation.data, x, y, plotted.explained_detection),
            "What do the intervals look like?",
            "These two variables are the main reasons. An outlier may lie apart, or be of another size.",
        )
        yield Figure(
            "correlations",
            layouts(plots.correlations, explanation.estimate),
            "What is the usual pattern?",
            "Variables near 1 rise together, and near −1 one falls as the other rises. A unit that breaks"
            " such a pattern is unusual even if each of its values is ordinary.",
        )
    if (classical := plotted.scores["classical_distance2"]).count():
        yield Figure(
            "classical",
            layouts(plots.classical_against_robust, detection, classical.to_numpy()),
            "Would a plain average have found them?",
            "Outliers pull an average towards themselves, and so hide. The robust fit leaves them out.",
        )
    source = explanation.estimate.latent if plotted.latent_counts is None else plotted.latent_counts
    yield Figure(
        "latent",
        layouts(plots.latent_densities, source, plotted.variables),
        "What lies between the bounds?",
        "The source gives only bounds, so these shapes are assumed."
        if plotted.latent_counts is None
        else "A peak at one end means that most records lie near that bound, and a few stretch the interval.",
    )


def _shapley_figures(explanation: Explanation) -> Iterator[Figure]:
    yield Figure(
        "bars",
        layouts(plots.shapley_bars, explanation),
        "Why are they far?",
        "A unit's distance splits exactly among its variables. The longest piece of a bar"
        " is the main reason.",
    )
    yield Figure(
        "heat",
        layouts(plots.heat_map, explanation),
        "Do they share a reason?",
        "Read down a column: strong colour in many rows means that one variable drives many units.",
    )
    yield Figure(
        "beeswarm",
        layouts(plots.beeswarm, explanation),
        "Which variables matter?",
        "Most units sit near zero. A dot far to the right is a unit that this variable makes unusual.",
    )
    if len(explanation.variables) >= 3:
        yield Figure(
            "radar",
            layouts(plots.radar, explanation),
            "One reason, or many?",
            "A single spike is a unit that is odd in one variable; a broad shape is odd in several.",
        )


def _main_pair(explanation: Explanation, is_flagged: NDArray[np.bool_]) -> tuple[str, str]:
    """The main variables of the most outliers; then those that add most to the farthest units."""
    values = np.nan_to_num(explanation.values)
    outliers = np.bincount(values[is_flagged].argmax(axis=1), minlength=values.shape[1])
    rows = np.argsort(-explanation.distance2, kind="stable")[:15]
    shares = (values[rows] / np.maximum(explanation.distance2[rows, None], 1)).sum(axis=0)
    first, second = np.lexsort((-np.nan_to_num(shares), -outliers))[:2]
    return explanation.variables[first], explanation.variables[second]

"""What the overview's plots are drawn from: the stored judgments, and the run's own model."""

import math
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from _ivflow.errors import InputError
from _ivflow.tasks.store.matrices import cell_matrices
from _ivflow.tasks.store.results import ShownResults
from ivcore import Detection, Explanation, IntervalData

_MOST_CELLS = 1_000_000
_SHAPLEY = ("value", "center_part", "range_part", "cross_part")


@dataclass(frozen=True)
class Plotted:
    scores: pl.DataFrame
    """Every unit, in order of name, as in `detection`."""
    detection: Detection
    explanation: Explanation
    """Of every unit or, if that is too many cells, of the farthest and an even sample of the others."""
    explained_detection: Detection
    """For the units of `explanation`."""
    variables: list[str]
    """Those of the run's model. `explanation` has after them any that only earlier models had."""
    latent_counts: NDArray[np.int64] | None


def read_plotted(results: ShownResults) -> Plotted:
    scores = results.by_unit("distances").hstack(results.by_unit("verdicts").drop("unit"))
    if scores.is_empty():
        raise InputError(f"run {results.run_id} has no scored units left", "make some with `ivflow run`")
    estimate, cutoffs = results.estimate(), results.thresholds()

    def detection(rows: pl.DataFrame) -> Detection:
        verdict, distance2, farness = (rows[name].to_numpy() for name in ("verdict", "distance2", "farness"))
        units = rows["unit"].to_list()
        return Detection(verdict.astype(str), distance2, farness, cutoffs.mild, cutoffs.extreme, units)

    own = list(estimate.variables or ())
    sample = _sample(scores, _MOST_CELLS // len(own))
    units = sample["unit"]
    shapley = results.table("shapley", "unit", "variable", *_SHAPLEY, units=units)
    variables = own + sorted(set(shapley["variable"].unique()) - set(own))
    cells = results.table("intervals", "unit", "variable", "lower", "upper", units=units)
    cells = pl.concat(
        [cells, results.measures(units).select("unit", "variable", lower="value", upper="value")]
    )
    lower, upper = cell_matrices(cells, units, variables, "lower", "upper")
    data = IntervalData.from_bounds(lower, upper, units=units.to_list(), variables=variables)
    values, center, range_, cross = cell_matrices(shapley, units, variables, *_SHAPLEY)
    explanation = Explanation(values, center, range_, cross, sample["distance2"].to_numpy(), estimate, data)
    return Plotted(scores, detection(scores), explanation, detection(sample), own, results.latent_counts(own))


def _sample(scores: pl.DataFrame, most: int) -> pl.DataFrame:
    """Up to `most` units: a quarter are the farthest, and the rest are spread evenly over the distances."""
    if scores.height <= most:
        return scores
    stride, rank = (
        math.ceil(scores.height / (0.75 * most)),
        pl.col("distance2").rank("ordinal", descending=True),
    )
    return scores.filter((rank <= most // 4) | (rank % stride == 0))

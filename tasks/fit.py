"""The fit stage: the robust model, and each unit's distance from it."""

import numpy as np
import polars as pl

from _ivflow.tasks.context import Context, Result
from _ivflow.tasks.matrices import load_estimate, load_intervals, pair_table
from ivcore import IMCD, DataError, Estimate, IntervalData


def run(context: Context) -> Result:
    settings = context.settings.fit
    data = load_intervals(context)
    variables = list(data.variables)
    if context.pinned:
        estimate = load_estimate(context.catalog, context.pinned["fit"], data)
        in_fit = np.zeros(data.n_units, bool)
        classical = pl.repeat(None, data.n_units, dtype=pl.Float64, eager=True)
    else:
        model = IMCD(
            subset=settings.subset,
            reweight=settings.reweight,
            level=settings.level,
            random_state=context.settings.seed,
        ).fit(data)
        estimate, in_fit, classical = model.estimate_, model.support_, _classical(context, data)
    context.draft.write(
        "barycenter",
        pl.DataFrame({"variable": variables, "center": estimate.center, "range": estimate.range}),
    )
    context.draft.write(
        "covariance", pair_table(variables, covariance=estimate.covariance, correlation=estimate.correlation)
    )
    distances = {
        "unit": list(data.units),
        "distance2": estimate.distance2(data),
        "classical_distance2": classical,
        "in_fit": in_fit,
        "n_variables": np.full(len(data.units), len(variables), np.int32),
    }
    context.draft.write("distances", pl.DataFrame(distances))
    return Result(len(data.units), len(data.units))


def _classical(context: Context, data: IntervalData) -> pl.Series:
    try:
        return pl.Series(Estimate.of(data).distance2(data))
    except DataError:
        context.warn("there are no classical distances: some unit is so far out that it swamps all others")
        return pl.repeat(None, len(data.units), dtype=pl.Float64, eager=True)

"""The fit stage: the robust model, and each unit's distance from it."""

from typing import Any

import numpy as np
import polars as pl

from _ivflow.config.settings import Settings
from _ivflow.errors import counted, listed
from _ivflow.schemas.notes import FitNotes, Flat
from _ivflow.tasks.context import Context, Result
from _ivflow.tasks.store.draft import Draft
from _ivflow.tasks.store.matrices import array_table, pair_table
from ivcore import DataError, IntervalData
from ivcore._baseline.rates import shares_of_cutoff
from ivcore._constants import LEAST_EXCESS
from ivcore._models.choice import choose, usable
from ivcore._models.interface import FitSettings, Model


def fit_settings(settings: Settings) -> FitSettings:
    return FitSettings(**settings.fit.model_dump(exclude={"from_run"}), random_state=settings.seed)


def run(context: Context) -> Result:
    data = context.results.data()
    if pinned := context.pinned.get("fit"):
        model, notes = context.pinned_results.model(), pinned.noted(FitNotes)
        columns: dict[str, Any] = dict.fromkeys(("in_fit", "in_core", "apart"), False)
        columns["distance2"] = model.distance2(data.take(variables=model.variables))
    else:
        model, notes, columns = _fit(context, data)
    data = data.take(variables=model.variables)

    units = pl.Series("unit", data.units, pl.String)
    n_variables = (data.n_variables - data.missing.sum(axis=1)).astype(np.int32)
    if len(blank := units.filter(n_variables == 0)):
        context.warn(f"distance 0 for {counted(len(blank), 'unit')} with no values at all: {listed(blank)}")
    parts = measure_parts(context.results.measures(), model).group_by("unit").agg(pl.sum("part"))
    parts = units.to_frame().join(parts, "unit", "left", maintain_order="left")
    added = parts["part"].fill_null(0).to_numpy()
    columns |= {"distance2": columns["distance2"] + added, "of_measures": added}
    columns["mallows_distance2"] = model.mallows_distance2(data)
    context.draft.write("distances", units.to_frame().with_columns(**columns, n_variables=n_variables))
    _store(context.draft, model, list(data.variables))
    return Result(data.n_units, data.n_units, notes)


def measure_parts(measures: pl.DataFrame, model: Model) -> pl.DataFrame:
    """Adds the `part` of each in its unit's distance. Having no interactions, that is its Shapley value."""
    shares = shares_of_cutoff(measures["score"].to_numpy())
    return measures.with_columns(part=(model.cutoff or LEAST_EXCESS) * shares)


def _store(draft: Draft, model: Model, variables: list[str]) -> None:
    """`Results.model` is the way back."""
    barycenter = {"variable": variables, "center": model.center, "range": model.range}
    draft.write("barycenter", pl.DataFrame(barycenter | ({} if model.mean is None else {"mean": model.mean})))
    pairs = pair_table(variables, covariance=model.covariance, correlation=model.correlation)
    draft.write("covariance", pairs)
    if arrays := model.arrays():
        draft.write("model_arrays", array_table(arrays | {"variables": np.array(variables, object)}))


def _fit(context: Context, data: IntervalData) -> tuple[Model, FitNotes, dict[str, Any]]:
    """Also gives the columns of `distances` that only a fit to these units can fill."""
    settings = fit_settings(context.settings)
    kind = choose(settings.shrinkage, data)
    data, _ = usable(kind, data)
    fit = kind.fit(data, settings)
    if taken := kind.readmitted(data, fit, settings):
        context.warn(
            f"reweighting took back {counted(taken, 'unit')} from far beyond the rest, which can hide"
            ' outliers; fit.reweight = "f" keeps such units out'
        )
    columns: dict[str, Any] = {"in_fit": fit.support, "in_core": fit.core, "apart": fit.apart}
    columns["distance2"] = fit.distance2
    try:
        columns["classical_distance2"] = kind.classical(data, fit, settings).distance2(data)
    except DataError:
        context.warn("there are no classical distances: some unit is so far out that it swamps all others")
    flat = Flat(free=fit.flat.free, ridge=fit.flat.ridge.tolist()) if fit.flat else None
    return fit.model, FitNotes(rank=fit.rank, flat=flat), columns

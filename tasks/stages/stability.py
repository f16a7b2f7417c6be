"""The stability stage: how often refits on most of the units flag each unit."""

import warnings

import numpy as np
import polars as pl

from _ivflow.schemas.notes import FitNotes, StabilityNotes
from _ivflow.tasks.context import Context, Result
from _ivflow.tasks.stages.fit import fit_settings
from ivcore import DataWarning
from ivcore._models.choice import choose
from ivcore._models.interface import Flat, Refits

_FEWEST_REFITS, _MOST_REFITS = 3, 100
_NEAR_CUTOFF = 0.9  # as a share of it; in the labelled data, no refit flags a unit below 0.96


def default_refits(n_units: int, n_variables: int = 1, *, has_near: bool) -> int:
    """Among very many units or variables a refit is slow, and hardly differs from the fit.

    So it can change only the verdict on a unit that is near the cutoff. `has_near` says if one is, or beyond.
    """
    refits = min(max(1_000_000 // (n_units * (1 + n_variables**2 // 400)), _FEWEST_REFITS), _MOST_REFITS)
    return refits if has_near or refits == _MOST_REFITS else _FEWEST_REFITS


def run(context: Context) -> Result:
    results, detect = context.results, context.settings.detect
    model = results.model()
    data = results.data().take(variables=model.variables)
    _, core, distance2 = (each.to_numpy() for each in results.by_unit("distances", "in_core", "distance2"))
    units = pl.Series("unit", data.units)
    rows = None if context.scored is None else units.is_in(context.scored.implode()).arg_true().to_numpy()
    mild = results.thresholds().mild
    has_near = rows is None or (distance2[rows] > _NEAR_CUTOFF * min(mild.kept, mild.other)).any()
    default = default_refits(data.n_units, data.n_variables, has_near=bool(has_near))
    refits = context.settings.stability.refits or default
    notes, settings = context.inputs["fit"].noted(FitNotes), fit_settings(context.settings)
    how = Refits(
        model=model,
        count=refits,
        rule=detect.rule,
        mild=detect.mild,
        core=core,
        distance2=distance2,
        rank=notes.rank,
        rows=rows,
        flat=Flat(notes.flat.free, np.array(notes.flat.ridge)) if notes.flat else None,
    )
    verdicts = results.by_unit("verdicts", "verdict")[slice(None) if rows is None else rows]
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # the earlier stages gave these
        kind = choose(settings.shrinkage, data)
        stability = kind.stability(data, settings, how) if verdicts.height else None
    if stability is None:  # every refit would repeat the verdicts
        stability = (verdicts["verdict"] != "regular").to_numpy().astype(float)
    context.draft.write("stability", verdicts.select("unit", stability=pl.Series(stability)))
    return Result(data.n_units, verdicts.height, StabilityNotes(refits=refits))

"""The latent stage: how values are spread inside the intervals."""

import json

import numpy as np
import polars as pl

from _ivflow.config.latent import Distribution
from _ivflow.errors import InputError, counted, listed, suggest
from _ivflow.schemas.notes import AggregateNotes, LatentNotes
from _ivflow.tasks.context import Context, Result
from _ivflow.tasks.store.matrices import pair_table
from ivcore import DataError, Latent
from ivcore.families import FAMILIES, MIN_INNER_VALUES, Family


def run(context: Context) -> Result:
    aggregated = context.inputs["aggregate"]
    variables = context.results.variables
    latent = _pinned(context) if context.pinned else _configured(context, variables)
    moments = {"mean": latent.mean, "second_moment": np.diag(latent.cross_moments)}
    moments["parameters"] = np.array([json.dumps(each) for each in latent.parameters])
    context.draft.write("latent", pl.DataFrame({"variable": variables, "family": latent.families} | moments))
    context.draft.write("latent_cross", pair_table(variables, moment=latent.cross_moments))
    return Result(aggregated.rows_out, aggregated.rows_out, aggregated.noted(LatentNotes))


def _configured(context: Context, variables: list[str]) -> Latent:
    settings = context.settings.latent
    if settings.mean is not None and settings.cross_moments is not None:
        return _given(settings.mean, settings.cross_moments, variables)
    for name in settings.variables:
        if name not in variables:
            raise InputError(
                f'latent.variables.{name}: there is no variable "{name}"',
                suggest(name, variables, "variables"),
            )
    counts = context.results.latent_counts(variables)
    # An aggregate has no width, so no family makes a difference and none can be estimated.
    aggregates = context.inputs["aggregate"].noted(AggregateNotes).aggregates
    families = [
        FAMILIES["uniform"]()
        if name in aggregates
        else _family(settings.variables[name], f"latent.variables.{name}", counts is not None)
        if name in settings.variables
        else _family(settings, "latent", counts is not None)
        for name in variables
    ]
    if context.settings.baseline and context.settings.fit.shrinkage and counts is not None:
        # The monitoring model does not use the moments, so this fallback needs no warning.
        families = [
            family if family.is_complete or inner >= MIN_INNER_VALUES else FAMILIES["uniform"]()
            for family, inner in zip(families, counts.sum(axis=1), strict=True)
        ]
    return Latent.from_families(families, counts, variables)


def _family(settings: Distribution, key: str, has_records: bool) -> Family:
    name = settings.family or ("kde" if has_records or settings.parameters else "uniform")
    family = FAMILIES[name](**settings.parameters)
    if not (has_records or family.without_records().is_complete):
        cause = f'{key}.family = "{name}"' if settings.family else f"{key}.bandwidth"
        raise InputError(
            f"{cause} needs records, and the source holds intervals",
            f"set {key}.a and {key}.b" if name == "beta" else 'use another family, such as "uniform"',
        )
    return family


def _given(mean: list[float], cross_moments: list[list[float]], variables: list[str]) -> Latent:
    if len(mean) != len(variables):
        raise InputError(
            f"latent.mean has {counted(len(mean), 'number')} for {counted(len(variables), 'variable')}",
            f"give one for each, in this order: {listed(variables, 12)}",
        )
    try:
        return Latent(mean, cross_moments)
    except DataError as error:
        raise InputError(f"latent.cross_moments: {error}") from None


def _pinned(context: Context) -> Latent:
    """A model says nothing about a variable that it was not fitted to, or that now means something else."""
    then, now = (
        each.noted(LatentNotes).definitions
        for each in (context.pinned["latent"], context.inputs["aggregate"])
    )
    run = f"run {context.settings.fit.from_run}"
    for name in then.variables | now.variables:
        old, new = (side.variables.get(name, "absent") for side in (then, now))
        if old != new:
            raise InputError(
                f'fit.from_run: the variable "{name}" is {new} now, and was {old} in {run}',
                "restore the variable, or remove fit.from_run to fit a new model",
            )
    if then.trim != now.trim:
        context.warn(f"aggregate.trim is {now.trim} but was {then.trim} in {run}, so ranges will seem odd")
    return context.pinned_results.latent()

"""The latent stage: how values are spread inside the intervals."""

import json

import numpy as np
import polars as pl

from _ivflow.config.latent import Distribution
from _ivflow.errors import InputError, counted, listed, suggest
from _ivflow.schemas.notes import LatentNotes
from _ivflow.tasks.context import Context, Result
from _ivflow.tasks.store.matrices import pair_table
from ivcore import DataError, Latent
from ivcore.families import FAMILIES, MIN_INNER_VALUES, Family, Uniform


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
            hint = suggest(name, variables, "variables")
            raise InputError(f'latent.variables.{name}: there is no variable "{name}"', hint)
    counts = context.results.latent_counts(variables)
    # The monitoring model does not use the moments, so too few values to estimate them need no warning.
    is_unused = context.settings.baseline and context.settings.fit.shrinkage
    families: list[Family] = []
    for j, name in enumerate(variables):
        own = settings.variables.get(name, settings)
        key = "latent" if own is settings else f"latent.variables.{name}"
        # An aggregate has no width, so no family makes a difference and none can be estimated.
        is_aggregate = name in context.results.aggregated.aggregates
        family = Uniform() if is_aggregate else _family(own, key, counts is not None)
        has_too_few = counts is not None and not family.is_complete and counts[j].sum() < MIN_INNER_VALUES
        families.append(Uniform() if is_unused and has_too_few else family)
    return Latent.from_families(families, counts, variables)


def _family(settings: Distribution, key: str, has_records: bool) -> Family:
    name = settings.family or ("kde" if has_records or settings.parameters else "uniform")
    family = FAMILIES[name](**settings.parameters)
    if not (has_records or family.without_records().is_complete):
        cause = f'{key}.family = "{name}"' if settings.family else f"{key}.bandwidth"
        hint = f"set {key}.a and {key}.b" if name == "beta" else 'use another family, such as "uniform"'
        raise InputError(f"{cause} needs records, and the source holds intervals", hint)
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
    then = context.pinned["latent"].noted(LatentNotes).definitions
    now = context.inputs["aggregate"].noted(LatentNotes).definitions
    for name in then.variables | now.variables:
        old, new = (side.variables.get(name, "absent") for side in (then, now))
        if old != new:
            raise unlike_pinned(context, f'the variable "{name}" is {new} now, and was {old}', "the variable")
    if then.trim != now.trim:
        run = f"run {context.settings.fit.from_run}"
        context.warn(f"aggregate.trim is {now.trim} but was {then.trim} in {run}, so ranges will seem odd")
    return context.pinned_results.latent()


def unlike_pinned(context: Context, difference: str, what: str) -> InputError:
    hint = f"restore {what}, or remove fit.from_run to fit a new model"
    return InputError(f"fit.from_run: {difference} in run {context.settings.fit.from_run}", hint)

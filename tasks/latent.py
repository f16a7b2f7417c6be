"""The latent stage: how values are spread inside the intervals."""

import numpy as np
import polars as pl

from _ivflow.errors import InputError
from _ivflow.tasks.context import Context, Result
from _ivflow.tasks.matrices import load_latent, pair_table
from ivcore import Latent


def run(context: Context) -> Result:
    aggregated = context.inputs["aggregate"]
    variables = aggregated.notes["variables"]
    latent = _pinned(context, variables) if context.pinned else _estimated(context, variables)
    moments = {"mean": latent.mean, "second_moment": np.diag(latent.cross_moments)}
    context.draft.write("latent", pl.DataFrame({"variable": variables, "family": latent.families} | moments))
    context.draft.write("latent_cross", pair_table(variables, moment=latent.cross_moments))
    return Result(aggregated.rows_out, aggregated.rows_out, {"definitions": aggregated.notes["definitions"]})


def _estimated(context: Context, variables: list[str]) -> Latent:
    counts = None
    if "latent_counts" in context.inputs["aggregate"].tables:
        counts = np.array(context.read("aggregate", "latent_counts")["counts"].to_list())
    family = context.settings.latent.family or ("uniform" if counts is None else "kde")
    if family == "kde" and counts is None:
        raise InputError('latent.family = "kde" needs records, and the source holds intervals')
    return Latent.from_families([family] * len(variables), counts, variables)


def _pinned(context: Context, variables: list[str]) -> Latent:
    """A model says nothing about a variable that it was not fitted to, or that now means something else."""
    then, now = (
        context.pinned["latent"].notes["definitions"],
        context.inputs["aggregate"].notes["definitions"],
    )
    run = f"run {context.settings.fit.from_run}"
    for name in then["variables"] | now["variables"]:
        old, new = (side["variables"].get(name, "absent") for side in (then, now))
        if old != new:
            raise InputError(
                f'fit.from_run: the variable "{name}" is {new} now, and was {old} in {run}',
                "restore the variable, or remove fit.from_run to fit a new model",
            )
    if then["trim"] != now["trim"]:
        context.warn(
            f"aggregate.trim is {now['trim']} but was {then['trim']} in {run}, so ranges will seem odd"
        )
    return load_latent(context.catalog, context.pinned["latent"], variables)

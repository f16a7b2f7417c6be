"""The latent stage: how values are spread inside the intervals."""

import numpy as np
import polars as pl

from _ivflow.errors import InputError
from _ivflow.tasks.context import Context, Result
from _ivflow.tasks.matrices import pair_table
from ivcore import Latent


def run(context: Context) -> Result:
    aggregated = context.inputs["aggregate"]
    variables = aggregated.notes["variables"]
    counts = None
    if "latent_counts" in aggregated.tables:
        counts = np.array(context.read("aggregate", "latent_counts")["counts"].to_list())
    family = context.settings.latent.family or ("uniform" if counts is None else "kde")
    if family == "kde" and counts is None:
        raise InputError('latent.family = "kde" needs records, and the source holds intervals')
    latent = Latent.from_families([family] * len(variables), counts, variables)
    moments = {"mean": latent.mean, "second_moment": np.diag(latent.cross_moments)}
    context.draft.write("latent", pl.DataFrame({"variable": variables, "family": latent.families} | moments))
    context.draft.write("latent_cross", pair_table(variables, moment=latent.cross_moments))
    return Result(aggregated.rows_out, aggregated.rows_out)

"""The explain stage: each unit's distance, split among its variables."""

import numpy as np
import polars as pl

from _ivflow.tasks.context import Context, Result
from _ivflow.tasks.matrices import cell_table, load_estimate, load_intervals, pair_table, ranks, unit_chunks


def run(context: Context) -> Result:
    data = load_intervals(context)
    estimate = load_estimate(context.catalog, context.inputs["fit"], data)
    distances = context.read("fit", "distances", ["unit", "distance2"])
    variables = list(data.variables)
    explanation = estimate.explain(data)
    for number, rows in enumerate(unit_chunks(distances.height, len(variables))):
        table = cell_table(
            distances["unit"][rows],
            variables,
            value=explanation.values[rows],
            center_part=explanation.center_part[rows],
            range_part=explanation.range_part[rows],
            cross_part=explanation.cross_part[rows],
            rank=ranks(explanation.values[rows]),
            distance2=np.repeat(distances["distance2"][rows].to_numpy(), len(variables)),
        )
        context.draft.write("shapley", table.with_columns(pattern=pl.lit(0, pl.Int32)), number)
    precisions = pair_table(variables, value=estimate.precision)
    context.draft.write("precisions", precisions.with_columns(pattern=pl.lit(0, pl.Int32)))
    return Result(distances.height, distances.height)

"""The explain stage: each unit's distance split among its variables, and its outlying cells."""

import numpy as np

from _ivflow.tasks.context import Context, Result
from _ivflow.tasks.matrices import cell_table, load_estimate, load_intervals, pair_table, ranks, unit_chunks
from ivcore import Estimate
from ivcore.deviations import patterns


def run(context: Context) -> Result:
    data = load_intervals(context)
    estimate = load_estimate(context.catalog, context.inputs["fit"], data)
    data = data.take(variables=estimate.variables)
    distances = context.read("fit", "distances", ["unit", "distance2"])
    present, pattern = patterns(~data.missing)
    _write_precisions(context, estimate, present)
    # Expected intervals can leave a variable's domain, which would puzzle whoever reads them.
    least, most = np.fmin.reduce(data.lower), np.fmax.reduce(data.upper)
    p = data.n_variables
    for number, rows in enumerate(unit_chunks(data.n_units, p)):
        some = data.take(np.arange(*rows.indices(data.n_units)))
        explanation = estimate.explain(some)
        cells = explanation.cells(context.settings.explain.cell_level)
        table = cell_table(
            distances["unit"][rows],
            data.variables,
            value=explanation.values,
            center_part=explanation.center_part,
            range_part=explanation.range_part,
            cross_part=explanation.cross_part,
            rank=ranks(explanation.values),
            distance2=np.repeat(distances["distance2"][rows].to_numpy(), p),
            pattern=np.repeat(pattern[rows].astype(np.int32), p),
            score=cells.score,
            flagged=cells.flagged,
            expected_lower=np.clip(cells.expected_lower, least, most),
            expected_upper=np.clip(cells.expected_upper, least, most),
        ).filter(~some.missing.ravel())
        own = ("score", "flagged", "expected_lower", "expected_upper")
        context.draft.write("shapley", table.drop(own), number)
        context.draft.write("cells", table.select("unit", "variable", *own), number)
    return Result(data.n_units, data.n_units)


def _write_precisions(context: Context, estimate: Estimate, present: np.ndarray) -> None:
    """One matrix for each set of variables that some unit has; the view `interactions` needs them."""
    pairs = pair_table(estimate.variables or ())
    for number, rows in enumerate(unit_chunks(len(present), pairs.height)):
        some = present[rows]
        table = pairs[np.tile(np.arange(pairs.height), len(some))].with_columns(
            pattern=np.repeat(np.arange(rows.start, rows.start + len(some), dtype=np.int32), pairs.height),
            value=(estimate.precisions(some) / np.outer(estimate.scale, estimate.scale)).ravel(),
        )
        context.draft.write("precisions", table.filter((some[:, :, None] & some[:, None, :]).ravel()), number)

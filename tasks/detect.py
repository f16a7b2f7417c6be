"""The detect stage: cutoffs on the distances, and a verdict for each unit."""

from dataclasses import asdict

import numpy as np
import polars as pl

from _ivflow.tasks.context import Context, Result
from _ivflow.tasks.matrices import ranks
from ivcore import Farness


def run(context: Context) -> Result:
    settings = context.settings.detect
    distances = context.read("fit", "distances")
    distance2 = distances["distance2"].to_numpy()
    farness = Farness.fit(distance2)
    mild, extreme = farness.cutoff(settings.mild), farness.cutoff(settings.extreme)
    cutoffs = pl.DataFrame(
        {
            "verdict": ["mild", "extreme"],
            "rule": settings.rule,
            "level": [settings.mild, settings.extreme],
            "distance2": [mild, extreme],
            "applies_to": "all",
        }
    )
    context.draft.write("cutoffs", cutoffs.with_columns(pl.col("distance2").replace(np.inf, None)))
    verdict = np.select([distance2 > extreme, distance2 > mild], ["extreme", "mild"], "regular")
    verdicts = {
        "unit": distances["unit"],
        "farness": farness(distance2),
        "verdict": verdict,
        "rank": ranks(distance2),
    }
    context.draft.write("verdicts", pl.DataFrame(verdicts))
    return Result(distances.height, distances.height, {"farness": asdict(farness)})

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
    if pinned := context.pinned.get("detect"):
        farness = Farness(**pinned.notes["farness"])
        cutoffs = context.catalog.read(pinned, "cutoffs")
    else:
        farness = Farness.fit(distance2)
        levels = [settings.mild, settings.extreme]
        cutoffs = pl.DataFrame(
            {
                "verdict": ["mild", "extreme"],
                "rule": settings.rule,
                "level": levels,
                "distance2": pl.Series(map(farness.cutoff, levels)).replace(np.inf, None),
                "applies_to": "all",
            }
        )
    context.draft.write("cutoffs", cutoffs)
    mild, extreme = cutoffs["distance2"].fill_null(np.inf)
    verdict = np.select([distance2 > extreme, distance2 > mild], ["extreme", "mild"], "regular")
    verdicts = {
        "unit": distances["unit"],
        "farness": farness(distance2),
        "verdict": verdict,
        "rank": ranks(distance2),
    }
    context.draft.write("verdicts", pl.DataFrame(verdicts))
    return Result(distances.height, distances.height, {"farness": asdict(farness)})

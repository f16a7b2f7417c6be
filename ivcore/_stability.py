"""How often refits on most of the units flag each unit. This is not in the papers."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ivcore._arrays import Floats
from ivcore._data import IntervalData
from ivcore._detection import exceeds, resolved_level
from ivcore._errors import DataError
from ivcore._exact_fit import RawSubset
from ivcore._refits import refit_models

if TYPE_CHECKING:
    from ivcore._imcd import IMCD


def flagged_share(
    model: "IMCD",
    raw: RawSubset,
    level: float,
    data: IntervalData,
    refits: int,
    rule: str,
    mild: float | None,
) -> Floats:
    if refits < 1:
        raise ValueError(f"refits must be at least 1, got {refits}")
    mild = resolved_level(rule, "mild", mild)
    settings: dict[str, Any] = {"subset": model.subset, "reweight": model.reweight, "level": level}
    settings |= {
        "rule": rule,
        "mild": mild,
        "refits": refits,
        "rng": np.random.default_rng(model.random_state),
    }
    counts, done = np.zeros(data.n_units), 0
    in_fit = np.zeros(data.n_units, dtype=bool)
    for refit in refit_models(data.take(model.core_, raw.free), **settings) if raw.free else ():
        in_fit[model.core_] = refit.support
        try:
            distance2 = raw.estimate(data, in_fit).distance2(data)
        except DataError:  # this refit's units happen to be flat
            continue
        counts += model.apart_ | exceeds(refit.cutoff, distance2, in_fit)
        done += 1
    if done:
        return counts / done
    # With nothing to refit, as when the core does not vary, every refit would repeat the verdicts.
    return np.where(model.detect(data, rule=rule, mild=mild).verdict == "regular", 0.0, 1.0)

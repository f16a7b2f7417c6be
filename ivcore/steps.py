"""The method one step at a time, for ivflow's stages, which store each step's result.

This module changes with the pipeline. Other programs should use the names in `ivcore` itself.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ivcore._baseline.calendar import SEASONS, SLOTS
from ivcore._baseline.estimator import FEWEST_UNITS, Baseline, for_lengths, scored_residuals
from ivcore._baseline.profile import Profile
from ivcore._baseline.residuals import Residuals, Usual, residuals_from
from ivcore._baseline.shape import SizeEffect
from ivcore._cutoffs.detection import Thresholds
from ivcore._cutoffs.fdr import fdr_cutoff
from ivcore._estimate import Estimate
from ivcore._explanations.shapley import Explanation
from ivcore._imcd import IMCD
from ivcore._intervals.aggregation import BINS, Bounds, Groups, Trim, streamed_bounds, trimmed_bounds
from ivcore._intervals.data import IntervalData
from ivcore._models.deviations import patterns
from ivcore._models.exact_fit import RawSubset
from ivcore._models.metric import Metric
from ivcore._models.monitoring import JointEstimate, JointExplanation
from ivcore._models.papers import flagged_share, shrunk_flagged_share
from ivcore._models.shrinkage import Cloud
from ivcore._support.arrays import Floats, Ints, Mask, chunks
from ivcore.rules import RULES

__all__ = [
    "BINS",
    "FEWEST_UNITS",
    "SEASONS",
    "SLOTS",
    "Bounds",
    "Groups",
    "JointEstimate",
    "JointExplanation",
    "Profile",
    "SizeEffect",
    "Thresholds",
    "Trim",
    "Usual",
    "classical",
    "distance2_alone",
    "flat_of",
    "for_lengths",
    "patterns",
    "precisions",
    "residuals_from",
    "scored_residuals",
    "stability",
    "streamed_bounds",
    "strongest_partners",
    "taken_back",
    "trimmed_bounds",
    "usual_later",
    "usual_of",
]


def taken_back(model: IMCD, data: IntervalData) -> int:
    """How many units reweighting kept although they are far beyond the rest.

    A rule that is fitted to the distances takes a crowd of outliers for a long tail.
    """
    if model.shrinkage or model.reweight not in RULES or not RULES[model.reweight].fitted or not model.rank_:
        return 0
    raw = model.raw_estimate_.distance2(data)
    far = raw > fdr_cutoff(np.sort(raw[model.core_]), 0.01, floor=3 * model.rank_)
    return int(np.count_nonzero(far & model.support_))


def classical(model: IMCD, data: IntervalData) -> Estimate:
    """The estimate from all of the model's units, shrunk if the model is."""
    if not model.shrinkage:
        return Estimate.of(data, data._learnt)
    cloud = Cloud.of(data.take(model.core_), model.shrinkage, int(model.raw_support_.sum()))
    return cloud.estimate(cloud.moments(np.ones(len(cloud.a), dtype=bool)), data)


def usual_of(residuals: Residuals) -> Usual:
    return residuals._usual


def usual_later(
    baseline: Baseline, data: IntervalData, entity: Sequence[str], time: Any, n_records: Floats
) -> Usual:
    """What `Baseline.transform` compares each cell with."""
    return baseline._usual(data, entity, time, n_records)[1]


def flat_of(model: IMCD) -> tuple[list[str], Floats]:
    """The variables that vary freely among the fitted units, and the (p, p) matrix that was added to Σ."""
    if model.shrinkage:
        return list(model.variables_), np.zeros(model.covariance_.shape)
    return model._raw.free, model._raw.ridge


def stability(
    unfitted: IMCD,
    data: IntervalData,
    core: Mask,
    distance2: Floats,
    flat: tuple[Sequence[str], Floats],
    *,
    refits: int,
    rule: str,
    mild: float,
) -> Floats | None:
    """`IMCD.stability`, from a stored fit's `core_`, `distance2_` and `flat_of`; None if nothing varies."""
    how = unfitted._refitting(refits, rule, mild)
    if unfitted.shrinkage:
        return shrunk_flagged_share(data, core, distance2, unfitted.shrinkage, how)
    core = core[data._learnt]
    raw = RawSubset(core, core, list(flat[0]), flat[1])
    return flagged_share(data, raw, how)


def precisions(estimate: Metric, present: Mask) -> Floats:
    """(k, p, p) Ω on the variables in each row of `present`, and zero elsewhere; 2p wide if joint."""
    if isinstance(estimate, JointEstimate):
        return estimate.precisions(present)
    return estimate._precisions(present) / np.outer(estimate.scale, estimate.scale)


def distance2_alone(explanation: Explanation) -> Floats:
    """(n, p) each cell's squared distance if its variable were the only one."""
    return explanation._alone()


def strongest_partners(explanation: Explanation) -> tuple[Ints, Floats]:
    """For each cell, the other variable with which it has the largest interaction, and that interaction."""
    n, p = explanation.values.shape
    partner, interaction = np.empty((n, p), np.int64), np.empty((n, p))
    for rows in chunks(n, p * p, values=500_000):
        pairs = np.nan_to_num(explanation._interaction_rows(rows), copy=False)
        np.einsum("kjj->kj", pairs)[:] = 0
        partner[rows] = best = pairs.argmax(axis=2)
        interaction[rows] = np.take_along_axis(pairs, best[..., None], axis=2)[..., 0]
    return partner, interaction

"""How often refits on most of the units flag each unit. This is not in the papers."""

import numpy as np

from ivcore._cutoffs.cutoff import flagging_cutoff
from ivcore._cutoffs.detection import exceeds
from ivcore._intervals.data import IntervalData
from ivcore._models.exact_fit import RawSubset
from ivcore._models.search.refits import DRAWN_SHARE, Refitting, refit_models
from ivcore._models.shrinkage import Cloud
from ivcore._support.arrays import Floats, Mask
from ivcore._support.errors import DataError


def shrunk_flagged_share(
    data: IntervalData, core: Mask, distance2: Floats, shrinkage: float | str, how: Refitting
) -> Floats:
    """(n,) for a fit with shrinkage, whose `distance2` are where each refit starts."""
    n = int(core.sum())
    cloud = Cloud.of(data.take(core), shrinkage, int(how.subset * n))
    drawn, others, counts = round(DRAWN_SHARE * n), data.take(~core), np.zeros(data.n_units)
    start, distance2 = distance2[core], np.empty(data.n_units)
    for _ in range(how.refits):
        rows = np.sort(how.rng.choice(n, drawn, replace=False))
        part = cloud.part(rows)
        raw = part.concentrated(start[rows], int(how.subset * drawn), steps=1)
        support = part.reweighted(raw, how.reweight, how.level)
        moments, kept = part.moments(support), np.zeros(data.n_units, dtype=bool)
        kept[np.flatnonzero(core)[rows[support]]] = True
        distance2[core] = own = cloud.distance2(moments)
        if others.n_units:
            distance2[~core] = cloud.estimate(moments, data).distance2(others)
        sizes = {"n_variables": cloud.degrees_of_freedom(moments), "n_kept": int(support.sum())}
        counts += exceeds(
            flagging_cutoff(how.rule, how.mild, own[rows], verdict="mild", **sizes), distance2, kept
        )
    return counts / how.refits


def flagged_share(data: IntervalData, raw: RawSubset, refitting: Refitting) -> Floats | None:
    """(n,) for the fitted `data`; None if there is nothing to refit, as when no variable varies."""
    core: Mask = np.zeros(data.n_units, dtype=bool)
    core[data._learnt] = raw.core
    apart = data._learnt & ~core
    counts, done = np.zeros(data.n_units), 0
    in_fit = np.zeros(data.n_units, dtype=bool)
    for refit in refit_models(data.take(core, raw.free), refitting) if raw.free else ():
        in_fit[core] = refit.support
        try:
            distance2 = raw.estimate(data, in_fit).distance2(data)
        except DataError:  # this refit's units happen to be flat
            continue
        counts += apart | exceeds(refit.cutoff, distance2, in_fit)
        done += 1
    return counts / done if done else None

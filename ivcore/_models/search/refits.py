"""Refits on random parts of the units, which show how much a verdict owes to the sample at hand.

A refit's best subset is close to one of the best for all units, so the refits share one search's
starts, and then take their steps side by side.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ivcore._cutoffs.detection import Cutoff, flagging_cutoff, reweighting_cutoff
from ivcore._cutoffs.farness import Farness
from ivcore._intervals.data import IntervalData
from ivcore._models.interface import FitSettings
from ivcore._models.search import subsets
from ivcore._models.search.concentration import RIDGE, Moments, Pool, smallest
from ivcore._support.arrays import Floats, Mask, chunks

DRAWN_SHARE = 0.9
_WARM_STARTS = 25
_EXCHANGED = 3
_WARM_STARTS_OF_MANY_UNITS = 3  # there, a tenth fewer units hardly changes which subset is best
_BATCH_VALUES = 1 << 20  # 8 MB for each table of distances
_FLAT = 10 * RIDGE  # a variance this small, relative to the second moments, is all ridge
_OFF_PLANE = 1e6  # a d² that only the ridge can give
_CLEAR_SPREAD = 1e-6  # relative, between the quartiles of distances


class Refit(NamedTuple):
    support: Mask
    """(n,) the units that it kept after reweighting."""
    cutoff: Cutoff
    """At the mild level, fitted to the final distances of the units that it drew."""


def refit_models(
    data: IntervalData, how: FitSettings, refits: int, rule: str, mild: float
) -> Iterator[Refit]:
    """Fit to a random 90% of the units, `refits` times over. Memory does not grow with `refits`.

    `data` must be complete and not singular. Where 90% would leave a raw subset of fewer than p + 2
    units, more are drawn. A support that lies on a hyperplane gains the nearest units off it.
    """
    n, p, rng = data.n_units, data.n_variables, np.random.default_rng(how.random_state)
    drawn = min(n, max(round(DRAWN_SHARE * n), math.ceil((p + 2) / how.subset)))
    size = min(drawn, max(p + 2, math.floor(how.subset * drawn + 1e-9)))
    pool, sample = subsets.pool_and_sample(data, max(size, n * size // drawn), rng)
    starts = subsets.finalists(pool, sample, rng)
    if n > subsets.FEW_UNITS:
        starts = subsets.converged(pool.step, pool.step(starts)).best(_WARM_STARTS_OF_MANY_UNITS)
    else:
        starts = starts.best(_WARM_STARTS)

    for batch in chunks(refits, len(starts) * max(n, p * p), values=_BATCH_VALUES):
        present = smallest(rng.random((batch.stop - batch.start, n)), drawn)
        supports = _raw_subsets(pool, starts, present, size)
        if how.reweight != "none":
            supports = _reweighted(_spanning(pool, supports, present), present, how, p, size)
        distance2 = _spanning(pool, supports, present)[present].reshape(-1, drawn)
        known, kept = _joint_cutoffs(rule, mild, distance2), supports.sum(axis=1).tolist()
        for i, (support, row) in enumerate(zip(supports, distance2, strict=True)):
            if i in known:
                yield Refit(support, Cutoff(rule, mild, known[i], known[i]))
            else:
                yield Refit(support, flagging_cutoff(rule, mild, row, n_variables=p, n_kept=kept[i]))


def _raw_subsets(pool: Pool, starts: Moments, present: Mask, size: int) -> Mask:
    """For each row of the (k, n) mask `present`, the best subset of `size` among those units."""
    k, n = present.shape
    if n > subsets.FEW_UNITS:
        supports = np.zeros_like(present)
        for support, rows in zip(supports, present, strict=True):
            support[rows] = subsets.best_subset(pool.part(rows, size), starts)
        return supports
    shared = pool.part(slice(None), size)
    shared.absent = ~present
    group, start = np.divmod(np.arange(k * len(starts)), len(starts))
    return shared.nearest(subsets.polished(shared, replace(starts[start], group=group), _EXCHANGED))


def _spanning(pool: Pool, supports: Mask, present: Mask) -> Floats:
    """(k, n) squared distances from the supports, after growing in place any that is singular."""
    empty = ~supports.any(axis=1)
    supports[empty] = present[empty]
    moments = pool.moments(supports)
    distance2 = pool.distance2(moments)
    for _ in range(len(pool.weights)):  # each new unit adds a dimension
        off_plane = (distance2 > _OFF_PLANE) & ~supports
        rows = np.flatnonzero(_is_flat(moments, pool.weights) & off_plane.any(axis=1))
        if not rows.size:
            break
        supports[rows, np.where(off_plane[rows], distance2[rows], np.inf).argmin(axis=1)] = True
        moments = pool.moments(supports)
        distance2 = pool.distance2(moments)
    return distance2


def _is_flat(moments: Moments, weights: Floats) -> Mask:
    variance = np.einsum("kjj->kj", moments.covariance)
    scale = np.sqrt(variance + moments.mean_a**2 + weights.diagonal() * moments.mean_r**2 + RIDGE)
    flat: Mask = np.linalg.eigvalsh(moments.covariance / scale[:, None] / scale[:, :, None])[:, 0] < _FLAT
    return flat


def _reweighted(distance2: Floats, present: Mask, how: FitSettings, p: int, size: int) -> Mask:
    """(k, n) the units that each refit keeps, by their distances from its raw subset of `size`."""
    rule, level, drawn = how.reweight, how.level, distance2[present].reshape(len(present), -1)
    known = _joint_cutoffs(rule, level, drawn)
    limits = [
        known[i] if i in known else reweighting_cutoff(rule, level, row, n_variables=p, subset_size=size)
        for i, row in enumerate(drawn)
    ]
    return present & (distance2 <= np.array(limits)[:, None])


def _joint_cutoffs(rule: str, level: float, distance2: Floats) -> dict[int, float]:
    """By row, the cutoffs that are cheaper to fit together. Rows that may need a fallback are left out."""
    if rule != "farness":
        return {}
    q1, q3 = np.quantile(distance2, [0.3, 0.7], axis=1)  # inside the quartiles, however those are defined
    rows = np.flatnonzero((q3 - q1 > _CLEAR_SPREAD * q3) & np.isfinite(distance2).all(axis=1))
    fits = Farness._fit_rows(distance2[rows]) if rows.size else []
    return {row: fit.cutoff(level) for row, fit in zip(rows.tolist(), fits, strict=True)}

"""The search for the subset whose covariance has the smallest determinant.

As in FastMCD, many random starts get a few concentration steps on a sample, and ever fewer of the
best get more steps on ever more units. The last few are then improved by swapping single units.
"""

import math
from collections.abc import Callable

import numpy as np

from ivcore._arrays import Floats, Ints, Mask, chunks
from ivcore.concentration import ChunkedPool, Moments, Pool, TabulatedPool, smallest
from ivcore.data import IntervalData

_STARTS = 500
_SEMIFINALISTS = 50
_FINALISTS = 10
_EXCHANGED = 15
_EXCHANGE_UNITS = 5_000  # among more units than this, one swap is too small a change to be worth its time
_PARTS = 5  # the starts are spread over this many samples, lest one unlucky sample decide
_PART_UNITS = 300
_PART_UNITS_PER_VARIABLE = 5
_SAMPLE_UNITS = 20_000  # up to here the finalists all run on all units
_TABLE_VALUES = 1 << 22  # 32 MB
_MAX_STEPS = 200
_LEAST_GAIN = 1e-10  # in ln det, so relative; a step that gains less has converged
_FARTHEST = 1e100  # standardised values are cut here, so that their products stay finite


def minimum_determinant_subset(data: IntervalData, size: int, rng: np.random.Generator) -> Mask:
    """(n,) mask of the best subset of `size` units that the search finds."""
    n, p = data.n_units, data.n_variables
    if size == n:
        return np.ones(n, dtype=bool)
    shuffled = rng.permutation(n)
    a, r = _standardised(data, shuffled[:_SAMPLE_UNITS])
    weights = data.latent.range_weights

    def pool_of(rows: Ints | slice) -> Pool:
        pool_a, pool_r = a[rows], r[rows]
        count = len(pool_a)
        fits_table = count * TabulatedPool.values_per_unit(p) <= _TABLE_VALUES
        kind = TabulatedPool if fits_table and count <= _SAMPLE_UNITS else ChunkedPool
        return kind(pool_a, pool_r, weights, count * size // n)

    everyone = pool_of(slice(None))
    part_units = max(_PART_UNITS, _PART_UNITS_PER_VARIABLE * p)
    if n <= 2 * part_units:
        candidates = _best(_random_starts(everyone, _STARTS, rng), _SEMIFINALISTS)
    else:
        sample = shuffled[: _PARTS * part_units]
        parts = [pool_of(rows) for rows in np.array_split(sample, len(sample) // part_units)]
        starts, kept = math.ceil(_STARTS / len(parts)), math.ceil(_SEMIFINALISTS / len(parts))
        candidates = Moments.joined([_best(_random_starts(part, starts, rng), kept) for part in parts])
        if n > len(sample):
            merged = pool_of(sample)
            candidates = _best(merged.step(merged.step(candidates)), _FINALISTS)
    if n > _SAMPLE_UNITS:
        candidates = _best(_converged(pool_of(shuffled[:_SAMPLE_UNITS]).step, candidates), 1)
    candidates = _converged(everyone.step, candidates)
    if n <= _EXCHANGE_UNITS:
        candidates = _converged(everyone.exchange, _best(candidates, _EXCHANGED))
    subset: Mask = everyone.nearest(_best(candidates, 1))[0]
    return subset


def _standardised(data: IntervalData, sample: Ints) -> tuple[Floats, Floats]:
    """The columns a and r of `concentration`, centred and scaled by medians of the sampled units.

    Pools take moments about zero, which is accurate only if the bulk of the units is near it.
    """
    center, range_ = data.center[sample], data.range[sample]
    typical_center, typical_range = np.median(center, axis=0), np.median(range_, axis=0)
    offsets = np.abs(center - typical_center) + np.abs(range_ - typical_range)
    scale = np.array([np.median(column[column > 0]) if column.any() else 1.0 for column in offsets.T])

    a, r = np.empty(data.center.shape), np.empty(data.center.shape)
    for rows in chunks(data.n_units, data.n_variables):
        np.clip((data.range[rows] - typical_range) / scale, -_FARTHEST, _FARTHEST, out=r[rows])
        np.clip((data.center[rows] - typical_center) / scale, -_FARTHEST, _FARTHEST, out=a[rows])
        a[rows] += r[rows] * (data.latent.mean / 2)
    return a, r


def _random_starts(pool: Pool, count: int, rng: np.random.Generator) -> Moments:
    """Draw sets of p + 1 units, grow each to full size, and give it two steps."""
    n, p = pool.a.shape
    moments = pool.moments(smallest(rng.random((count, n)), p + 1))
    for _ in range(3):
        moments = pool.step(moments)
    return moments


def _converged(step: Callable[[Moments], Moments], moments: Moments) -> Moments:
    """Step each candidate for as long as its determinant falls."""
    moments = step(moments)  # it may come from another pool, where its determinant meant something else
    current = moments.log_determinants()
    finished = []
    for _ in range(_MAX_STEPS):
        moments = step(moments)
        previous, current = current, moments.log_determinants()
        falling = current < previous - _LEAST_GAIN
        finished.append(moments[~falling])
        moments, current = moments[falling], current[falling]
        if not falling.any():
            break
    return Moments.joined([*finished, moments])


def _best(moments: Moments, count: int) -> Moments:
    """The candidates with the lowest determinants, counting those that have met only once."""
    log_determinants = moments.log_determinants()
    order = np.argsort(log_determinants, kind="stable")
    distinct = np.diff(log_determinants[order], prepend=-np.inf) > _LEAST_GAIN
    distinct[0] = True
    return moments[order[distinct][:count]]

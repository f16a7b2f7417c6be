"""The search for the subset whose covariance has the smallest determinant.

As in FastMCD, many starts get a few concentration steps on a sample, and ever fewer of the best get
more steps on ever more units. The last few are then improved by swapping single units.

Among more than `FEW_UNITS`, late steps measure only the units near the subset's edge, and a pass over all
units confirms the result. That, the robust starts, the batching and the swaps are ours, not the papers'.
"""

import math
from collections.abc import Callable

import numpy as np

from ivcore._intervals.data import IntervalData
from ivcore._models.search.concentration import Pool, smallest
from ivcore._models.search.moments import LEAST_GAIN, Moments, standardised
from ivcore._models.search.starts import random_starts, robust_starts
from ivcore._support.arrays import Ints, Mask

_STARTS = 500
_FEWEST_STARTS = 50
_RANDOM_VARIABLES = 20  # beyond this, random starts are rarely clean and ever dearer, so fewer are drawn
_SURVIVING = (0.3, 0.1)  # the share of the starts left after each of their first steps
_FINALISTS = 10
# With up to 1,500 units the best 15 subsets get swaps, and with up to 5,000 the best 2. Among more units,
# swapping one hardly changes the determinant.
_EXCHANGED = {1_500: 15, 5_000: 2}
_PARTS = 5  # the starts are spread over this many samples, lest one unlucky sample decide
_PART_UNITS = 300
_PART_UNITS_PER_VARIABLE = 5
_SAMPLE_UNITS = 20_000  # up to here the finalists all run on all units
_EDGE_WIDTH = 3  # times √n: about how far a unit's rank moves between estimates from two samples
_MAX_STEPS = 200

FEW_UNITS = 2 * _PART_UNITS  # up to here, every step runs on all units


def minimum_determinant_subset(data: IntervalData, size: int, rng: np.random.Generator) -> Mask:
    """(n,) mask of the best subset of `size` units that the search finds."""
    if size == data.n_units:
        return np.ones(size, dtype=bool)
    _keep_freed_memory()
    pool, sample = pool_and_sample(data, size, rng)
    return best_subset(pool, finalists(pool, sample, rng))


def _keep_freed_memory() -> None:
    """Allocate and free 8 MB, without touching it.

    glibc returns free memory to the system once it exceeds twice the largest block freed so far. In a process
    that has had no large array, every step would fault its pages in again: a third of a small fit's time.
    """
    np.empty(1 << 20)


def pool_and_sample(data: IntervalData, size: int, rng: np.random.Generator) -> tuple[Pool, Ints]:
    """All units, and the rows of a sample of them in random order."""
    sample = rng.choice(data.n_units, min(data.n_units, _SAMPLE_UNITS), replace=False)
    return Pool.of(*standardised(data, sample), data.latent.range_weights, size), sample


def finalists(pool: Pool, sample: Ints, rng: np.random.Generator) -> Moments:
    """The candidates that deserve steps on all units: the more units, the fewer."""
    n, p = pool.a.shape
    starts = max(_FEWEST_STARTS, int(_STARTS * min(1, _RANDOM_VARIABLES / p) ** 2))
    part_units = max(_PART_UNITS, _PART_UNITS_PER_VARIABLE * p)
    if n <= 2 * part_units:
        return Moments.joined([_survivors(pool, starts, rng), pool.step(robust_starts(pool))])

    rows = sample[: _PARTS * part_units]
    parts = np.array_split(rows, len(rows) // part_units)
    merged = pool if len(rows) == n else pool.part(rows)
    survivors = [_survivors(pool.part(part), math.ceil(starts / len(parts)), rng) for part in parts]
    candidates = merged.step(merged.step(Moments.joined([*survivors, robust_starts(merged)])))
    if merged is pool:
        return candidates
    candidates = candidates.best(_FINALISTS)
    if n <= _SAMPLE_UNITS:
        return candidates
    sampled = pool.part(sample)
    return sampled.moments(best_subset(sampled, candidates)[None])


def best_subset(pool: Pool, candidates: Moments) -> Mask:
    """Improve the candidates until none gains, and give the (n,) mask of the best."""
    n = len(pool.a)
    exchanged = next((count for units, count in _EXCHANGED.items() if n <= units), 0)
    if n <= FEW_UNITS:
        return pool.nearest(polished(pool, candidates, exchanged)).ravel()

    if len(candidates) > 1:
        candidates = pool.step(candidates).best(len(candidates))  # so that their edges are alike
    ranking, reached = pool.ranking(candidates), math.inf
    for _ in range(_MAX_STEPS):
        edge, near, subset = pool.edge(ranking, int(_EDGE_WIDTH * math.sqrt(n)))
        best = polished(edge, candidates, exchanged)
        subset[near] = edge.nearest(best)[0]
        ranking = pool.ranking(best)
        nearest = smallest(ranking, pool.size).ravel()
        if np.array_equal(nearest, subset) or best.log_determinant[0] > reached - LEAST_GAIN:
            break
        candidates, reached = best, best.log_determinant[0]  # a unit far from the edge has changed side
    return nearest


def polished(pool: Pool, candidates: Moments, exchanged: int) -> Moments:
    """Each group's best subset, after steps for all candidates and swaps for the best `exchanged`."""
    candidates = converged(pool.step, pool.step(candidates))
    if exchanged:
        candidates = converged(pool.exchange, candidates.best(exchanged))
    return candidates.best(1)


def converged(step: Callable[[Moments], Moments], moments: Moments) -> Moments:
    """Step each subset of a pool for as long as its determinant falls."""
    finished = []
    for _ in range(_MAX_STEPS):
        previous = moments.best(len(moments))  # those that have met would take the same steps
        moments = step(previous)
        falling = moments.log_determinant < previous.log_determinant - LEAST_GAIN
        finished.append(moments[~falling])
        moments = moments[falling]
        if not falling.any():
            break
    return Moments.joined([*finished, moments])


def _survivors(pool: Pool, starts: int, rng: np.random.Generator) -> Moments:
    """Grow random starts to full size, then drop the worse ones after each step."""
    moments = pool.step(random_starts(pool, starts, rng))
    for share in _SURVIVING:
        moments = pool.step(moments).best(math.ceil(share * starts))
    return moments

"""The search for the subset whose covariance has the smallest determinant.

As in FastMCD, many starts get a few concentration steps on a sample, and ever fewer of the best get
more steps on ever more units. The last few are then improved by swapping single units.

Among more than `FEW_UNITS`, late steps measure only the units near the subset's edge, and a pass over all
units confirms the result. That, the robust starts, the batching and the swaps are ours, not the papers'.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from ivcore._intervals.data import IntervalData
from ivcore._models.search.concentration import LEAST_GAIN, Moments, Pool, smallest
from ivcore._support.arrays import EPSILON, Floats, Ints, Mask, chunks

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
_FARTHEST = 1e6  # in typical deviations; rotating anything farther would swamp the other coordinates
_HALF_STEPS = 2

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
    """All units, and the rows of a sample of them in random order.

    The columns are centred and scaled by medians of that sample. Moments are taken about zero, which is
    accurate only if the bulk of the units is near it.
    """
    sample = rng.choice(data.n_units, min(data.n_units, _SAMPLE_UNITS), replace=False)
    center, range_ = data.center[sample], data.range[sample]
    typical_center, typical_range = medians(center), medians(range_)
    scale = _typical_sizes(np.abs(center - typical_center) + np.abs(range_ - typical_range))
    a, r = np.empty(data.center.shape), np.empty(data.center.shape)
    for rows in chunks(data.n_units, data.n_variables):
        a[rows], r[rows] = data._deviations(typical_center, typical_range, scale, rows)
        a[rows] += r[rows] * (data.latent.mean / 2)
    return Pool.of(a, r, data.latent.range_weights, size), sample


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


def random_starts(pool: Pool, count: int, rng: np.random.Generator) -> Moments:
    """Sets of p + 1 units, the fewest that span the variables and so the likeliest to be clean."""
    n, p = pool.a.shape
    subsets, rows = np.zeros((count, n), dtype=bool), np.arange(count)
    tops = np.arange(max(n - p - 1, 0), n)
    for top, drawn in zip(tops, rng.integers(0, tops[:, None] + 1, (len(tops), count)), strict=True):
        subsets[rows, np.where(subsets[rows, drawn], top, drawn)] = True  # Floyd's sampling
    return pool.moments(subsets)


def robust_starts(pool: Pool) -> Moments:
    """The central half of the units by several robust measures, in the manner of DetMCD.

    With 20 variables and 20% outliers, under 1% of random starts are clean; these do not depend on p.
    They stay at half the units for their first steps, where there is more room to leave outliers out.
    """
    n, p = pool.a.shape
    half = min(max((n + 1) // 2, p + 1), pool.size)
    x = np.hstack([pool.a, pool.r])
    x -= medians(x)
    x = np.clip(x / _typical_sizes(np.abs(x)), -_FARTHEST, _FARTHEST)
    moments = pool.moments(smallest(np.array(list(outlyingness(x))), half))
    for _ in range(_HALF_STEPS):
        moments = pool.moments(smallest(pool.ranking(moments), half))
    # The units that share a variable's median interval are a flat subset, if there are enough of them.
    tied = ((pool.a == 0) & ((pool.r == 0) | (pool.weights.diagonal() == 0))).T
    tied = tied[2 * tied.sum(axis=1) > n]
    return Moments.joined([moments, pool.moments(tied)]) if len(tied) else moments


def outlyingness(x: Floats) -> Iterator[Floats]:
    """Rankings of the rows of standardised `x`.

    Each bounded version of the data gives axes; the spread along each axis is then measured robustly.
    """
    norm2 = np.einsum("ij,ij->i", x, x)
    yield norm2
    inner = x[norm2 <= medians(norm2[:, None])]
    for bounded in (np.tanh(x), x / np.sqrt(norm2 + EPSILON)[:, None], inner):
        centred = bounded - bounded.mean(axis=0)
        projected = x @ np.linalg.eigh(centred.T @ centred).eigenvectors
        projected -= medians(projected)
        # Along an axis in which the data do not vary, there is only rounding to measure.
        projected /= np.maximum(medians(np.abs(projected)), 1 / _FARTHEST)
        yield np.einsum("ij,ij->i", projected, projected)


def medians(table: Floats) -> Floats:
    """The lower median of each column. It is one of the values, so those tied with it centre to zero."""
    middle = (len(table) - 1) // 2
    columns = table.T.copy()  # selection is several times faster along contiguous values
    columns.partition(middle, axis=1)
    return columns[:, middle]


def _typical_sizes(sizes: Floats) -> Floats:
    """Each column's lower median among its positive values; 1 if it has none."""
    ordered = sizes.T.copy()
    ordered.sort(axis=1)
    middle = (np.count_nonzero(ordered == 0, axis=1) + len(sizes) - 1) // 2
    typical = ordered[np.arange(len(ordered)), middle]
    return np.where(typical > 0, typical, 1.0)

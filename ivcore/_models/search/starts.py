"""Where the search begins: at random sets of units, and at robust ones that need no luck."""

from collections.abc import Iterator

import numpy as np

from ivcore._models.search.concentration import Pool, smallest
from ivcore._models.search.moments import Moments, medians, typical_sizes
from ivcore._support.arrays import EPSILON, Floats, Mask

_FARTHEST = 1e6  # in typical deviations; rotating anything farther would swamp the other coordinates
_HALF_STEPS = 2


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
    x = np.clip(x / typical_sizes(np.abs(x)), -_FARTHEST, _FARTHEST)
    moments = pool.moments(smallest(np.array(list(outlyingness(x))), half))
    for _ in range(_HALF_STEPS):
        moments = pool.moments(smallest(pool.ranking(moments), half))
    tied = _tied_at_median(pool)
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


def _tied_at_median(pool: Pool) -> Mask:
    """For each variable in which most units share one interval, those units: a flat subset, if enough."""
    tied = ((pool.a == 0) & ((pool.r == 0) | (pool.weights.diagonal() == 0))).T
    mostly: Mask = tied[2 * tied.sum(axis=1) > len(pool.a)]
    return mostly

"""Squared distances between pairs of units."""

import numpy as np

from ivcore._intervals.data import IntervalData
from ivcore._intervals.latent import Latent
from ivcore._models.metric import Metric, quadratic
from ivcore._support.arrays import Floats, chunks, standard_scores
from ivcore._support.errors import DataError

MAX_PAIRS = 250_000_000
"""The default limit on the size of a result: 2 GB, or about 15,800 units against themselves."""

_CANCELLATION = 1e-3  # a distance this far below the two squared lengths has lost three digits
_BLOCK_VALUES = 1 << 18


def mallows_distance2(
    data: IntervalData, other: IntervalData | None = None, *, max_pairs: int = MAX_PAIRS
) -> Floats:
    """(n, n') squared Mallows distances, ∫₀¹ |x(t) − y(t)|² dt for quantile functions x and y.

    Variables count in their own units of measure, so scale them first if those differ.

    Args:
        data: The rows' units. Its latent moments are used on both sides.
        other: The columns' units, with the same variables. None for `data` itself.
        max_pairs: A larger result is refused with `DataError`, before any memory is taken.

    Returns:
        NaN where either unit has a missing cell, on the diagonal too. Equal units are exactly 0 apart.

    Examples:
        >>> from ivcore import IntervalData, mallows_distance2
        >>> mallows_distance2(IntervalData.from_bounds([[0], [3]], [[1], [4]])).round(6).tolist()
        [[0.0, 9.0], [9.0, 0.0]]
    """
    _check(data, other, max_pairs)
    return _pairs(np.eye(data.n_variables), 1.0, data.latent, data, other)


def mahalanobis_distance2(
    estimate: Metric, data: IntervalData, other: IntervalData | None = None, *, max_pairs: int = MAX_PAIRS
) -> Floats:
    """(n, n') squared Interval-Mahalanobis distances, under the covariance and latent moments of `estimate`.

    Variables that the estimate left out do not count. The rest is as in `mallows_distance2`.

    Examples:
        >>> from ivcore import Estimate, example_data, mahalanobis_distance2
        >>> data = example_data()
        >>> mahalanobis_distance2(Estimate.of(data), data).shape
        (60, 60)
    """
    _check(data, other, max_pairs)
    omega, data = estimate._standard_precision, estimate._matched(data)
    other = None if other is None else estimate._matched(other)
    return _pairs(omega, estimate.scale, estimate.latent, data, other)


def _pairs(
    omega: Floats, scale: Floats | float, latent: Latent, data: IntervalData, other: IntervalData | None
) -> Floats:
    """|x|² + |y|² − 2x'My by matrix products; the pairs in which that cancels are redone from differences.

    Here x = (a, r)/scale with a = c + ψ∘r/2, and M has the blocks Ω and V∘Ω.
    """

    def coordinates(bounds: Floats, origin: Floats) -> Floats:
        """(k, 2p) x, from (k, 2, p) bounds, whose differences, unlike centres, lose nothing to an offset."""
        lower, upper = standard_scores(bounds, origin, scale).swapaxes(0, 1)
        r = upper - lower
        return np.hstack([(lower + upper + latent.mean * r) / 2, r])

    zero = np.zeros_like(omega)
    form = np.block([[omega, zero], [zero, latent.range_weights * omega]])
    left = np.stack([data.lower, data.upper], axis=1)
    right = left if other is None else np.stack([other.lower, other.upper], axis=1)
    left_missing, right_missing = (np.isnan(side).any(axis=(1, 2)) for side in (left, right))
    if left_missing.all() or right_missing.all():
        return np.full((len(left), len(right)), np.nan)

    origin = np.median(left[~left_missing], axis=0)
    x, y = coordinates(left, origin), coordinates(right, origin)
    x2, y2 = quadratic(x, form), quadratic(y, form)
    x = -2 * x @ form
    result = np.empty((len(x), len(y)))
    for rows in chunks(len(x), len(y), values=_BLOCK_VALUES):
        first = rows.start if other is None else 0
        lengths = x2[rows, None] + y2[first:]
        block = x[rows] @ y[first:].T
        block += lengths
        i, j = np.nonzero(block <= _CANCELLATION * np.abs(lengths))  # never true of NaN
        for some in chunks(len(i), x.shape[1]):
            differences = coordinates(left[rows.start + i[some]], right[first + j[some]])
            block[i[some], j[some]] = np.maximum(quadratic(differences, form), 0)
        result[rows, first:] = block
        if other is None:  # mirrored, so that it is symmetric to the last bit
            result[first:, rows] = block.T
            square = result[rows, rows]
            np.minimum(square, square.T.copy(), out=square)
    result[left_missing] = np.nan
    result[:, right_missing] = np.nan
    return result


def _check(data: IntervalData, other: IntervalData | None, max_pairs: int) -> None:
    other = data if other is None else other
    if other.variables != data.variables:
        raise DataError(f"both sides need the same variables, got {data.variables} and {other.variables}")
    if (pairs := data.n_units * other.n_units) > max_pairs:
        raise DataError(
            f"{data.n_units:,} by {other.n_units:,} distances would take {8 * pairs / 1e9:.3g} GB, and the "
            f"limit is {max_pairs:,} pairs; compare fewer units at a time, or raise max_pairs"
        )

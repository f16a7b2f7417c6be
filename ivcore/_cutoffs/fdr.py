"""A cutoff that leaves most clean data sets without any flag. It is ours, not the papers'.

The test steps up like Benjamini and Hochberg's. Each candidate is compared with the units nearer than
itself only, so outliers cannot hide each other by widening the law that they are tested against.
"""

import numpy as np

from ivcore._support.arrays import Floats, Ints, chunks, special

# The fourth root of a gamma variable is close to normal. The cube root is too, but it gave more false
# alarms: a d² that mixes centres and ranges has a heavier tail than the gamma law fitted to its bulk.
_ROOT = 4
# With many outliers the plain step-up flags about one regular unit in a hundred. So past this share of
# the units it only picks the regular ones, and the bar for a flag drops no further.
_LARGEST_STEP = 0.03


def fdr_cutoff(ordered: Floats, level: float, *, floor: float) -> float:
    """The cutoff for finite squared distances in rising order.

    It is the bar itself and not the nearest flagged distance, so that it also suits units scored later.
    No distance up to `floor` is flagged, and fewer than half are.
    """
    n = len(ordered)
    if n < 3:  # a single other unit has no spread
        return np.inf
    limits = _Limits(ordered, floor)
    cutoff = float(max(limits.at(np.array([n - 1]), np.array([level / n]))[0], ordered[-2]))

    sizes = np.arange(n // 2 + 1, n)
    # Student's quantiles are slow. The normal's are smaller, so they rule out most candidates beforehand.
    sizes = sizes[ordered[sizes] > limits.at(sizes, level * (n - sizes) / n, exact=False)]
    for piece in chunks(len(sizes), values=1024):
        k = sizes[piece]
        if ordered[k[0] - 1] >= cutoff:  # no larger regular set can lower it
            break
        k = k[ordered[k] > limits.at(k, level * (n - k) / n)]
        bars = limits.at(k, level * np.minimum(n - k, max(1, _LARGEST_STEP * n)) / n)
        cutoff = float(np.maximum(bars, ordered[k - 1]).min(initial=cutoff))
    return cutoff


class _Limits:
    """How far another unit may be, if the k nearest are the regular ones."""

    def __init__(self, ordered: Floats, floor: float) -> None:
        roots = ordered ** (1 / _ROOT)
        self._origin = roots[len(roots) // 2]  # sums about the median do not cancel
        roots -= self._origin
        self._sums, self._squares = roots.cumsum(), (roots * roots).cumsum()
        self._floor = floor

    def at(self, k: Ints, tail: Floats, *, exact: bool = True) -> Floats:
        """For each k, the distance that a regular unit exceeds with probability `tail`."""
        mean = self._sums[k - 1] / k
        variance = np.maximum(self._squares[k - 1] - k * mean * mean, 0) / (k - 1)
        # A prediction limit: Student's law and the 1/k allow for the error in the mean and the variance.
        quantile = special.stdtrit(k - 1, tail) if exact else special.ndtri(tail)
        quantile = np.minimum(np.abs(quantile), 1e100)  # no 0 · ∞
        with np.errstate(over="ignore"):
            limit = (self._origin + mean + quantile * np.sqrt(variance * (1 + 1 / k))) ** _ROOT
            # The k units shaped the estimate and the candidate did not, which to first order stretches
            # its distance by this factor (Sherman-Morrison).
            return np.asarray(np.maximum(limit * (1 + limit / k), self._floor))

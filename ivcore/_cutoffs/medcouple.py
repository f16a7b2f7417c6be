"""The medcouple, a robust measure of skewness (Brys, Hubert and Struyf), in linear memory."""

import math
from functools import cache

import numpy as np

from ivcore._support.arrays import EPSILON, Floats, Ints

_SATURATED = 80.0  # tanh(t/2) rounds to ±1 well before t reaches this


def medcouple(values: Floats) -> float:
    """The median of (a − b)/(a + b) over all pairs of finite values, one a above the median and one b below.

    The k² pairs of values that equal the median count as 0 (k of them), and as −1 and +1 in equal numbers.
    """
    ordered = np.sort(values)
    n = len(ordered)
    low, high = ordered[(n - 1) // 2], ordered[n // 2]
    deviations = ordered - (low + (high - low) / 2)
    above, below = deviations[deviations > 0], -deviations[deviations < 0][::-1]
    ties = n - len(above) - len(below)

    # (a − b)/(a + b) = tanh((ln a − ln b)/2), so the pairs are in the order of these differences.
    differences = _Differences(np.log(above), np.log(below))
    minus_ones = ties * len(below) + ties * (ties - 1) // 2
    negative = differences.count(0.0)

    def kernel(rank: int) -> float:
        rank -= minus_ones
        if rank < 0:
            return -1.0
        if rank >= negative:
            if rank < negative + ties:
                return 0.0
            rank -= ties
        return math.tanh(differences.select(rank) / 2) if rank < len(above) * len(below) else 1.0

    pairs = (len(above) + ties) * (len(below) + ties)
    return (kernel((pairs - 1) // 2) + kernel(pairs // 2)) / 2


class _Differences:
    """All x_i − y_j of two sorted arrays, without the table that would hold them."""

    def __init__(self, x: Floats, y: Floats) -> None:
        self._x, self._y = x, y
        self.count = cache(self._count)  # neighbouring ranks bisect along the same path

    def select(self, rank: int) -> float:
        """The difference with this rank, from 0. Bisects on its value until few are left to list."""
        low, high = -_SATURATED, _SATURATED
        if not self.count(low) <= rank < self.count(high):
            return low if rank < self.count(low) else high
        while self.count(high) - self.count(low) > max(len(self._x) + len(self._y), 4096):
            middle = (low + high) / 2
            if high - low <= 2 * EPSILON * max(1, abs(middle)):  # many pairs share the value
                return low
            low, high = (middle, high) if self.count(middle) <= rank else (low, middle)

        first = self._first_under(high)
        lengths = self._first_under(low) - first
        columns = np.arange(lengths.sum()) + np.repeat(first - (lengths.cumsum() - lengths), lengths)
        left = np.repeat(self._x, lengths) - self._y[columns]
        rank -= self.count(low)
        return float(np.partition(left, rank)[rank])

    def _count(self, limit: float) -> int:
        """How many differences are under `limit`."""
        return len(self._x) * len(self._y) - int(self._first_under(limit).sum())

    def _first_under(self, limit: float) -> Ints:
        """For each i, the first j with x_i − y_j < limit."""
        return np.searchsorted(self._y, self._x - limit, side="right")

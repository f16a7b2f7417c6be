"""Concentration steps for many subsets at once.

A unit is held as a = centre + ψ∘range/2 and r = range, in standardised columns. With V the latent
`range_weights`, a subset has Σ = S_aa + V∘S_rr, and a unit's d² = a'Ωa + r'(V∘Ω)r about its means.
Throughout, k counts subsets, n units and p variables.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np

from ivcore._arrays import Floats, Ints, Mask, chunks

# Keeps a flat subset invertible, so that the search can step away from it or report it. It is relative
# to each variable's second moment, and is never part of an estimate.
_RIDGE = 1e-12
_EDGE_UNITS = 5  # on each side of a subset's edge, tried in an exchange


@dataclass(frozen=True, eq=False)
class Moments:
    """Of k subsets: (k, p) means of a and of r, and (k, p, p) covariances."""

    mean_a: Floats
    mean_r: Floats
    covariance: Floats

    def __len__(self) -> int:
        return len(self.covariance)

    def __getitem__(self, which: Ints | Mask) -> Self:
        return type(self)(self.mean_a[which], self.mean_r[which], self.covariance[which])

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        return cls(
            np.concatenate([part.mean_a for part in parts]),
            np.concatenate([part.mean_r for part in parts]),
            np.concatenate([part.covariance for part in parts]),
        )

    def precisions(self) -> Floats:
        return np.asarray(np.linalg.inv(self.covariance), dtype=np.float64)

    def log_determinants(self) -> Floats:
        result: Floats = np.linalg.slogdet(self.covariance).logabsdet
        return result


class Pool(ABC):
    """Units from which subsets of `size` are chosen. `a` and `r` are (n, p), `weights` is V."""

    def __init__(self, a: Floats, r: Floats, weights: Floats, size: int) -> None:
        self.a, self.r, self.weights, self.size = a, r, weights, size

    def moments(self, subsets: Mask) -> Moments:
        """The moments of the subsets in the rows of a (k, n) mask, which all have the same size."""
        count = np.count_nonzero(subsets[0])
        mean_a, mean_r, covariance = (total / count for total in self._sums(subsets))
        diagonal = np.einsum("kjj->kj", covariance)
        diagonal += _RIDGE * (diagonal + _RIDGE)
        covariance -= _outer(mean_a)
        covariance -= self.weights * _outer(mean_r)
        return Moments(mean_a, mean_r, covariance)

    def nearest(self, moments: Moments) -> Mask:
        """(k, n) mask of the `size` units nearest to each subset."""
        return smallest(self._distances(moments, moments.precisions()), self.size)

    def step(self, moments: Moments) -> Moments:
        """One concentration step. From a subset of this pool it cannot raise the determinant."""
        return self.moments(self.nearest(moments))

    def exchange(self, moments: Moments) -> Moments:
        """A concentration step, then the best swap of one unit near the subset's edge, if any helps.

        Members pull the estimate towards themselves, so steps alone stall on subsets that a swap improves.
        """
        distances = self._distances(moments, moments.precisions())
        subsets = smallest(distances, self.size)
        moments = self.moments(subsets)
        edge = min(_EDGE_UNITS, self.size, len(self.a) - self.size)
        leaving = np.argpartition(np.where(subsets, -distances, np.inf), edge - 1, axis=1)[:, :edge]
        entering = np.argpartition(np.where(subsets, np.inf, distances), edge - 1, axis=1)[:, :edge]
        for i, (subset, current) in enumerate(zip(subsets, moments.log_determinants(), strict=True)):
            swapped = self._swapped_log_determinants(moments, i, leaving[i], entering[i])
            out, into = np.unravel_index(swapped.argmin(), swapped.shape)
            if swapped[out, into] < current:
                subset[leaving[i, out]], subset[entering[i, into]] = False, True
        return self.moments(subsets)

    def _swapped_log_determinants(self, moments: Moments, i: int, leaving: Ints, entering: Ints) -> Floats:
        """ln det Σ of subset i for each unit that may leave (rows) and each that may enter (columns)."""

        def change(table: Floats, mean: Floats) -> Floats:
            out, into = table[leaving, None] - mean, table[None, entering] - mean
            return (_outer(into) - _outer(out) - _outer(into - out) / self.size) / self.size

        covariance = moments.covariance[i] + change(self.a, moments.mean_a[i])
        covariance += self.weights * change(self.r, moments.mean_r[i])
        result: Floats = np.linalg.slogdet(covariance).logabsdet
        return result

    @abstractmethod
    def _sums(self, subsets: Mask) -> tuple[Floats, Floats, Floats]:
        """Each subset's sums of a, of r and of aa' + V∘rr'."""

    @abstractmethod
    def _distances(self, moments: Moments, precision: Floats) -> Floats:
        """(k, n) squared distances, up to a constant in each row."""


class TabulatedPool(Pool):
    """For many subsets of few units.

    Sums and distances are both linear in a, r and the upper triangle of aa' + V∘rr'. With those
    tabulated for each unit, either is one matrix product for all subsets together.
    """

    def __init__(self, a: Floats, r: Floats, weights: Floats, size: int) -> None:
        super().__init__(a, r, weights, size)
        p = len(weights)
        self._pairs = j, k = np.triu_indices(p)
        self._pair_of = np.empty((p, p), dtype=np.int64)
        self._pair_of[j, k] = self._pair_of[k, j] = np.arange(len(j))
        a, r = np.ascontiguousarray(a.T), np.ascontiguousarray(r.T)
        self._table = np.concatenate([a, r, a[j] * a[k] + weights[j, k, None] * r[j] * r[k]])

    @staticmethod
    def values_per_unit(p: int) -> int:
        return 2 * p + p * (p + 1) // 2

    def _sums(self, subsets: Mask) -> tuple[Floats, Floats, Floats]:
        p = len(self.weights)
        sums = subsets.astype(np.float64) @ self._table.T
        return sums[:, :p], sums[:, p : 2 * p], sums.take(2 * p + self._pair_of, axis=1)

    def _distances(self, moments: Moments, precision: Floats) -> Floats:
        j, k = self._pairs
        coefficients = [
            -2 * np.einsum("kij,kj->ki", precision, moments.mean_a),
            -2 * np.einsum("kij,kj->ki", precision * self.weights, moments.mean_r),
            precision[:, j, k] * np.where(j == k, 1, 2),
        ]
        distances: Floats = np.concatenate(coefficients, axis=1) @ self._table
        return distances


class ChunkedPool(Pool):
    """For few subsets of many units: needs no table, and takes the subsets one by one."""

    def _sums(self, subsets: Mask) -> tuple[Floats, Floats, Floats]:
        k, (n, p) = len(subsets), self.a.shape
        sum_a, sum_r, products = np.zeros((k, p)), np.zeros((k, p)), np.zeros((k, p, p))
        for rows in chunks(n, p):
            for i, members in enumerate(subsets[:, rows]):
                a, r = self.a[rows].compress(members, axis=0), self.r[rows].compress(members, axis=0)
                ones = np.ones(len(a))
                sum_a[i] += ones @ a
                sum_r[i] += ones @ r
                products[i] += a.T @ a + self.weights * (r.T @ r)
        return sum_a, sum_r, products

    def _distances(self, moments: Moments, precision: Floats) -> Floats:
        n, p = self.a.shape
        distances = np.zeros((len(moments), n))
        terms = ((self.a, moments.mean_a, precision), (self.r, moments.mean_r, precision * self.weights))
        for table, means, forms in terms:
            for rows in chunks(n, p):
                x = table[rows]
                for i, (mean, form) in enumerate(zip(means, forms, strict=True)):
                    distances[i, rows] += np.einsum("ij,ij->i", x @ form, x) - x @ (2 * form @ mean)
        return distances


def _outer(vectors: Floats) -> Floats:
    return vectors[..., :, None] * vectors[..., None, :]


def smallest(values: Floats, count: int) -> Mask:
    """Mask exactly `count` smallest values in each row; ties go to the first."""
    limit = np.partition(values, count - 1, axis=1)[:, count - 1, None]
    mask: Mask = values <= limit
    if np.count_nonzero(mask) > count * len(mask):
        tied = values == limit
        room = count - np.count_nonzero(values < limit, axis=1)
        mask &= ~tied | (np.cumsum(tied, axis=1) <= room[:, None])
    return mask

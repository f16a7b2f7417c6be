"""Concentration steps for many subsets at once.

A unit is held as a = centre + ψ∘range/2 and r = range, in standardised columns. With V the latent
`range_weights`, a subset has Σ = S_aa + V∘S_rr, and a unit's d² = a'Ωa + r'(V∘Ω)r about its means.
Throughout, k counts subsets, n units and p variables.
"""

from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np

from ivcore._models.metric import quadratic
from ivcore._support.arrays import Floats, Ints, Mask, chunks

LEAST_GAIN = 1e-10  # in ln det, so relative; subsets that differ by less count as the same

# Keeps a flat subset invertible, so that the search can step away from it or report it. It is relative
# to each variable's second moment, and is never part of an estimate.
RIDGE = 1e-12

_EDGE_UNITS = 5  # on each side of a subset's edge, tried in an exchange
_TABLE_VALUES = 1 << 21  # 16 MB
_TABLE_UNITS = 5_000  # more units than this serve too few subsets to repay a table

Sums = tuple[Floats, Floats, Floats]


@dataclass(frozen=True, eq=False)
class Moments:
    """Of k subsets: (k, p) means of a and of r, (k, p, p) covariances, and (k,) ln det of those.

    `group` numbers the searches that run side by side: subsets compete only within their group.
    """

    mean_a: Floats
    mean_r: Floats
    covariance: Floats
    log_determinant: Floats
    group: Ints

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def __len__(self) -> int:
        return len(self.covariance)

    def __getitem__(self, which: Ints | Mask | slice) -> Self:
        return type(self)(*(values[which] for values in vars(self).values()))

    def precisions(self) -> Floats:
        return np.asarray(np.linalg.inv(self.covariance), dtype=np.float64)

    def best(self, count: int) -> Self:
        """Each group's `count` lowest determinants, in order; subsets that have met count once."""
        order = np.lexsort((self.log_determinant, self.group))
        group, value = self.group[order], self.log_determinant[order]
        distinct = np.ones(len(order), dtype=bool)
        distinct[1:] = (value[1:] > value[:-1] + LEAST_GAIN) | (group[1:] != group[:-1])
        order, group = order[distinct], group[distinct]
        return self[order[np.arange(len(order)) - np.searchsorted(group, group) < count]]


class Pool:
    """Units from which subsets of `size` are chosen. `a` and `r` are (n, p), `weights` is V.

    It takes the subsets one by one, which suits few subsets of many units.

    Attributes:
        core_size, core_sums: Of the units outside the pool that count as members of its every subset.
        absent: A (groups, n) mask of the units that each group of subsets must do without, if any.
    """

    def __init__(self, a: Floats, r: Floats, weights: Floats, size: int) -> None:
        self.a, self.r, self.weights, self.size = a, r, weights, size
        self.core_size = 0
        self.core_sums: Sums | tuple[()] = ()
        self.absent: Mask | None = None

    @staticmethod
    def of(a: Floats, r: Floats, weights: Floats, size: int) -> "Pool":
        """The kind of pool that is faster for this many units."""
        n, p = a.shape
        small = n <= _TABLE_UNITS and n * p * (p + 5) // 2 <= _TABLE_VALUES
        return (TabulatedPool if small else Pool)(a, r, weights, size)

    def part(self, rows: Ints | Mask | slice, size: int | None = None) -> "Pool":
        """A pool of some of the units. By default its subsets take the same share of them."""
        a, r = self.a[rows], self.r[rows]
        return Pool.of(a, r, self.weights, len(a) * self.size // len(self.a) if size is None else size)

    def moments(self, subsets: Mask, group: Ints | None = None) -> Moments:
        """The moments of the subsets in the rows of a (k, n) mask."""
        count, sums = subsets.sum(axis=1, dtype=np.int32) + self.core_size, self._sums(subsets)
        for total, more in zip(sums, self.core_sums, strict=False):
            total += more
        mean_a, mean_r, covariance = sums[0] / count[:, None], sums[1] / count[:, None], sums[2]
        covariance *= 1 / count[:, None, None]
        diagonal = np.einsum("kjj->kj", covariance)
        diagonal += RIDGE * (diagonal + RIDGE)
        correction = np.einsum("ki,kj->kij", mean_r, mean_r)
        correction *= self.weights
        covariance -= correction
        covariance -= np.einsum("ki,kj->kij", mean_a, mean_a, out=correction)
        group = np.zeros(len(count), np.int64) if group is None else group
        return Moments(mean_a, mean_r, covariance, _log_determinants(covariance), group)

    def distance2(self, moments: Moments) -> Floats:
        """(k, n) squared distances of all units, absent or not."""
        precision = moments.precisions()
        distances = self._distances(moments, precision)
        for mean, form in ((moments.mean_a, precision), (moments.mean_r, precision * self.weights)):
            distances += np.einsum("ki,kij,kj->k", mean, form, mean)[:, None]
        return np.maximum(distances, 0, out=distances)

    def ranking(self, moments: Moments) -> Floats:
        """(k, n) squared distances up to a constant in each row; infinite for absent units."""
        distances = self._distances(moments, moments.precisions())
        if self.absent is not None:
            distances[self.absent[moments.group]] = np.inf
        return distances

    def nearest(self, moments: Moments) -> Mask:
        """(k, n) mask of the `size` units nearest to each subset."""
        return smallest(self.ranking(moments), self.size)

    def step(self, moments: Moments) -> Moments:
        """One concentration step. From a subset of this pool it cannot raise the determinant."""
        return self.moments(self.nearest(moments), moments.group)

    def edge(self, ranking: Floats, width: int) -> tuple["Pool", Mask, Mask]:
        """A pool of the units within `width` places of some subset's edge, with the inner ones as its core.

        Late steps move only such units, and cost far less there. Also gives masks of both kinds of unit.
        """
        places = [max(self.size - width, 0), min(self.size + width, len(self.a) - 1)]
        inner, outer = (np.partition(ranking, place, axis=1)[:, place, None] for place in places)
        core: Mask = np.logical_and.reduce(ranking < inner)
        near: Mask = np.logical_or.reduce(ranking <= outer) & ~core
        count = int(np.count_nonzero(core))
        pool = self.part(near, self.size - count)
        pool.core_size, pool.core_sums = count, self._sums(core[None])
        return pool, near, core

    def exchange(self, moments: Moments) -> Moments:
        """A concentration step, then the best swap of one unit near the subset's edge, if any helps.

        Members pull the estimate towards themselves, so steps alone stall on subsets that a swap improves.
        """
        ranking = self.ranking(moments)
        subsets = smallest(ranking, self.size)
        moments = self.moments(subsets, moments.group)
        present = len(self.a) - (0 if self.absent is None else int(self.absent[0].sum()))
        edge = min(_EDGE_UNITS, self.size, present - self.size)
        if not edge:
            return moments
        leaving = np.argpartition(np.where(subsets, -ranking, np.inf), edge - 1, axis=1)[:, :edge]
        entering = np.argpartition(np.where(subsets, np.inf, ranking), edge - 1, axis=1)[:, :edge]
        for some in chunks(len(moments), (edge * len(self.weights)) ** 2):
            swapped = self._swapped_log_determinants(moments[some], leaving[some], entering[some])
            helped = np.flatnonzero(swapped.min(axis=1) < moments.log_determinant[some])
            out, into = np.divmod(swapped.argmin(axis=1)[helped], edge)
            helped += some.start
            subsets[helped, leaving[helped, out]], subsets[helped, entering[helped, into]] = False, True
        return self.moments(subsets, moments.group)

    def _swapped_log_determinants(self, moments: Moments, leaving: Ints, entering: Ints) -> Floats:
        """ln det Σ of each subset (rows) for each pair of a unit that may leave and one that may enter."""
        size = self.size + self.core_size

        def change(table: Floats, mean: Floats) -> Floats:
            # (ii' − oo' − (i − o)(i − o)'/size)/size, as one product of a p × 2 and a 2 × p matrix
            out, into = (table[rows] - mean[:, None] for rows in (leaving, entering))
            pair = np.stack(np.broadcast_arrays(into[:, None], out[:, :, None]), axis=-2)
            form = np.array([[size - 1, 1], [1, -size - 1]]) / size**2
            return np.asarray(pair.swapaxes(-1, -2) @ (form @ pair))

        covariance = change(self.r, moments.mean_r)
        covariance *= self.weights
        covariance += change(self.a, moments.mean_a)
        covariance += moments.covariance[:, None, None]
        return _log_determinants(covariance).reshape(len(moments), -1)

    def _sums(self, subsets: Mask) -> Sums:
        """Each subset's sums of a, of r and of aa' + V∘rr'."""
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
        """(k, n) squared distances, up to a constant in each row."""
        n, p = self.a.shape
        distances = np.zeros((len(moments), n))
        terms = ((self.a, moments.mean_a, precision), (self.r, moments.mean_r, precision * self.weights))
        for table, means, forms in terms:
            for rows in chunks(n, p):
                x = table[rows]
                for i, (mean, form) in enumerate(zip(means, forms, strict=True)):
                    distances[i, rows] += quadratic(x, form) - x @ (2 * form @ mean)
        return distances


class TabulatedPool(Pool):
    """For many subsets of few units.

    Sums and distances are both linear in a, r and the upper triangle of aa' + V∘rr'. With those
    tabulated for each unit, either is one matrix product for all subsets together.
    """

    def __init__(self, a: Floats, r: Floats, weights: Floats, size: int) -> None:
        super().__init__(a, r, weights, size)
        n, p = a.shape
        j, _, self._pair_of = _pairs(p)
        self._table = np.empty((2 * p + len(j), n))
        self._table[:p], self._table[p : 2 * p] = a.T, r.T
        a, r, products = np.split(self._table, [p, 2 * p])
        for i in range(p):  # one row of the triangle at a time, which needs no large temporaries
            block = products[self._pair_of[i, i] :][: p - i]
            np.multiply(weights[i, i:, None] * r[i], r[i:], out=block)
            block += a[i] * a[i:]

    def _sums(self, subsets: Mask) -> Sums:
        p = len(self.weights)
        sums = subsets.astype(np.float64) @ self._table.T
        return sums[:, :p], sums[:, p : 2 * p], sums.take(2 * p + self._pair_of, axis=1)

    def _distances(self, moments: Moments, precision: Floats) -> Floats:
        j, k, _ = _pairs(len(self.weights))
        coefficients = [
            -2 * np.einsum("kij,kj->ki", precision, moments.mean_a),
            -2 * np.einsum("kij,kj->ki", precision * self.weights, moments.mean_r),
            precision[:, j, k] * np.where(j == k, 1, 2),
        ]
        return np.asarray(np.concatenate(coefficients, axis=1) @ self._table)


@cache
def _pairs(p: int) -> tuple[Ints, Ints, Ints]:
    """The rows and columns of an upper triangle, and each of the p × p entries' place in it."""
    j, k = np.triu_indices(p)
    place = np.empty((p, p), dtype=np.int64)
    place[j, k] = place[k, j] = np.arange(len(j))
    return j, k, place


def smallest(values: Floats, count: int) -> Mask:
    """Mask exactly `count` smallest values in each row; ties go to the first."""
    # Selection is over twice as fast in single precision. Rounding keeps the order, and can only add ties.
    with np.errstate(over="ignore"):
        rounded = values.astype(np.float32)
    mask: Mask = rounded <= np.partition(rounded, count - 1, axis=1)[:, count - 1, None]
    if np.count_nonzero(mask) > count * len(mask):
        rows = np.flatnonzero(mask.sum(axis=1) > count)
        values = values[rows]
        limit = np.partition(values, count - 1, axis=1)[:, count - 1, None]
        below, tied = values < limit, values == limit
        room = count - below.sum(axis=1, keepdims=True)
        mask[rows] = below | (tied & (np.cumsum(tied, axis=1) <= room))
    return mask


def _log_determinants(covariances: Floats) -> Floats:
    try:
        roots = np.linalg.cholesky(covariances)
    except np.linalg.LinAlgError:  # rounding has outweighed the ridge; this way is slower
        return np.asarray(np.linalg.slogdet(covariances).logabsdet)
    return np.asarray(2 * np.log(np.einsum("...jj->...j", roots)).sum(axis=-1))

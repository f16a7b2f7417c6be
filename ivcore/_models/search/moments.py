"""The means and covariances of many subsets at once.

A unit is held as a = centre + ψ∘range/2 and r = range, in standardised columns. With V the latent
`range_weights`, a subset has Σ = S_aa + V∘S_rr, and a unit's d² = a'Ωa + r'(V∘Ω)r about its means.
Throughout, k counts subsets, n units and p variables.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ivcore._intervals.data import IntervalData
from ivcore._models.metric import FARTHEST
from ivcore._support.arrays import Floats, Ints, Mask, chunks

LEAST_GAIN = 1e-10  # in ln det, so relative; subsets that differ by less count as the same

# Keeps a flat subset invertible, so that the search can step away from it or report it. It is relative
# to each variable's second moment, and is never part of an estimate.
RIDGE = 1e-12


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
    def of(cls, means: tuple[Floats, Floats, Floats], weights: Floats, group: Ints) -> Self:
        """From each subset's means of a, of r and of aa' + V∘rr'. The last is overwritten."""
        mean_a, mean_r, covariance = means
        diagonal = np.einsum("kjj->kj", covariance)
        diagonal += RIDGE * (diagonal + RIDGE)
        correction = np.einsum("ki,kj->kij", mean_r, mean_r)
        correction *= weights
        covariance -= correction
        covariance -= np.einsum("ki,kj->kij", mean_a, mean_a, out=correction)
        return cls(mean_a, mean_r, covariance, log_determinants(covariance), group)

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


def standardised(data: IntervalData, sample: Ints) -> tuple[Floats, Floats]:
    """The (n, p) columns a and r, centred and scaled by medians of the sampled units.

    Moments are taken about zero, which is accurate only if the bulk of the units is near it.
    """
    center, range_ = data.center[sample], data.range[sample]
    typical_center, typical_range = medians(center), medians(range_)
    scale = typical_sizes(np.abs(center - typical_center) + np.abs(range_ - typical_range))

    a, r = np.empty(data.center.shape), np.empty(data.center.shape)
    with np.errstate(over="ignore"):
        for rows in chunks(data.n_units, data.n_variables):
            np.clip((data.range[rows] - typical_range) / scale, -FARTHEST, FARTHEST, out=r[rows])
            np.clip((data.center[rows] - typical_center) / scale, -FARTHEST, FARTHEST, out=a[rows])
            a[rows] += r[rows] * (data.latent.mean / 2)
    return a, r


def medians(table: Floats) -> Floats:
    """The lower median of each column. It is one of the values, so those tied with it centre to zero."""
    middle = (len(table) - 1) // 2
    columns = table.T.copy()  # selection is several times faster along contiguous values
    columns.partition(middle, axis=1)
    return columns[:, middle]


def typical_sizes(sizes: Floats) -> Floats:
    """Each column's lower median among its positive values; 1 if it has none."""
    ordered = sizes.T.copy()
    ordered.sort(axis=1)
    middle = (np.count_nonzero(ordered == 0, axis=1) + len(sizes) - 1) // 2
    typical = ordered[np.arange(len(ordered)), middle]
    return np.where(typical > 0, typical, 1.0)


def log_determinants(covariances: Floats) -> Floats:
    try:
        roots = np.linalg.cholesky(covariances)
    except np.linalg.LinAlgError:  # rounding has outweighed the ridge; this way is slower
        result: Floats = np.linalg.slogdet(covariances).logabsdet
    else:
        result = 2 * np.log(np.einsum("...jj->...j", roots)).sum(axis=-1)
    return result

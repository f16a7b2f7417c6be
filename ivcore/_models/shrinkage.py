"""The raw subset and Σ when Σ is shrunk towards a diagonal matrix.

As in the regularised MCD of Boudt, Rousseeuw, Vanduffel and Verdonck, every concentration step uses the
shrunk Σ. It is never singular, so no unit is set apart, and there may be more variables than units.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ivcore._baseline.medians import Grouping
from ivcore._baseline.residuals import Residuals
from ivcore._baseline.scales import NORMAL_MEDIAN, NORMAL_Q3, among_peers
from ivcore._cutoffs.alert import outside
from ivcore._cutoffs.cutoff import reweighting_cutoff
from ivcore._estimate import Estimate
from ivcore._intervals.data import IntervalData
from ivcore._models.monitoring import JointEstimate
from ivcore._models.search.concentration import smallest
from ivcore._models.search.moments import medians
from ivcore._models.search.starts import outlyingness
from ivcore._support.arrays import Floats, Mask, chunks
from ivcore.rules import RULES

_LEAST_RIDGE = 0.005
_OWN_GAP, _MEAN_GAP = 0.25, 0.5  # the ridge's share of a column's own gap, and of the mean gap
_GAP_NOISE = 4.0  # over √n: two standard errors of a variance that is estimated from a quartile
_FARTHEST = 1e6
_GAUSSIAN_TAIL = 0.005
_SAMPLE = 5_000
_MOST_STEPS = 20


@dataclass(frozen=True, eq=False)
class Moments:
    mean_a: Floats
    mean_r: Floats
    covariance: Floats
    """Shrunk."""


@dataclass(frozen=True, eq=False)
class Cloud:
    """Units in standardised columns, as `a` and `r` of `_search.moments`, and how to shrink their Σ.

    Residuals are points: their centres and ranges are 2p columns of `a`, and `r` is None. In the papers' Σ
    the noise of the ranges would blur the correlations of the centres.
    """

    a: Floats
    r: Floats | None
    weights: Floats
    origin: Floats
    """(2, columns) the centres and ranges that are zero here."""
    scale: Floats
    keep: float
    ridge: Floats
    """Σ becomes keep · Σ + diag(ridge)."""

    @classmethod
    def of(cls, data: IntervalData, shrinkage: float | str, size: int) -> Self:
        """`size` is that of the raw subset. A missing cell counts as a typical one."""
        weights = data.latent.range_weights
        if isinstance(data, Residuals):
            a, r = np.nan_to_num(np.hstack([data.center, data.range]), copy=False), None
            origin, scale, sizes = np.zeros((2, a.shape[1])), np.ones(a.shape[1]), np.abs(a - medians(a))
        else:
            origin = np.stack(
                [np.nanquantile(each, 0.5, axis=0, method="lower") for each in (data.center, data.range)]
            )
            r = np.nan_to_num(data.range - origin[1])
            a = np.nan_to_num(data.center - origin[0]) + r * data.latent.mean / 2
            sizes = np.hypot(a, r * np.sqrt(weights.diagonal().clip(0)))
            scale = among_peers(sizes.T, Grouping(np.zeros(len(a), dtype=np.int64)))[:, 0]
            scale[scale == 0] = 1
            with np.errstate(over="ignore"):
                a, r, sizes = (np.clip(each / scale, -_FARTHEST, _FARTHEST) for each in (a, r, sizes))
        if isinstance(shrinkage, str):
            return cls(a, r, weights, origin, scale, 1.0, _automatic_ridge(sizes, size))
        return cls(a, r, weights, origin, scale, 1 - shrinkage, np.full(len(scale), shrinkage))

    def part(self, rows: np.ndarray) -> Self:
        return replace(self, a=self.a[rows], r=None if self.r is None else self.r[rows])

    def moments(self, support: Mask) -> Moments:
        a = self.a[support]
        a -= (mean_a := a.mean(axis=0))
        covariance, mean_r = a.T @ a, np.zeros(len(mean_a))
        if self.r is not None:
            r = self.r[support]
            r -= (mean_r := r.mean(axis=0))
            covariance += self.weights * (r.T @ r)
        return Moments(mean_a, mean_r, self.keep / len(a) * covariance + np.diag(self.ridge))

    def distance2(self, moments: Moments) -> Floats:
        precision, distance2 = np.linalg.inv(moments.covariance), np.empty(len(self.a))
        for rows in chunks(*self.a.shape):
            a = self.a[rows] - moments.mean_a
            distance2[rows] = np.einsum("ij,ij->i", a @ precision, a)
            if self.r is not None:
                r = self.r[rows] - moments.mean_r
                distance2[rows] += np.einsum("ij,ij->i", r @ (self.weights * precision), r)
        return distance2

    def concentrated(self, distance2: Floats, size: int, steps: int = _MOST_STEPS) -> Mask:
        """The subset at which steps end, from the `size` units that are nearest by `distance2`."""
        support: Mask = smallest(distance2[None], size)[0]
        for _ in range(steps):
            previous, support = support, smallest(self.distance2(self.moments(support))[None], size)[0]
            if 1000 * np.count_nonzero(support & ~previous) < size:
                break
        return support

    def raw_subset(self, size: int, rng: np.random.Generator) -> Mask:
        """Robust starts run on a sample, at first on half of it. The best goes on with all units."""
        n = len(self.a)
        sample = self.part(np.sort(rng.choice(n, _SAMPLE, replace=False))) if n > _SAMPLE else self
        found, count = [], len(sample.a)
        for ranking in outlyingness(sample.a if sample.r is None else np.hstack([sample.a, sample.r / 4])):
            half = sample.moments(sample.concentrated(ranking, (count + 1) // 2, steps=2))
            found.append(sample.moments(sample.concentrated(sample.distance2(half), size * count // n)))
        best = min(found, key=lambda moments: np.linalg.slogdet(moments.covariance).logabsdet)
        return self.concentrated(self.distance2(best), size)

    def reweighted(self, raw: Mask, rule: str, level: float) -> Mask:
        """The raw subset, and the units that pass the rule and are no farther than Gaussian ones would be.

        A rule that is fitted to the distances would take back the spikes that the ridge is there to tame.
        """
        from scipy.special import chdtri

        if rule == "none":
            return raw
        moments, size = self.moments(raw), int(raw.sum())
        distance2, degrees = self.distance2(moments), self.degrees_of_freedom(moments)
        limit = np.median(distance2) * chdtri(degrees, _GAUSSIAN_TAIL) / chdtri(degrees, 0.5)
        limit = outside(limit, degrees, size)
        if RULES[rule].fitted:
            limit = min(
                limit, reweighting_cutoff(rule, level, distance2, n_variables=degrees, subset_size=size)
            )
        return np.asarray(raw | (distance2 <= limit))

    def degrees_of_freedom(self, moments: Moments) -> int:
        """Of the χ² law nearest to the distances'. A direction that is mostly ridge counts little."""
        ridge = np.sqrt(self.ridge)
        shares = 1 - np.linalg.eigvalsh(ridge[:, None] * np.linalg.inv(moments.covariance) * ridge)
        return round(shares.sum() ** 2 / (shares @ shares)) if shares.max() > 1e-9 else 1

    def estimate(self, moments: Moments, data: IntervalData) -> Estimate:
        if self.r is None:
            return JointEstimate.of_points(moments.mean_a, moments.covariance, data.latent, data.variables)
        center = self.origin[0] + self.scale * (moments.mean_a - moments.mean_r * data.latent.mean / 2)
        covariance = moments.covariance * np.outer(self.scale, self.scale)
        return Estimate(
            center,
            np.maximum(self.origin[1] + self.scale * moments.mean_r, 0),
            covariance,
            data.latent,
            data.variables,
        )


def _automatic_ridge(sizes: Floats, subset_size: int) -> Floats:
    """Next to nothing for many well-behaved units; more for few units, and for flat or spiky columns.

    A column's gap is how far the variance of its bulk falls short of 1, which its scale promises.
    """
    n, moving = len(sizes), sizes.any(axis=0)
    median, quartile = np.quantile(sizes[:: max(n // 100_000, 1)], [0.5, 0.75], axis=0)
    bulk = np.maximum(median / NORMAL_MEDIAN, quartile / NORMAL_Q3) ** 2
    gap = np.maximum(1 - bulk - np.minimum(_GAP_NOISE / np.sqrt(n), 1) * np.sqrt(bulk), 0)
    crowding = moving.sum() / subset_size
    shared = (
        _LEAST_RIDGE
        + min(2 * crowding**3, 1 + crowding**2)  # the cube alone would hide any fault among many columns
        + _MEAN_GAP * gap[moving].sum() / max(moving.sum(), 1)
    )
    flat = bulk == 0  # all ridge, and a typical blip must stay as far out as the scale made it
    return np.asarray(shared + np.where(flat, 1, _OWN_GAP * gap))

"""The raw subset and Σ when Σ is shrunk towards a diagonal matrix.

As in the regularised MCD of Boudt, Rousseeuw, Vanduffel and Verdonck, every concentration step uses the
shrunk Σ. It is never singular, so no unit is set apart, and there may be more variables than units.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from ivcore import _constants as constants
from ivcore._baseline.medians import Grouping, quantile
from ivcore._baseline.scales import NORMAL_MEDIAN, NORMAL_Q3, among_peers
from ivcore._cutoffs.alert import outside
from ivcore._cutoffs.detection import exceeds, flagging_cutoff, reweighting_cutoff
from ivcore._intervals.data import IntervalData
from ivcore._models import screening
from ivcore._models.interface import Fit, FitSettings, Refits
from ivcore._models.metric import Metric, quadratic
from ivcore._models.papers import PapersModel
from ivcore._models.search.concentration import smallest
from ivcore._models.search.refits import DRAWN_SHARE
from ivcore._models.search.subsets import outlyingness
from ivcore._support.arrays import Floats, Ints, Mask, chunks, special, spread
from ivcore._support.errors import DataError
from ivcore.rules import RULES

_FEWEST_UNITS = 5
_FARTHEST = 1e6
_SAMPLE = 5_000
_MOST_STEPS = 20


class Moments(NamedTuple):
    mean_a: Floats
    mean_r: Floats
    covariance: Floats
    """Shrunk."""


@dataclass(frozen=True, eq=False)
class Cloud:
    """Units in standardised columns, as `a` and `r` of `search.concentration`, and how to shrink their Σ.

    `r` is None where the units are points without a width.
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

    def part(self, rows: Ints) -> Self:
        return replace(self, a=self.a.take(rows, 0), r=None if self.r is None else self.r.take(rows, 0))

    def moments(self, support: Mask) -> Moments:
        a, mean_a = _centred(self.a, support)
        covariance, mean_r = a.T @ a, np.zeros(len(mean_a))
        if self.r is not None:
            r, mean_r = _centred(self.r, support)
            covariance += self.weights * (r.T @ r)
        return Moments(mean_a, mean_r, self.keep / len(a) * covariance + np.diag(self.ridge))

    def distance2(self, moments: Moments) -> Floats:
        precision, distance2 = np.asarray(np.linalg.inv(moments.covariance), float), np.empty(len(self.a))
        for rows in chunks(*self.a.shape):
            distance2[rows] = quadratic(self.a[rows] - moments.mean_a, precision)
            if self.r is not None:
                distance2[rows] += quadratic(self.r[rows] - moments.mean_r, self.weights * precision)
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
        if rule == "none":
            return raw
        moments, size = self.moments(raw), int(raw.sum())
        distance2, degrees = self.distance2(moments), self.degrees_of_freedom(moments)
        far, middle = special.chdtri(degrees, [constants.REWEIGHTING_TAIL, 0.5])
        limit = outside(np.median(distance2) * far / middle, degrees, size)
        if RULES[rule].fitted:
            by_rule = reweighting_cutoff(rule, level, distance2, n_variables=degrees, subset_size=size)
            limit = min(limit, by_rule)
        return np.asarray(raw | (distance2 <= limit))

    def degrees_of_freedom(self, moments: Moments) -> int:
        """Of the χ² law nearest to the distances'. A direction that is mostly ridge counts little."""
        ridge = np.sqrt(self.ridge)
        shares = 1 - np.linalg.eigvalsh(ridge[:, None] * np.linalg.inv(moments.covariance) * ridge)
        return round(shares.sum() ** 2 / (shares @ shares)) if shares.max() > 1e-9 else 1


def _centred(table: Floats, support: Mask) -> tuple[Floats, Floats]:
    """These rows less their mean, and that mean. A product sums short rows far quicker than `mean` does."""
    rows = table.compress(support, axis=0)
    mean = np.ones(len(rows)) @ rows / len(rows)
    rows -= mean
    return rows, mean


class ShrunkModel(PapersModel):
    """The papers' distance with a shrunk Σ. A subclass may run the same fit on other columns."""

    @classmethod
    def _cloud(cls, data: IntervalData, shrinkage: float | str, size: int) -> Cloud:
        """`size` is that of the raw subset. A missing cell counts as a typical one."""
        weights = data.latent.range_weights
        origin = np.nanquantile([data.center, data.range], 0.5, axis=1, method="lower")
        r = np.nan_to_num(data.range - origin[1])
        a = np.nan_to_num(data.center - origin[0]) + r * data.latent.mean / 2
        sizes = np.hypot(a, r * np.sqrt(weights.diagonal().clip(0)))
        scale = among_peers(sizes.T, Grouping(np.zeros(len(a), dtype=np.int64)))[:, 0]
        scale[scale == 0] = 1
        with np.errstate(over="ignore"):
            a, r, sizes = (np.clip(each / scale, -_FARTHEST, _FARTHEST) for each in (a, r, sizes))
        return Cloud(a, r, weights, origin, scale, *shrinking(shrinkage, sizes, size))

    @classmethod
    def _of_moments(cls, cloud: Cloud, moments: Moments, data: IntervalData) -> Self:
        center = cloud.origin[0] + cloud.scale * (moments.mean_a - moments.mean_r * data.latent.mean / 2)
        width = np.maximum(cloud.origin[1] + cloud.scale * moments.mean_r, 0)
        covariance = moments.covariance * np.outer(cloud.scale, cloud.scale)
        return cls(center, width, covariance, data.latent, data.variables)

    @classmethod
    def screen(cls, data: IntervalData) -> dict[str, str]:
        """A copy of other variables does no harm here."""
        left_out = screening.mostly_missing(data)
        return left_out | screening.unvarying(screening.without(data, left_out))

    @classmethod
    def fit(cls, data: IntervalData, settings: FitSettings) -> Fit:
        # Where most units have gaps, they take part too.
        core = data.complete if 2 * data.complete.sum() >= data.n_units else ~data.missing.all(axis=1)
        screening.warn_of_gaps(int((~core).sum()), data.n_units)
        core = core & ~data._excluded
        if (n := int(core.sum())) < _FEWEST_UNITS:
            raise DataError(f"too few units: {n}, where at least {_FEWEST_UNITS} are needed")
        cloud = cls._cloud(data.take(core), settings.shrinkage, size := settings.subset_size(n))
        raw = cloud.raw_subset(size, np.random.default_rng(settings.random_state))
        support = cloud.reweighted(raw, settings.reweight, settings.level)
        moments = cloud.moments(support)
        model = cls._of_moments(cloud, moments, data)
        return Fit(
            model=model,
            raw_model=cls._of_moments(cloud, cloud.moments(raw), data),
            support=spread(support, core),
            raw_support=spread(raw, core),
            core=core,
            apart=np.zeros(data.n_units, dtype=bool),
            rank=cloud.degrees_of_freedom(moments),
            distance2=model.distance2(data),
        )

    @classmethod
    def classical(cls, data: IntervalData, fit: Fit, settings: FitSettings) -> Metric:
        cloud = cls._cloud(data.take(fit.core), settings.shrinkage, int(fit.raw_support.sum()))
        return cls._of_moments(cloud, cloud.moments(np.ones(len(cloud.a), dtype=bool)), data)

    @classmethod
    def readmitted(cls, data: IntervalData, fit: Fit, settings: FitSettings) -> int:
        """None, since reweighting here stops where Gaussian units would."""
        return 0

    @classmethod
    def stability(cls, data: IntervalData, settings: FitSettings, refits: Refits) -> Floats | None:
        """A refit needs all units that it draws, however few are wanted, since they decide its cutoff."""
        core, wanted, rng = refits.core, refits.wanted, np.random.default_rng(settings.random_state)
        in_core, others = np.flatnonzero(core), wanted[~core[wanted]]
        n, other_data = len(in_core), data.take(others)
        cloud = cls._cloud(data.take(core), settings.shrinkage, int(settings.subset * n))
        drawn, counts = round(DRAWN_SHARE * n), np.zeros(len(wanted))
        weight, fixed = cls._refitted_share(data, refits)
        cutoff_of = partial(flagging_cutoff, refits.rule, refits.mild, persistence=refits.model.persistence)
        for _ in range(refits.count):
            places = np.sort(rng.choice(n, drawn, replace=False))
            part, rows = cloud.part(places), in_core[places]
            raw = part.concentrated(refits.distance2[rows], int(settings.subset * drawn), steps=1)
            support = part.reweighted(raw, settings.reweight, settings.level)
            moments, kept = part.moments(support), np.zeros(data.n_units, dtype=bool)
            kept[rows] = support
            distance2 = np.zeros(data.n_units)
            distance2[core] = cloud.distance2(moments)
            if others.size:
                distance2[others] = cls._of_moments(cloud, moments, data).distance2(other_data)
            distance2 = weight * distance2 + fixed
            rank, n_kept = cloud.degrees_of_freedom(moments), int(support.sum())
            cutoff = cutoff_of(distance2[rows], n_variables=rank, n_kept=n_kept)
            counts += exceeds(cutoff, distance2[wanted], kept[wanted])
        return counts / refits.count

    @classmethod
    def _refitted_share(cls, data: IntervalData, refits: Refits) -> tuple[float, Floats | float]:
        """The weight of a refit's distances, and what is added to them unchanged."""
        return 1.0, 0.0


def shrinking(shrinkage: float | str, sizes: Floats, subset_size: int) -> tuple[float, Floats]:
    """`Cloud.keep` and `Cloud.ridge`. `sizes` are the standardised distances of cells from their medians."""
    if isinstance(shrinkage, str):
        return 1.0, _automatic_ridge(sizes, subset_size)
    return 1 - shrinkage, np.full(sizes.shape[1], shrinkage)


def _automatic_ridge(sizes: Floats, subset_size: int) -> Floats:
    """Next to nothing for many well-behaved units; more for few units, and for flat or spiky columns.

    A column's gap is how far the variance of its bulk falls short of 1, which its scale promises.
    """
    n, moving = len(sizes), sizes.any(axis=0)
    ordered = np.sort(sizes[:: max(n // 100_000, 1)].T)  # quicker than the selection in `np.quantile`
    bulk = np.maximum(quantile(ordered, 0.5) / NORMAL_MEDIAN, quantile(ordered, 0.75) / NORMAL_Q3) ** 2
    gap = np.maximum(1 - bulk - np.minimum(constants.RIDGE_GAP_NOISE / np.sqrt(n), 1) * np.sqrt(bulk), 0)
    crowding = moving.sum() / subset_size
    # The cube alone would hide any fault among many columns.
    shared = constants.LEAST_RIDGE + min(2 * crowding**3, 1 + crowding**2)
    flat = bulk == 0  # all ridge, and a typical blip must stay as far out as the scale made it
    return np.asarray(shared + np.where(flat, 1, constants.RIDGE_GAP * gap))

"""The Interval Minimum Covariance Determinant estimator."""

import math
import warnings
from dataclasses import dataclass
from typing import Self

import numpy as np

from ivcore._arrays import EPSILON, Floats
from ivcore.data import IntervalData
from ivcore.errors import DataError, DataWarning
from ivcore.estimate import Estimate
from ivcore.reweighting import RULES, RawFit
from ivcore.search import minimum_determinant_subset
from ivcore.shapley import Explanation

_ADVISED_UNITS_PER_VARIABLE = 5


@dataclass(eq=False, kw_only=True)
class IMCD:
    """A barycenter and covariance of interval data that a minority of outliers cannot distort.

    After Loureiro, Oliveira, Brito and Oliveira (arXiv 2604.26769). The regular units should form one
    roughly elliptical cloud: with several clusters of like size, the distances say little.

    Args:
        subset: The share of units in the raw subset, from 0.5 to 1. The rest may be outliers.
        reweight: How the final units are picked: "farness", or "none" to keep the raw subset.
        level: That rule's level; None for its default.
        random_state: Seeds the search. None gives a fresh seed for every fit.

    Attributes:
        raw_support_, raw_estimate_, raw_log_determinant_: The raw subset as an (n,) mask, its estimate
            (with no consistency factor), and ln det of its covariance.
        support_, estimate_, log_determinant_: The same for the units kept by reweighting.
        covariance_: The (p, p) Σ of `estimate_`.
    """

    subset: float = 0.75
    reweight: str = "farness"
    level: float | None = None
    random_state: int | np.random.Generator | None = 0

    def fit(self, data: IntervalData) -> Self:
        """Find the raw subset and reweight. Raises `DataError` for too few units or a singular Σ."""
        if not 0.5 <= self.subset <= 1:
            raise ValueError(f"subset must be from 0.5 to 1, got {self.subset}")
        if self.reweight not in RULES:
            raise ValueError(f'unknown reweighting rule "{self.reweight}"; use {" or ".join(RULES)}')
        self._check_enough_units(data.n_units, data.n_variables)

        rng = np.random.default_rng(self.random_state)
        raw_support = minimum_determinant_subset(data, self._subset_size(data.n_units), rng)
        raw_estimate = Estimate.of(data, raw_support)
        raw = RawFit(raw_estimate.distance2(data), raw_support, data.n_variables)

        rule = RULES[self.reweight]
        support = rule.keep(raw, rule.default_level if self.level is None else self.level)
        if (kept := np.count_nonzero(support)) <= data.n_variables:
            raise DataError(
                f"reweighting keeps {kept} units for {data.n_variables} variables; raise its level"
            )
        estimate = Estimate.of(data, support)

        self.log_determinant_ = estimate.log_determinant  # first, because a singular Σ raises here
        self.support_, self.estimate_, self.covariance_ = support, estimate, estimate.covariance
        self.raw_support_, self.raw_estimate_ = raw_support, raw_estimate
        self.raw_log_determinant_ = raw_estimate.log_determinant
        return self

    def distance2(self, data: IntervalData) -> Floats:
        """(n,) robust squared distances, of the fitted units or of others."""
        return self._fitted().distance2(data)

    def explain(self, data: IntervalData) -> Explanation:
        """Shapley values of the robust squared distances."""
        return self._fitted().explain(data)

    def _fitted(self) -> Estimate:
        if not hasattr(self, "estimate_"):
            raise ValueError("this IMCD is not fitted yet; call fit(data) first")
        return self.estimate_

    def _subset_size(self, n: int) -> int:
        return math.floor(self.subset * n * (1 + 4 * EPSILON))  # 0.57 × 100 is 56.99999999999999

    def _check_enough_units(self, n: int, p: int) -> None:
        variables = "1 variable" if p == 1 else f"{p} variables"
        if self._subset_size(n) < p + 2:
            needed = next(count for count in range(p + 2, 2 * p + 5) if self._subset_size(count) >= p + 2)
            raise DataError(
                f"too few units: {n} for {variables}, where at least {needed} are needed; "
                "add units or use fewer variables"
            )
        if n < _ADVISED_UNITS_PER_VARIABLE * p:
            warnings.warn(
                f"only {n} units for {variables}: with fewer than {_ADVISED_UNITS_PER_VARIABLE * p} "
                "the fit is unstable and may flag regular units",
                DataWarning,
                stacklevel=3,
            )

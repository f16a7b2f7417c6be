"""The Interval Minimum Covariance Determinant estimator."""

from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any, Self

import numpy as np

from ivcore._cutoffs.detection import Detection, Thresholds, resolved_level
from ivcore._estimate import estimate_of
from ivcore._explanations.shapley import Explanation
from ivcore._intervals.data import IntervalData
from ivcore._models.choice import choose, usable
from ivcore._models.interface import FitSettings, Refits
from ivcore._support.arrays import Floats, Ints, Mask
from ivcore._support.errors import DataError
from ivcore._support.estimator import Estimator
from ivcore.rules import RULES, default_reweighting


@dataclass(eq=False, kw_only=True)
class IMCD(Estimator):
    """A barycenter and covariance of interval data that a minority of outliers cannot distort.

    After Loureiro, Oliveira, Brito and Oliveira (arXiv 2604.26769). The regular units should form one
    roughly elliptical cloud: with several clusters of like size, the distances say little. In place of
    `IntervalData`, every method takes a frame of paired bounds, as `IntervalData.from_pairs` does.

    Args:
        subset: The share of units in the raw subset, from 0.5 to 1. The rest may be outliers.
        reweight: The rule that picks the final units: "farness", "adjbox", "chi2", "f", or "none" to
            keep the raw subset. The default is "f"; with a `level` or `shrinkage`, the papers' "farness".
        level: That rule's level; None for its default.
        shrinkage: How far Σ is drawn towards a diagonal matrix, from 0 (the papers' fit) to 1, or "auto".
            With it, mostly flat variables are ordinary, and there may be more variables than units.
        rule: The rule that gives verdicts.
        mild: Its level for a mild outlier; None for the rule's default.
        extreme: The same for an extreme one.
        random_state: Seeds the search. None gives a fresh seed for every fit.

    Attributes:
        raw_support_, raw_estimate_, raw_log_determinant_: The raw subset as an (n,) mask, its estimate
            (with no consistency factor), and ln det of its covariance.
        support_, estimate_, log_determinant_: The same for the units kept by reweighting.
        covariance_, correlation_: The (p, p) Σ of `estimate_`, and its correlations.
        variables_: The variables in the model. `left_out_` gives the reason for each other one.
        distance2_: (n,) the fitted units' squared distances.
        core_: (n,) the units that reweighting and cutoffs go by: the complete ones, less `apart_`.
        apart_: (n,) the units that leave a hyperplane or an interval which the raw subset shares.
        rank_: The number of directions in which the core varies; with shrinkage, the effective number.

    Examples:
        >>> from ivcore import IMCD, example_data
        >>> data = example_data()
        >>> model = IMCD(random_state=0).fit(data)
        >>> model.detect(data, rule="fdr").outliers
        ['site 7']
    """

    subset: float = 0.75
    reweight: str | None = None
    level: float | None = None
    random_state: int | np.random.Generator | None = 0
    shrinkage: float | str = 0
    rule: str = "farness"
    mild: float | None = None
    extreme: float | None = None

    def fit(self, data: IntervalData, y: None = None) -> Self:
        """Find the raw subset and reweight. Awkward data give a `DataWarning`, too few a `DataError`."""
        data = _intervals(data)
        settings, kind = self._settings(), choose(self.shrinkage, data)
        kept, self.left_out_ = usable(kind, data)
        self._fit = fit = kind.fit(kept, settings)
        self.estimate_ = estimate_of(fit.model, data.variables)
        self.raw_estimate_ = estimate_of(fit.raw_model, data.variables)
        self.support_, self.raw_support_ = fit.support, fit.raw_support
        self.core_, self.apart_, self.rank_ = fit.core, fit.apart, fit.rank
        self.distance2_ = fit.distance2
        self.log_determinant_ = fit.model.log_determinant
        self.raw_log_determinant_ = fit.raw_model.log_determinant
        self.covariance_, self.correlation_ = self.estimate_.covariance, self.estimate_.correlation
        self.variables_ = kept.variables
        self.n_features_in_, self.feature_names_in_ = data.n_variables, np.array(data.variables, dtype=object)
        return self

    def distance2(self, data: IntervalData) -> Floats:
        """(n,) robust squared distances, of the fitted units or of others, on the variables each has."""
        data = self._matched(data)
        return self.estimate_.distance2(data)

    def explain(self, data: IntervalData) -> Explanation:
        """Shapley values of the robust squared distances, for `variables_`."""
        data = self._matched(data)
        return self.estimate_.explain(data)

    def detect(
        self,
        data: IntervalData,
        *,
        rule: str | None = None,
        mild: float | None = None,
        extreme: float | None = None,
    ) -> Detection:
        """Verdicts, by cutoffs from the fitted units' distances. Another `rule` has its own defaults."""
        data = self._matched(data)
        distance2, found = self.distance2(data), self._thresholds(rule, mild, extreme)
        verdict = found.verdicts(distance2, *self._in_fit_and_apart(distance2))
        return Detection(verdict, distance2, found.farness(distance2), found.mild, found.extreme, data.units)

    def stability(
        self, data: IntervalData, *, refits: int = 100, rule: str | None = None, mild: float | None = None
    ) -> Floats:
        """(n,) the share of refits, each on a random 90% of the fitted `data`, that flag each unit."""
        data = self._matched(data)
        if not self._was_fitted_to(self.estimate_.distance2(data)):
            raise DataError("stability needs the data that the model was fitted to")
        if refits < 1:
            raise ValueError(f"refits must be at least 1, got {refits}")
        rule, mild, _ = self._rule(rule, mild, None)
        how = Refits(
            model=self._fit.model,
            count=refits,
            rule=rule,
            mild=resolved_level(rule, "mild", mild),
            core=self.core_,
            distance2=self.distance2_,
            rank=self.rank_,
            flat=self._fit.flat,
        )
        share = self._fit.model.stability(data, self._settings(), how)
        if share is None:  # every refit would repeat the verdicts
            return np.where(self.detect(data, rule=rule, mild=mild).verdict == "regular", 0.0, 1.0)
        return share

    def predict(self, data: IntervalData) -> Ints:
        """−1 for the units that `detect` flags by default, and 1 for the others."""
        return np.where(self.detect(data).verdict == "regular", 1, -1)

    def fit_predict(self, data: IntervalData, y: None = None) -> Ints:
        return self.fit(data).predict(data)

    def score_samples(self, data: IntervalData) -> Floats:
        """The negated squared distances, so that lower is more unusual."""
        return -self.distance2(data)

    def decision_function(self, data: IntervalData) -> Floats:
        """The cutoff less the squared distance. It is negative just where `predict` gives −1."""
        distance2, found = self.distance2(data), self._thresholds(None, None, None)
        in_fit, apart = self._in_fit_and_apart(distance2)
        cutoff = np.minimum(*(np.where(in_fit, x.kept, x.other) for x in (found.mild, found.extreme)))
        return np.where(apart, -np.maximum(distance2, 1), np.nan_to_num(cutoff - distance2))

    def _rule(
        self, rule: str | None, mild: float | None, extreme: float | None
    ) -> tuple[str, float | None, float | None]:
        if rule not in (None, self.rule):
            return str(rule), mild, extreme
        return self.rule, self.mild if mild is None else mild, self.extreme if extreme is None else extreme

    def _thresholds(self, rule: str | None, mild: float | None, extreme: float | None) -> Thresholds:
        rule, mild, extreme = self._rule(rule, mild, extreme)
        sizes = {"n_variables": self.rank_, "n_kept": int(self.support_.sum())}
        distance2, persistence = self.distance2_[self.core_], self._fit.model.persistence
        return Thresholds.fit(distance2, rule, mild, extreme, **sizes, persistence=persistence)

    def _in_fit_and_apart(self, distance2: Floats) -> tuple[Mask, Mask]:
        nobody = np.zeros(len(distance2), dtype=bool)
        return (self.support_, self.apart_) if self._was_fitted_to(distance2) else (nobody, nobody)

    def _settings(self) -> FitSettings:
        if not 0.5 <= self.subset <= 1:
            raise ValueError(f"subset must be from 0.5 to 1, got {self.subset}")
        if self.shrinkage != "auto" and not (isinstance(self.shrinkage, Real) and 0 <= self.shrinkage <= 1):
            raise ValueError(f'shrinkage must be "auto" or from 0 to 1, got {self.shrinkage!r}')
        rule = self.reweight or default_reweighting(self.level, self.shrinkage)
        resolved_level(self.rule, "mild", self.mild)  # refuses an unknown rule before the work of a fit
        known = [name for name, each in RULES.items() if each.reweighting]
        if rule not in (*known, "none"):
            raise ValueError(f'unknown reweighting rule "{rule}"; use {", ".join(known)} or none')
        level = 1.0 if rule == "none" else resolved_level(rule, "reweighting", self.level)
        own = {each.name: getattr(self, each.name) for each in fields(FitSettings)}
        return replace(FitSettings(**own), reweight=rule, level=level)

    def _was_fitted_to(self, distance2: Floats) -> bool:
        return distance2.shape == self.distance2_.shape and np.allclose(distance2, self.distance2_, 1e-12, 0)

    def _matched(self, data: IntervalData) -> IntervalData:
        """The model's variables in `data`. If that has no names of its own, it has the fitted columns."""
        self._require_fit()
        return self.estimate_._matched(_intervals(data))


def _intervals(data: Any) -> IntervalData:
    if isinstance(data, IntervalData):
        return data
    if hasattr(data, "columns"):
        return IntervalData.from_pairs(data)
    raise TypeError(
        f"IMCD takes IntervalData or a frame of paired bounds, not {type(data).__name__}; see"
        ' IntervalData.from_bounds, or give a Pipeline set_output(transform="pandas")'
    )

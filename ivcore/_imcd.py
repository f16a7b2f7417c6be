"""The Interval Minimum Covariance Determinant estimator."""

import math
import warnings
from dataclasses import dataclass
from numbers import Real
from typing import Self

import numpy as np

from ivcore._baseline.residuals import Residuals
from ivcore._cutoffs.cutoff import reweighting_cutoff
from ivcore._cutoffs.detection import Detection, Thresholds, resolved_level
from ivcore._explanations.shapley import Explanation
from ivcore._intervals.data import IntervalData
from ivcore._models import screening
from ivcore._models.exact_fit import RawSubset, find_raw_subset, flatten
from ivcore._models.papers import flagged_share, shrunk_flagged_share
from ivcore._models.search.refits import Refitting
from ivcore._models.shrinkage import Cloud
from ivcore._support.arrays import EPSILON, Floats, Ints, Mask
from ivcore._support.errors import DataError, DataWarning
from ivcore._support.estimator import Estimator
from ivcore.rules import RULES, check_level

_ADVISED_UNITS_PER_VARIABLE = 5
_FEWEST_SHRUNK = 5


@dataclass(eq=False, kw_only=True)
class IMCD(Estimator):
    """A barycenter and covariance of interval data that a minority of outliers cannot distort.

    After Loureiro, Oliveira, Brito and Oliveira (arXiv 2604.26769). The regular units should form one
    roughly elliptical cloud: with several clusters of like size, the distances say little.

    Args:
        subset: The share of units in the raw subset, from 0.5 to 1. The rest may be outliers.
        reweight: The rule that picks the final units: "farness", "adjbox", "chi2", "f", or "none" to
            keep the raw subset.
        level: That rule's level; None for its default.
        shrinkage: How far Σ is drawn towards a diagonal matrix, from 0 (the papers' fit) to 1, or "auto".
            With it, mostly flat variables are ordinary, and there may be more variables than units.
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
    reweight: str = "farness"
    level: float | None = None
    random_state: int | np.random.Generator | None = 0
    shrinkage: float | str = 0

    def fit(self, data: IntervalData, y: None = None) -> Self:
        """Find the raw subset and reweight. Awkward data give a `DataWarning`, too few a `DataError`."""
        if not isinstance(data, IntervalData):
            raise TypeError(
                f"fit takes IntervalData, not {type(data).__name__}; see IntervalData.from_bounds"
            )
        if not 0.5 <= self.subset <= 1:
            raise ValueError(f"subset must be from 0.5 to 1, got {self.subset}")
        if self.shrinkage != "auto" and not (isinstance(self.shrinkage, Real) and 0 <= self.shrinkage <= 1):
            raise ValueError(f'shrinkage must be "auto" or from 0 to 1, got {self.shrinkage!r}')
        level = self._level()
        usable, self.left_out_ = self._screened(data)
        (self._fit_shrunk if self.shrinkage else self._fit_plain)(usable, level)
        self.distance2_ = self.estimate_.distance2(usable)
        self.log_determinant_, self.raw_log_determinant_ = (
            self.estimate_.log_determinant,
            self.raw_estimate_.log_determinant,
        )
        self.covariance_, self.correlation_ = self.estimate_.covariance, self.estimate_.correlation
        self.variables_ = usable.variables
        self.n_features_in_, self.feature_names_in_ = data.n_variables, np.array(data.variables, dtype=object)
        return self

    def _fit_plain(self, data: IntervalData, level: float) -> None:
        complete = data.take(data._learnt)
        self._check_enough_units(data, complete.n_units)
        size = self._subset_size(complete.n_units)
        raw = find_raw_subset(complete, size, np.random.default_rng(self.random_state))
        self.raw_estimate_ = raw.estimate(complete, raw.support)
        support = self._reweighted(raw, self.raw_estimate_.distance2(complete), level)
        while np.count_nonzero(support) < size and flatten(raw, complete, support):
            pass  # fewer units than the raw subset's may be flat where it was not
        self.estimate_, self.rank_, self._raw = raw.estimate(complete, support), len(raw.free), raw
        for note in raw.notes:
            _warn(note)
        self.support_, self.raw_support_, self.core_, self.apart_ = (
            _spread(mask, data._learnt) for mask in (support, raw.support, raw.core, ~raw.core)
        )

    def _fit_shrunk(self, data: IntervalData, level: float) -> None:
        # Where gaps are the rule, the fit takes a missing cell for a typical one.
        core = data.complete if 2 * data.complete.sum() >= data.n_units else ~data.missing.all(axis=1)
        _warn_of_gaps(int((~core).sum()), data.n_units)
        core = core & ~data._excluded
        if (n := int(core.sum())) < _FEWEST_SHRUNK:
            raise DataError(f"too few units: {n}, where at least {_FEWEST_SHRUNK} are needed")
        cloud = Cloud.of(data.take(core), self.shrinkage, size := self._subset_size(n))
        raw = cloud.raw_subset(size, np.random.default_rng(self.random_state))
        support = cloud.reweighted(raw, self.reweight, level)
        moments = cloud.moments(support)
        self.raw_estimate_, self.estimate_ = (
            cloud.estimate(cloud.moments(raw), data),
            cloud.estimate(moments, data),
        )
        self.support_, self.raw_support_ = _spread(support, core), _spread(raw, core)
        self.core_, self.apart_ = core.copy(), np.zeros(data.n_units, dtype=bool)
        self.rank_ = cloud.degrees_of_freedom(moments)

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
        rule: str = "farness",
        mild: float | None = None,
        extreme: float | None = None,
    ) -> Detection:
        """Verdicts, by cutoffs from the fitted units' distances. Levels default to the rule's."""
        distance2 = self.distance2(data)
        found = Thresholds.fit(
            self.distance2_[self.core_],
            rule,
            mild,
            extreme,
            n_variables=self.rank_,
            n_kept=int(self.support_.sum()),
        )
        nobody = np.zeros(data.n_units, dtype=bool)
        in_fit, apart = (self.support_, self.apart_) if self._was_fitted_to(distance2) else (nobody, nobody)
        verdict = found.verdicts(distance2, in_fit, apart)
        return Detection(verdict, distance2, found.farness(distance2), found.mild, found.extreme, data.units)

    def stability(
        self, data: IntervalData, *, refits: int = 100, rule: str = "farness", mild: float | None = None
    ) -> Floats:
        """(n,) the share of refits, each on a random 90% of the fitted `data`, that flag each unit."""
        data = self._matched(data)
        if not self._was_fitted_to(self.estimate_.distance2(data)):
            raise DataError("stability needs the data that the model was fitted to")
        how = self._refitting(refits, rule, mild)
        if self.shrinkage:
            return shrunk_flagged_share(data, self.core_, self.distance2_, self.shrinkage, how)
        share = flagged_share(data, self._raw, how)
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

    def _refitting(self, refits: int, rule: str, mild: float | None) -> Refitting:
        if refits < 1:
            raise ValueError(f"refits must be at least 1, got {refits}")
        return Refitting(
            subset=self.subset,
            reweight=self.reweight,
            level=self._level(),
            rule=rule,
            mild=resolved_level(rule, "mild", mild),
            refits=refits,
            rng=np.random.default_rng(self.random_state),
        )

    def _was_fitted_to(self, distance2: Floats) -> bool:
        return distance2.shape == self.distance2_.shape and np.allclose(distance2, self.distance2_, 1e-12, 0)

    def _matched(self, data: IntervalData) -> IntervalData:
        """The model's variables in `data`. If that has no names of its own, it has the fitted columns."""
        self._require_fit()
        return self.estimate_._matched(data, list(self.feature_names_in_))

    def _level(self) -> float:
        if self.reweight == "none":
            return 1.0
        default = RULES[self.reweight].reweighting if self.reweight in RULES else None
        if default is None:
            known = [name for name, rule in RULES.items() if rule.reweighting]
            raise ValueError(f'unknown reweighting rule "{self.reweight}"; use {", ".join(known)} or none')
        check_level(self.reweight, level := default if self.level is None else self.level)
        return level

    def _screened(self, data: IntervalData) -> tuple[IntervalData, dict[str, str]]:
        left_out: dict[str, str] = {}
        for find in (screening.mostly_missing, screening.constant, screening.copies):
            if self.shrinkage:  # a copy does no harm, and units with gaps may take part
                if find is screening.copies:
                    break
                units = data
            else:
                units = data if find is screening.mostly_missing else data.take(data.complete)
            # Among very few units, everything is constant or a copy. Such data are refused afterwards.
            if units.n_units < {screening.constant: 3, screening.copies: data.n_variables + 2}.get(find, 0):
                break
            if find is screening.constant and isinstance(units, Residuals):
                left_out |= dict.fromkeys(_unmoved(units), "it is always as usual")
                units = units.source  # where rounding can be told
            left_out |= find(units)
            if not (kept := [name for name in data.variables if name not in left_out]):
                reasons = "; ".join(f'"{name}": {reason}' for name, reason in list(left_out.items())[:5])
                raise DataError(f"no variable is left to fit ({reasons})")
            data = data.take(variables=kept)
        for name, reason in left_out.items():
            _warn(f'variable "{name}" is left out: {reason}')
        return data, left_out

    def _reweighted(self, raw: RawSubset, distance2: Floats, level: float) -> Mask:
        if self.reweight == "none" or not raw.free:
            return raw.support.copy()
        cutoff = reweighting_cutoff(
            self.reweight,
            level,
            distance2[raw.core],
            n_variables=len(raw.free),
            subset_size=int(raw.support.sum()),
        )
        support = raw.core & (distance2 <= cutoff)
        if (kept := np.count_nonzero(support)) <= len(raw.free):
            raise DataError(f"reweighting keeps {kept} units for {len(raw.free)} variables; raise its level")
        return support

    def _subset_size(self, n: int) -> int:
        return math.floor(self.subset * n * (1 + 4 * EPSILON))  # 0.57 × 100 is 56.99999999999999

    def _check_enough_units(self, data: IntervalData, n: int) -> None:
        p, incomplete = data.n_variables, int((~data.complete).sum())
        variables = "1 variable" if p == 1 else f"{p} variables"
        if self._subset_size(n) < p + 2:
            needed = next(count for count in range(p + 2, 2 * p + 5) if self._subset_size(count) >= p + 2)
            gaps = f" (not counting {incomplete:,} with missing cells)" if incomplete else ""
            raise DataError(
                f"too few units: {n}{gaps} for {variables}, where at least {needed} are needed; "
                "add units or use fewer variables"
            )
        _warn_of_gaps(incomplete, data.n_units)
        if n < _ADVISED_UNITS_PER_VARIABLE * p:
            _warn(
                f"only {n} units for {variables}: with fewer than {_ADVISED_UNITS_PER_VARIABLE * p} "
                "the fit is unstable and may flag regular units"
            )


def _unmoved(data: IntervalData) -> list[str]:
    moved = np.count_nonzero(np.nan_to_num(data.lower), axis=0) + np.count_nonzero(
        np.nan_to_num(data.upper), axis=0
    )
    return [name for name, has_moved in zip(data.variables, moved, strict=True) if not has_moved]


def _spread(mask: Mask, among: Mask) -> Mask:
    """A mask over some of the units, as one over all."""
    full = np.zeros(len(among), dtype=bool)
    full[among] = mask
    return full


def _warn_of_gaps(incomplete: int, n: int) -> None:
    if incomplete:
        _warn(
            f"{incomplete:,} of {n:,} units have missing cells: they stay out of the fit,"
            " and are scored on the variables they have"
        )


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=4)

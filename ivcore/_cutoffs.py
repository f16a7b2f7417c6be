"""Rules that turn squared distances into a cutoff, for reweighting and for flagging.

To add one, write a function from a `Sample` and a level to a cutoff, and name it in `RULES`.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ivcore._arrays import Floats, as_floats
from ivcore._errors import DataError, DataWarning
from ivcore._farness import Farness
from ivcore._fdr import fdr_cutoff
from ivcore._medcouple import medcouple

_FALLBACK = "chi2"
_TIE_RESOLUTION = 1e-9  # relative; distances lose several digits to the inverse of Σ
_FARNESS_HEADROOM = 1e40  # farness squares its values, so they are kept within this factor of the median


@dataclass(frozen=True)
class Cutoff:
    """A unit is flagged if its d² exceeds `kept` (if reweighting kept it) or `other` (if not).

    The two differ only for the rule `f`, and are infinite where nothing can be flagged. `rule` and `level`
    are those that were used, which after a fallback are not those that were asked for.
    """

    rule: str
    level: float
    kept: float
    other: float


@dataclass(frozen=True, eq=False)
class Sample:
    """What a rule goes by: finite squared distances in rising order, from an estimate on `n_fitted` units."""

    distance2: Floats
    n_variables: int
    n_fitted: int


@dataclass(frozen=True)
class Rule:
    """A way to set cutoffs.

    Attributes:
        cutoff: The cutoff at a level.
        mild, extreme, reweighting: The default levels. `reweighting` is None for a rule that only flags.
        flagging: The cutoffs for kept and other units, where flagging does not use `cutoff`.
        fitted: Whether the rule goes by the spread of the distances, and so fails where they have none.
        level_limit: Levels lie strictly between 0 and this.
    """

    cutoff: Callable[[Sample, float], float]
    mild: float
    extreme: float
    reweighting: float | None
    flagging: Callable[[Sample, float], tuple[float, float]] | None = None
    fitted: bool = True
    level_limit: float = 1.0


def check_level(rule: str, level: float) -> None:
    """Raise `ValueError` unless there is such a rule and it takes this level."""
    if rule not in RULES:
        raise ValueError(f'unknown cutoff rule "{rule}"; use one of {", ".join(RULES)}')
    limit = RULES[rule].level_limit
    if not _is_number(level) or not 0 < level < limit:
        allowed = "a positive number" if math.isinf(limit) else f"between 0 and {limit:g}"
        raise ValueError(f'a level of the rule "{rule}" must be {allowed}, got {level!r}')


def reweighting_cutoff(
    rule: str, level: float, distance2: ArrayLike, *, n_variables: int, subset_size: int
) -> float:
    """The largest raw d² of a unit that is kept. `distance2` are the raw distances of the fit's units."""
    check_level(rule, level)
    if RULES[rule].reweighting is None:
        usable = ", ".join(name for name, other in RULES.items() if other.reweighting is not None)
        raise ValueError(f'the rule "{rule}" only flags; reweight with one of {usable}')
    sample = _sample(distance2, n_variables, subset_size)
    rule, level = _usable(rule, level, sample, "reweighting")
    return RULES[rule].cutoff(sample, level)


def flagging_cutoff(
    rule: str,
    level: float,
    distance2: ArrayLike,
    *,
    n_variables: int,
    n_kept: int,
    verdict: Literal["mild", "extreme"] = "mild",
) -> Cutoff:
    """Fit a cutoff to the final distances, which come from an estimate on `n_kept` units.

    Where their quartiles coincide, a rule that goes by their spread warns and gives way to `chi2` at its
    default level for `verdict`.
    """
    check_level(rule, level)
    if verdict not in ("mild", "extreme"):
        raise ValueError(f'verdict must be "mild" or "extreme", got {verdict!r}')
    sample = _sample(distance2, n_variables, n_kept)
    rule, level = _usable(rule, level, sample, verdict)
    if (flagging := RULES[rule].flagging) is not None:
        return Cutoff(rule, level, *flagging(sample, level))
    cutoff = RULES[rule].cutoff(sample, level)
    return Cutoff(rule, level, cutoff, cutoff)


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _sample(distance2: ArrayLike, n_variables: int, n_fitted: int) -> Sample:
    ordered = np.sort(as_floats(distance2, "the squared distances"), axis=None)
    if not ordered.size or np.isnan(ordered[-1]):
        raise DataError("a cutoff needs at least one squared distance, and none may be NaN")
    # A distance that overflowed still counts as the largest.
    return Sample(np.clip(ordered, 0, 1e300, out=ordered), n_variables, n_fitted)


def _usable(rule: str, level: float, sample: Sample, purpose: str) -> tuple[str, float]:
    q1, q3 = _hinges(sample.distance2)
    if not RULES[rule].fitted or q3 - q1 > _TIE_RESOLUTION * q3:
        return rule, float(level)
    level = getattr(RULES[_FALLBACK], purpose)
    warnings.warn(
        f'most units are equally far from the barycenter, so the rule "{rule}" has no spread to go by; '
        f'using "{_FALLBACK}" at level {level} instead',
        DataWarning,
        stacklevel=3,
    )
    return _FALLBACK, level


def _hinges(ordered: Floats) -> tuple[float, float]:
    """Tukey's: the medians of the lower and upper half, each with the overall median if n is odd."""
    half = (len(ordered) + 1) // 2
    i, j = (half - 1) // 2, half // 2
    return float(ordered[i] + ordered[j]) / 2, float(ordered[-1 - i] + ordered[-1 - j]) / 2


def _farness(sample: Sample, level: float) -> float:
    median = float(sample.distance2[len(sample.distance2) // 2])
    unit = max(1.0, median / _FARNESS_HEADROOM)
    ceiling = _FARNESS_HEADROOM * max(median / unit, 1.0)
    return unit * Farness.fit(np.minimum(sample.distance2 / unit, ceiling)).cutoff(level)


def _adjusted_boxplot(sample: Sample, level: float) -> float:
    """The upper fence of Hubert and Vandervieren."""
    q1, q3 = _hinges(sample.distance2)
    skew = medcouple(sample.distance2)
    return q3 + level * math.exp((3 if skew >= 0 else 4) * skew) * (q3 - q1)


def _chi2(sample: Sample, level: float) -> float:
    from scipy.special import gammaincinv  # slow to import, and not needed by every user of the package

    return 2 * float(gammaincinv(sample.n_variables / 2, level))


def wishart_degrees_of_freedom(n: int, p: int, subset_size: int) -> float:
    """ν of the Wishart law that stands in for a raw MCD covariance.

    Hardin and Rocke's asymptotic value, times Green and Martin's correction for small samples.
    """
    from scipy.special import gammainc, gammaincinv

    alpha = subset_size / n
    if alpha >= 1:  # q is infinite, and the formula tends to the classical estimate's
        asymptotic = float(n)
    else:
        q = 2 * float(gammaincinv(p / 2, alpha))
        p2, p4 = float(gammainc(p / 2 + 1, q / 2)), float(gammainc(p / 2 + 2, q / 2))
        kappa, b1 = alpha / p2, p4 / p2
        b2 = 0.5 - (p4 + q * (alpha - p2) / p) / (2 * p2)
        z = b1 - p * b2
        v = alpha * b1**2 * ((1 - alpha) * (kappa * q / p - 1) ** 2 - 1)
        v += p4 * kappa**2 * (3 * z**2 + (p + 2) * b2 * (b1 + z))
        asymptotic = 2 * n * (b1 * z * alpha) ** 2 / v
    return asymptotic * math.exp(
        (12.745653 - 14.545559 * alpha + 0.1274 * p) / n ** (0.559217 + 0.14904 * alpha)
    )


def _f_raw(sample: Sample, level: float) -> float:
    p = sample.n_variables
    nu = wishart_degrees_of_freedom(len(sample.distance2), p, sample.n_fitted)
    return nu * _beta_prime_quantile(level, p, nu - p + 1)


def _f_final(sample: Sample, level: float) -> tuple[float, float]:
    """Cerioli's: a unit inside an estimate has a beta law, one outside it an F law."""
    from scipy.special import betaincinv

    p, w = sample.n_variables, sample.n_fitted
    # Any p + 1 units are all equally far from their own mean, so none of them can stand out.
    kept = (w - 1) ** 2 / w * float(betaincinv(p / 2, (w - p - 1) / 2, level)) if w > p + 1 else math.inf
    other = (w * w - 1) / w * _beta_prime_quantile(level, p, w - p) if w > p else math.inf
    return kept, other


def _beta_prime_quantile(level: float, p: int, degrees: float) -> float:
    """p/degrees times the quantile of F(p, degrees). It grows without bound as `degrees` falls to 0."""
    from scipy.special import betaincinv

    rest = float(betaincinv(degrees / 2, p / 2, 1 - level)) if degrees > 0 else 0.0
    return (1 - rest) / rest if rest > 0 else math.inf


def _fdr(sample: Sample, level: float) -> float:
    # Distances in a few tight groups have almost no spread, and the outer groups need not be far out.
    return fdr_cutoff(sample.distance2, level, floor=_chi2(sample, 1 - level))


RULES: dict[str, Rule] = {
    "farness": Rule(_farness, mild=0.90, extreme=0.95, reweighting=0.95),
    "adjbox": Rule(_adjusted_boxplot, mild=1.5, extreme=3.0, reweighting=1.5, level_limit=math.inf),
    "chi2": Rule(_chi2, mild=0.975, extreme=0.999, reweighting=0.975, fitted=False),
    "f": Rule(_f_raw, mild=0.95, extreme=0.99, reweighting=0.975, flagging=_f_final, fitted=False),
    "fdr": Rule(_fdr, mild=0.05, extreme=0.01, reweighting=None),
}

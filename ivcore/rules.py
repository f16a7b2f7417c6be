"""The rules that turn squared distances into a cutoff.

To add one, write a function from a `Sample` and a level to a cutoff, and give it a line in `RULES`.
ivflow reads that table to check a config, so NumPy and SciPy are imported only when a rule is applied.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ivcore._support.arrays import Floats

_FARNESS_HEADROOM = 1e40  # farness squares its values, so they are kept within this factor of the median


@dataclass(frozen=True, eq=False)
class Sample:
    """What a rule goes by: finite squared distances in rising order, from an estimate on `n_fitted` units."""

    distance2: Floats
    n_variables: int
    n_fitted: int
    persistence: float = 0.0
    """The correlation of an entity's successive distances."""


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
    if not isinstance(level, Real) or isinstance(level, bool) or not 0 < level < limit:
        allowed = "a positive number" if math.isinf(limit) else f"between 0 and {limit:g}"
        raise ValueError(f'a level of the rule "{rule}" must be {allowed}, got {level!r}')


def default_reweighting(level: float | None, shrinkage: float | str | None) -> str:
    """Farness takes a crowd of outliers for a long tail, except with shrinkage, which bounds its cutoff."""
    return "f" if level is None and not shrinkage else "farness"


def hinges(ordered: Floats) -> tuple[float, float]:
    """Tukey's: the medians of the lower and upper half, each with the overall median if n is odd."""
    half = (len(ordered) + 1) // 2
    i, j = (half - 1) // 2, half // 2
    return float(ordered[i] + ordered[j]) / 2, float(ordered[-1 - i] + ordered[-1 - j]) / 2


def _farness(sample: Sample, level: float) -> float:
    from ivcore._cutoffs.farness import Farness

    median = float(sample.distance2[len(sample.distance2) // 2])
    unit = max(1.0, median / _FARNESS_HEADROOM)
    ceiling = _FARNESS_HEADROOM * max(median / unit, 1.0)
    return unit * Farness.fit((sample.distance2 / unit).clip(max=ceiling)).cutoff(level)


def _adjusted_boxplot(sample: Sample, level: float) -> float:
    """The upper fence of Hubert and Vandervieren."""
    from ivcore._cutoffs.medcouple import medcouple

    q1, q3 = hinges(sample.distance2)
    skew = medcouple(sample.distance2)
    return q3 + level * math.exp((3 if skew >= 0 else 4) * skew) * (q3 - q1)


def _chi2(sample: Sample, level: float) -> float:
    from scipy.special import gammaincinv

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
    correction = (12.745653 - 14.545559 * alpha + 0.1274 * p) / n ** (0.559217 + 0.14904 * alpha)
    return asymptotic * math.exp(correction)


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
    from ivcore._cutoffs.fdr import fdr_cutoff

    # Distances in a few tight groups have almost no spread, and the outer groups need not be far out.
    return fdr_cutoff(sample.distance2, level, floor=_chi2(sample, 1 - level))


def _alert(sample: Sample, level: float) -> float:
    from ivcore._cutoffs.alert import alert_cutoff

    return level * alert_cutoff(sample.distance2, sample.n_variables, sample.n_fitted, sample.persistence)


RULES: dict[str, Rule] = {
    "farness": Rule(_farness, mild=0.90, extreme=0.95, reweighting=0.95),
    "adjbox": Rule(_adjusted_boxplot, mild=1.5, extreme=3.0, reweighting=1.5, level_limit=math.inf),
    "chi2": Rule(_chi2, mild=0.975, extreme=0.999, reweighting=0.975, fitted=False),
    "f": Rule(_f_raw, mild=0.95, extreme=0.99, reweighting=0.975, flagging=_f_final, fitted=False),
    "fdr": Rule(_fdr, mild=0.05, extreme=0.01, reweighting=None),
    "alert": Rule(_alert, mild=1.0, extreme=3.0, reweighting=None, fitted=False, level_limit=math.inf),
}

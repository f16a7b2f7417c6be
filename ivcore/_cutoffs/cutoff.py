"""Applies a rule of `ivcore.rules` to squared distances, for reweighting and for flagging."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ivcore._support.arrays import Floats, as_floats
from ivcore._support.errors import DataError, warn
from ivcore.rules import RULES, Sample, check_level, hinges

_FALLBACK = "chi2"
_TIE_RESOLUTION = 1e-9  # relative; distances lose several digits to the inverse of Σ


@dataclass(frozen=True)
class Cutoff:
    """A unit is flagged if its d² exceeds `kept` (if reweighting kept it) or `other` (if not).

    The two differ only for the rule `f`, and are infinite where nothing can be flagged. `rule` and `level`
    are those that were used, which after a fallback are not those that were asked for.

    Examples:
        >>> from ivcore import IMCD, example_data
        >>> data = example_data()
        >>> cutoff = IMCD(random_state=0).fit(data).detect(data, rule="chi2").mild
        >>> cutoff.level, round(cutoff.other, 2)
        (0.975, 9.35)
    """

    rule: str
    level: float
    kept: float
    other: float


def reweighting_cutoff(
    rule: str, level: float, distance2: ArrayLike, *, n_variables: int, subset_size: int
) -> float:
    """The largest raw d² of a unit that is kept. `distance2` are the raw distances of the fit's units."""
    check_level(rule, level)
    if RULES[rule].reweighting is None:
        usable = ", ".join(name for name, other in RULES.items() if other.reweighting is not None)
        raise ValueError(f'the rule "{rule}" only flags; reweight with one of {usable}')
    sample = Sample(_ordered(distance2), n_variables, subset_size)
    rule, level = _usable(rule, level, sample, "reweighting")
    return RULES[rule].cutoff(sample, level)


def flagging_cutoff(
    rule: str,
    level: float,
    distance2: ArrayLike,
    *,
    n_variables: int,
    n_kept: int,
    persistence: float = 0.0,
    verdict: Literal["mild", "extreme"] = "mild",
) -> Cutoff:
    """Fit a cutoff to the final distances, which come from an estimate on `n_kept` units.

    Where their quartiles coincide, a rule that goes by their spread warns and gives way to `chi2` at its
    default level for `verdict`.
    """
    check_level(rule, level)
    sample = Sample(_ordered(distance2), n_variables, n_kept, persistence)
    rule, level = _usable(rule, level, sample, verdict)
    if (flagging := RULES[rule].flagging) is not None:
        return Cutoff(rule, level, *flagging(sample, level))
    cutoff = RULES[rule].cutoff(sample, level)
    return Cutoff(rule, level, cutoff, cutoff)


def _ordered(distance2: ArrayLike) -> Floats:
    ordered = np.sort(as_floats(distance2, "the squared distances"), axis=None)
    if not ordered.size or np.isnan(ordered[-1]):
        raise DataError("a cutoff needs at least one squared distance, and none may be NaN")
    return ordered.clip(0, 1e300, out=ordered)  # a distance that overflowed still counts as the largest


def _usable(rule: str, level: float, sample: Sample, purpose: str) -> tuple[str, float]:
    q1, q3 = hinges(sample.distance2)
    if not RULES[rule].fitted or q3 - q1 > _TIE_RESOLUTION * q3:
        return rule, float(level)
    level = getattr(RULES[_FALLBACK], purpose)
    warn(
        f'most units are equally far from the barycenter, so the rule "{rule}" has no spread to go by; '
        f'using "{_FALLBACK}" at level {level} instead'
    )
    return _FALLBACK, level

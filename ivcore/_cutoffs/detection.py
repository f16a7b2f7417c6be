"""Applies a rule of `ivcore.rules` to squared distances: for reweighting, and for verdicts."""

import warnings
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ivcore._cutoffs.farness import Farness
from ivcore._support.arrays import Floats, Mask, as_floats
from ivcore._support.errors import DataError, DataWarning, warn
from ivcore._support.frames import Tabular, few
from ivcore.rules import RULES, Sample, check_level, hinges

VERDICTS = np.array(["regular", "mild", "extreme"])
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


def resolved_level(rule: str, purpose: str, level: float | None) -> float:
    """`level`, or the rule's default for "mild", "extreme" or "reweighting"."""
    level = getattr(RULES.get(rule), purpose, 0.0) if level is None else level
    check_level(rule, level)
    return level


def exceeds(cutoff: Cutoff, distance2: Floats, in_fit: Mask) -> Mask:
    return distance2 > np.where(in_fit, cutoff.kept, cutoff.other)


@dataclass(frozen=True)
class Thresholds:
    """The two cutoffs, and the farness scale, that were fitted to one set of distances."""

    mild: Cutoff
    extreme: Cutoff
    farness: Farness

    @classmethod
    def fit(
        cls,
        distance2: Floats,
        rule: str,
        mild: float | None,
        extreme: float | None,
        *,
        n_variables: int,
        n_kept: int,
        persistence: float = 0.0,
    ) -> Self:
        """A level of None is the rule's default."""
        p = max(n_variables, 1)
        cutoff = partial(flagging_cutoff, n_variables=p, n_kept=n_kept, persistence=persistence)
        lower = cutoff(rule, resolved_level(rule, "mild", mild), distance2, verdict="mild")
        upper = cutoff(rule, resolved_level(rule, "extreme", extreme), distance2, verdict="extreme")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)  # if tied distances matter, the rule has said so
            return cls(lower, upper, Farness.fit(distance2))

    def verdicts(self, distance2: Floats, in_fit: Mask, apart: Mask) -> NDArray[np.str_]:
        """Units that are `apart` from a flat fit are extreme at any distance."""
        extreme = apart | exceeds(self.extreme, distance2, in_fit)
        return VERDICTS[np.where(extreme, 2, exceeds(self.mild, distance2, in_fit))]


@dataclass(frozen=True, eq=False, repr=False)
class Detection(Tabular):
    """Each unit's verdict: "regular", "mild" or "extreme". The arrays are (n,).

    Examples:
        >>> from ivcore import IMCD, example_data
        >>> data = example_data()
        >>> detection = IMCD(random_state=0).fit(data).detect(data, rule="fdr")
        >>> detection.verdict[6:9].tolist()
        ['regular', 'extreme', 'regular']
    """

    verdict: NDArray[np.str_]
    distance2: Floats
    farness: Floats
    mild: Cutoff
    extreme: Cutoff
    units: Sequence[Hashable]

    @property
    def outliers(self) -> list[Hashable]:
        """The labels of the flagged units, farthest first."""
        flagged = np.flatnonzero(self.verdict != "regular")
        return [self.units[row] for row in flagged[np.argsort(-self.distance2[flagged], kind="stable")]]

    def _summary(self) -> str:
        found = self.outliers
        names = f" ({few(found)})" if found else ""
        return f"{len(found):,} of {len(self.units):,} units are flagged by {self.mild.rule}{names}"

    def to_dict(self) -> dict[str, Any]:
        columns = {"distance2": self.distance2, "farness": self.farness, "verdict": self.verdict}
        return {"unit": list(self.units), **columns}

"""From squared distances to verdicts."""

import warnings
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from ivcore._cutoffs.cutoff import Cutoff, flagging_cutoff
from ivcore._cutoffs.farness import Farness
from ivcore._support.arrays import Floats, Mask
from ivcore._support.errors import DataWarning
from ivcore._support.frames import Tabular, few
from ivcore.rules import RULES, check_level

VERDICTS = np.array(["regular", "mild", "extreme"])


def resolved_level(rule: str, verdict: str, level: float | None) -> float:
    """`level`, or the rule's default for the verdict."""
    level = getattr(RULES.get(rule), verdict, 0.0) if level is None else level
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

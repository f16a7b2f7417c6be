"""Rules for which units the final estimate is made from.

To add one, write a function from a raw fit and a level to a mask, and name it in `RULES`.
"""

from collections.abc import Callable
from dataclasses import dataclass

from ivcore._arrays import Floats, Mask
from ivcore.farness import Farness


@dataclass(frozen=True, eq=False)
class RawFit:
    """What a rule may go by: every unit's squared distance from the raw subset, and that subset."""

    distance2: Floats
    support: Mask
    n_variables: int


@dataclass(frozen=True)
class Rule:
    """`keep` gives the mask of the units that pass at a level."""

    keep: Callable[[RawFit, float], Mask]
    default_level: float


def _keep_by_farness(raw: RawFit, level: float) -> Mask:
    return raw.distance2 <= Farness.fit(raw.distance2).cutoff(level)


def _keep_raw_subset(raw: RawFit, level: float) -> Mask:
    return raw.support.copy()


RULES: dict[str, Rule] = {
    "farness": Rule(_keep_by_farness, default_level=0.95),
    "none": Rule(_keep_raw_subset, default_level=1.0),
}

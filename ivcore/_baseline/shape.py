"""What an interval owes to the skew and to the number of its records."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ivcore import _constants as constants
from ivcore._baseline.medians import Grouping
from ivcore._baseline.scales import among_peers
from ivcore._support.arrays import Floats

_ROUNDS = 6
_ASSUMED_LIMITS = (-30.0, 0.0)  # only a cell with fewer records than usual is judged differently


def knees(bounds: Floats, entities: Grouping) -> Floats:
    """For each entity, the value above which a variable is taken in logarithms; NaN if it is not.

    Logarithms suit positive values whose noise multiplies: the upper bound then strays much farther than
    the lower one, but by a like factor. A floor with spikes above it is left alone, as spikes are faults.
    """
    low, middle, high = entities.quantiles_at(bounds, 0.1, 0.5, 0.9)
    positive = low[0] > 0
    if not positive.any():
        return np.full(len(entities), np.nan)
    low, middle, high = low[:, positive], middle[:, positive], high[:, positive]
    with np.errstate(all="ignore"):
        if (middle[0] == middle[1]).all():  # single numbers: skewed as they are, and even in logarithms
            skew, log_skew = (
                (high - middle)[0] / (middle - low)[0],
                np.log(high / middle)[0] / np.log(middle / low)[0],
            )
            suits = (skew > 2) & (log_skew < 1.5)
        else:
            ratio, log_ratio = np.divide(*(high - low)[::-1]), np.divide(*np.log(high / low)[::-1])
            suits = (ratio > 3) & (log_ratio > 0.5) & (log_ratio < 2)
    knee = np.full(len(entities), np.nan)
    if 2 * suits.sum() > len(entities):
        knee[positive] = constants.NEAR_ZERO * middle[0]
    return knee


@dataclass(frozen=True)
class SizeEffect:
    """How centres and ranges move and spread with x, the logarithm of a unit's relative number of records.

    Attributes:
        shift: (parts, 2) the coefficients of x and x², in the entity's spread.
        slope: (parts,) the same for the logarithm of the scale, of x alone.
        limits: x is held between these, which are as far as the data went.
    """

    shift: Floats
    slope: Floats
    limits: tuple[float, float]

    @property
    def is_assumed(self) -> bool:
        """Whether sizes vary too little to learn from, so that the error of a mean is all that is known."""
        return self.limits == _ASSUMED_LIMITS

    @classmethod
    def fit(cls, x: Floats, values: Floats, entities: Grouping) -> tuple[Self, Floats]:
        """Also gives the (parts, entities) spreads.

        It takes turns at a Huber regression for the shift, and a gamma regression for the scale.
        """
        parts, known = len(values), np.isfinite(values).all(axis=0)
        x = x[known]
        if (
            len(x) < 3 * constants.FEWEST_UNITS
            or np.ptp(np.quantile(x, [0.25, 0.75])) < constants.LEAST_SIZE_SPREAD
        ):
            assumed = cls(np.zeros((parts, 2)), np.full(parts, -0.5), _ASSUMED_LIMITS)
            return assumed, np.zeros((parts, len(entities)))
        residuals = values - entities.quantiles(values)[:, entities.codes]
        spread = among_peers(residuals, entities)
        residuals = (residuals / np.where(spread > 0, spread, 1)[:, entities.codes])[:, known]
        ordered = np.sort(x)
        limits = float(ordered[1]), float(ordered[-2])  # no single unit decides its own expectation
        design = np.vander(x.clip(*limits), 3, increasing=True)
        shift, slope = np.zeros((parts, 2)), np.zeros(parts)
        for k, y in enumerate(residuals):
            if 2 * np.count_nonzero(y) < len(y):
                continue
            mean, log_scale = np.zeros(3), np.zeros(2)
            for _ in range(_ROUNDS):
                scale = np.exp(design[:, :2] @ log_scale)
                weights = (
                    np.sqrt(
                        constants.FAR_SCALES
                        / np.maximum(np.abs(y - design @ mean) / scale, constants.FAR_SCALES)
                    )
                    / scale
                )
                mean = np.linalg.lstsq(design * weights[:, None], y * weights)[0]
                squares = np.minimum(np.abs(y - design @ mean) / scale, constants.FAR_SCALES) ** 2
                log_scale += np.linalg.lstsq(design[:, :2], squares - 1)[0].clip(-2, 2) / 2
            shift[k], slope[k] = mean[1:], log_scale[1]
        return cls(shift, slope.clip(-1, 1), limits), spread

    def at(self, x: Floats) -> tuple[Floats, Floats]:
        """(parts, n) the shifts, and the factors on the scales."""
        x = x.clip(*self.limits)
        return self.shift @ np.stack([x, x * x]), np.exp(np.outer(self.slope, x))

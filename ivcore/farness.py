"""Farness: how far out a squared distance is among its peers, on a scale from 0 to 1."""

import warnings
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ivcore import yeo_johnson
from ivcore._arrays import Floats, as_floats
from ivcore.errors import DataError, DataWarning

# Squared distances carry no unit of measure and average p, so these suit data on any scale.
_ZERO_DISTANCE = 1e-10
_TIE_RESOLUTION = 1e-11


@dataclass(frozen=True)
class Farness:
    """A robustly fitted distribution function of squared distances (Raymaekers and Rousseeuw).

        farness(d²) = Φ((Y_power((d² − location)/scale) − transformed_location)/transformed_scale)

    Y is the Yeo-Johnson transform. As with any fitted distribution function, about 5% of clean data
    lie above 0.95: farness ranks units, and does not test them.
    """

    location: float
    scale: float
    power: float
    transformed_location: float
    transformed_scale: float

    @classmethod
    def fit(cls, distance2: ArrayLike) -> Self:
        """Fit to squared distances. Those that are zero take no part."""
        distance2 = as_floats(distance2, "the squared distances")
        if not distance2.size or not np.isfinite(distance2).all():
            raise DataError("farness needs at least one squared distance, and all must be finite")
        ordered = np.sort(distance2[distance2 > _ZERO_DISTANCE])
        if not ordered.size or ordered[-1] - ordered[0] <= _TIE_RESOLUTION * ordered[-1]:
            warnings.warn(
                "all units are equally far from the barycenter, so none stands out", DataWarning, stacklevel=2
            )
            common = float(ordered[0]) if ordered.size else 1.0
            return cls(common, common, 1.0, 0.0, 1.0)

        location, scale = yeo_johnson.median_and_spread(ordered)
        x = (ordered - location) / scale
        x[np.abs(ordered - location) <= _TIE_RESOLUTION * location] = 0  # or rounding would pass for a spread
        power = yeo_johnson.robust_power(x)
        return cls(location, scale, power, *yeo_johnson.median_and_spread(yeo_johnson.transform(x, power)))

    def __call__(self, distance2: ArrayLike) -> Floats:
        """The farness of each squared distance."""
        from scipy.special import ndtr  # slow to import, and not needed by every user of the package

        distance2 = as_floats(distance2, "the squared distances")
        y = yeo_johnson.transform((distance2.ravel() - self.location) / self.scale, self.power)
        farness = ndtr((y - self.transformed_location) / self.transformed_scale)
        return np.where(distance2 <= _ZERO_DISTANCE, 0.0, farness.reshape(distance2.shape))

    def cutoff(self, level: float) -> float:
        """The squared distance above which farness exceeds `level`; infinite if it never does."""
        from scipy.special import ndtri

        if not 0 < level < 1:
            raise ValueError(f"a farness level must be between 0 and 1, got {level}")
        y = self.transformed_location + self.transformed_scale * float(ndtri(level))
        return max(self.location + self.scale * yeo_johnson.inverse(y, self.power), _ZERO_DISTANCE)

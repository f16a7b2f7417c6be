"""Farness: how far out a squared distance is among its peers, on a scale from 0 to 1."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ivcore._cutoffs import yeo_johnson
from ivcore._support.arrays import Floats, as_floats
from ivcore._support.errors import DataError, warn

# Squared distances carry no unit of measure and average p, so these suit data on any scale.
_ZERO_DISTANCE = 1e-10
_TIE_RESOLUTION = 1e-11
_LARGEST_DISTANCE = 1e300  # leaves room to multiply
_POWER_SAMPLE = 10_000  # this many order statistics fix the power far better than sampling error does


@dataclass(frozen=True)
class Farness:
    """A robustly fitted distribution function of squared distances (Raymaekers and Rousseeuw).

        farness(d²) = Φ((Y_power((d² − location)/scale) − transformed_location)/transformed_scale)

    Y is the Yeo-Johnson transform. As with any fitted distribution function, about 5% of clean data
    lie above 0.95: farness ranks units, and does not test them.

    Examples:
        >>> import numpy as np
        >>> from ivcore import Farness
        >>> distance2 = np.random.default_rng(0).chisquare(3, size=10_000)
        >>> farness = Farness.fit(distance2)
        >>> round(float(np.mean(distance2 > farness.cutoff(0.95))), 2)  # the fitted law is an approximation
        0.03
    """

    location: float
    scale: float
    power: float
    transformed_location: float
    transformed_scale: float

    @classmethod
    def fit(cls, distance2: ArrayLike) -> Self:
        """Fit to squared distances. Those that are zero take no part."""
        return cls._fit_rows(as_floats(distance2, "the squared distances").reshape(1, -1))[0]

    @classmethod
    def _fit_rows(cls, distance2: Floats) -> list[Self]:
        """The fit to each row of a (k, n) array, in far less time than k calls of `fit`."""
        if not distance2.size or not np.isfinite(distance2).all():
            raise DataError("farness needs at least one squared distance, and all must be finite")
        ordered = np.sort(distance2, axis=1)
        np.minimum(ordered, _LARGEST_DISTANCE, out=ordered)
        zeros = np.count_nonzero(ordered <= _ZERO_DISTANCE, axis=1)
        fields = np.empty((len(ordered), 5))
        for count in set(zeros.tolist()):
            rows = np.flatnonzero(zeros == count)
            positive = ordered[rows, count:] if count < ordered.shape[1] else np.ones((len(rows), 1))
            equal = positive[:, -1] - positive[:, 0] <= _TIE_RESOLUTION * positive[:, -1]
            if equal.any():
                warn("all units are equally far from the barycenter, so none stands out")
                fields[rows[equal]] = [(common, common, 1, 0, 1) for common in positive[equal, 0]]
            if not equal.all():
                fields[rows[~equal]] = _fitted_fields(positive[~equal])
        return [cls(*row) for row in fields.tolist()]

    def __call__(self, distance2: ArrayLike) -> Floats:
        """The farness of each squared distance."""
        from scipy.special import ndtr  # slow to import, and not needed by every user of the package

        distance2 = as_floats(distance2, "the squared distances")
        x = yeo_johnson.standard_scores(distance2.ravel(), self.location, self.scale)
        y = yeo_johnson.transform(x, self.power)
        farness = ndtr(yeo_johnson.standard_scores(y, self.transformed_location, self.transformed_scale))
        return np.where(distance2 <= _ZERO_DISTANCE, 0.0, farness.reshape(distance2.shape))

    def cutoff(self, level: float) -> float:
        """The squared distance above which farness exceeds `level`; infinite if it never does."""
        from scipy.special import ndtri

        if not 0 < level < 1:
            raise ValueError(f"a farness level must be between 0 and 1, got {level}")
        y = self.transformed_location + self.transformed_scale * float(ndtri(level))
        return max(self.location + self.scale * float(yeo_johnson.inverse(y, self.power)), _ZERO_DISTANCE)


def _fitted_fields(ordered: Floats) -> Floats:
    """(k, 5) the fields of `Farness`, for rows of sorted positive distances that are not all equal."""
    location, scale = yeo_johnson.median_and_spread(ordered)
    x = yeo_johnson.standard_scores(ordered, location, scale)
    x[np.abs(ordered - location) <= _TIE_RESOLUTION * location] = 0  # or rounding would pass for a spread
    n = x.shape[1]
    count = min(n, _POWER_SAMPLE)
    power = yeo_johnson.robust_power(x[:, (2 * np.arange(count) + 1) * n // (2 * count)])
    transformed = yeo_johnson.median_and_spread(yeo_johnson.transform(x, power))
    return np.hstack([location, scale, power, *transformed])

"""Farness: how far out a squared distance is among its peers, on a scale from 0 to 1.

The power of its Yeo-Johnson transform is the reweighted maximum likelihood of Raymaekers and Rousseeuw,
which outliers cannot steer: it makes the bulk of the values normal and leaves the outliers outlying.

Many samples are handled at once: values are (k, n) with each row sorted, and what belongs to a whole
sample, such as its power, is a (k, 1) column.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ivcore._cutoffs.minimize import minimize_bounded
from ivcore._support.arrays import EPSILON, Floats, Mask, as_floats, special, standard_scores
from ivcore._support.errors import DataError, warn

# Squared distances carry no unit of measure and average p, so these suit data on any scale.
_ZERO_DISTANCE = 1e-10
_TIE_RESOLUTION = 1e-11
_LARGEST_DISTANCE = 1e300  # leaves room to multiply
_POWER_SAMPLE = 10_000  # this many order statistics fix the power far better than sampling error does

_POWER_RANGE = (-4.0, 6.0)
_MAX_WIDENINGS = 4
_TOLERANCE = EPSILON**0.25  # R's default, with which the published values were computed
_MAD_FACTOR = 1.4826
_HUBER_BEND = 1.5
_HUBER_CONSISTENCY = 0.7784655  # E min(Z², 1.5²) for a standard normal Z
_BISQUARE_WIDTH = 0.5
_CENTRAL_99 = 2.5758293035489  # the 0.995 quantile of the standard normal
_LARGEST_EXPONENT = 300.0  # keeps transformed values, and their squares, finite
_NEARLY_ZERO = 1e-100  # as an exponent it gives the logarithm, without a case of its own
_VANISHING_MAD = 1e-12  # relative to the location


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
        distance2 = as_floats(distance2, "the squared distances")
        x = standard_scores(distance2.ravel(), self.location, self.scale)
        y = yeo_johnson(x, self.power)
        farness = special.ndtr(standard_scores(y, self.transformed_location, self.transformed_scale))
        return np.where(distance2 <= _ZERO_DISTANCE, 0.0, farness.reshape(distance2.shape))

    def cutoff(self, level: float) -> float:
        """The squared distance above which farness exceeds `level`; infinite if it never does."""
        if not 0 < level < 1:
            raise ValueError(f"a farness level must be between 0 and 1, got {level}")
        y = self.transformed_location + self.transformed_scale * float(special.ndtri(level))
        return max(self.location + self.scale * float(inverse_yeo_johnson(y, self.power)), _ZERO_DISTANCE)


def _fitted_fields(ordered: Floats) -> Floats:
    """(k, 5) the fields of `Farness`, for rows of sorted positive distances that are not all equal."""
    location, scale = _median_and_spread(ordered)
    x = standard_scores(ordered, location, scale)
    x[np.abs(ordered - location) <= _TIE_RESOLUTION * location] = 0  # or rounding would pass for a spread
    n = x.shape[1]
    count = min(n, _POWER_SAMPLE)
    power = _robust_power(x[:, (2 * np.arange(count) + 1) * n // (2 * count)])
    transformed = _median_and_spread(yeo_johnson(x, power))
    return np.hstack([location, scale, power, *transformed])


def yeo_johnson(x: Floats, power: Floats | float) -> Floats:
    """Y_λ(x), with λ = `power`."""
    return _from_logs(_signed_logs(x), power)


def inverse_yeo_johnson(y: Floats | float, power: Floats | float) -> Floats:
    """The x with Y_λ(x) = y; infinite if the transform never gets as far as y."""
    exponent = _exponents(y, power)
    with np.errstate(over="ignore", divide="ignore"):
        log = np.log1p(np.maximum(exponent * y, -1)) / exponent
        return np.asarray(np.copysign(np.expm1(np.abs(log)), y))


def _median_and_spread(ordered: Floats) -> tuple[Floats, Floats]:
    """Each row's median and MAD; the standard deviation stands in for a MAD that vanishes."""
    n = ordered.shape[1]
    median = ordered[:, (n - 1) // 2, None] / 2 + ordered[:, n // 2, None] / 2
    return median, _spread(ordered, median)


def _robust_power(x: Floats) -> Floats:
    """For each row of standardised values, the λ that brings its centre closest to normal."""
    low, high = (np.full(len(x), end) for end in _POWER_RANGE)
    power, rows = np.empty(len(x)), np.arange(len(x))
    for _ in range(1 + _MAX_WIDENINGS):
        bounds = list(zip(low[rows].tolist(), high[rows].tolist(), strict=True))
        power[rows] = _reweighted_power(x[rows], bounds)
        margin = 0.05 * (high - low)
        at_low, at_high = power < low + margin, power > high - margin
        low, high = np.where(at_low, 2 * low - 1, low), np.where(at_high, 2 * high - 1, high)
        if not (rows := np.flatnonzero(at_low | at_high)).size:
            break
    return power[:, None]


def _reweighted_power(x: Floats, bounds: list[tuple[float, float]]) -> Floats:
    n = x.shape[1]
    scores = special.ndtri((np.arange(1, n + 1) - 1 / 3) / (n + 1 / 3))
    logs = _signed_logs(x)

    def misfit(power: Floats) -> Floats:
        gaps = (_huber_standardised(_rectified(x, logs, power[:, None])) - scores) / _BISQUARE_WIDTH
        closeness = 1 - np.minimum(gaps * gaps, 1)
        return np.asarray(1 - (closeness * closeness * closeness).sum(axis=1) / n)

    power = minimize_bounded(misfit, bounds, _TOLERANCE)
    transformed = _rectified(x, logs, power[:, None])
    shapeless = np.zeros(len(x), dtype=bool)  # one repeated value has no shape to correct
    for _ in range(2):
        central = np.abs(_huber_standardised(transformed)) <= _CENTRAL_99
        shapeless |= logs.min(1, where=central, initial=np.inf) >= logs.max(1, where=central, initial=-np.inf)
        power = _likeliest_power(logs, central, bounds)
        transformed = _from_logs(logs, power[:, None])
    return np.where(shapeless, 1.0, power)


def _likeliest_power(logs: Floats, central: Mask, bounds: list[tuple[float, float]]) -> Floats:
    """The λ of greatest likelihood under a normal law for the transformed central values."""
    weights = central / np.maximum(central.sum(axis=1, keepdims=True), 1)
    logs = logs * central
    mean_log = (weights * logs).sum(axis=1)

    def negative_log_likelihood(power: Floats) -> Floats:
        y = _from_logs(logs, power[:, None])
        y -= (weights * y).sum(axis=1, keepdims=True)
        variance = (weights * y * y).sum(axis=1)
        log_variance = np.log(variance, out=np.full(len(y), np.inf), where=variance > 0)
        return np.asarray(log_variance / 2 - (power - 1) * mean_log)

    return minimize_bounded(negative_log_likelihood, bounds, _TOLERANCE)


def _signed_logs(x: Floats) -> Floats:
    """sign(x) · ln(1 + |x|): the part of the transform that does not depend on the power."""
    return np.copysign(np.log1p(np.abs(x)), x)


def _exponents(values: Floats | float, power: Floats | float) -> Floats:
    return np.where(values >= 0, power + _NEARLY_ZERO, power - 2 + _NEARLY_ZERO)


def _from_logs(logs: Floats, power: Floats | float) -> Floats:
    exponent = _exponents(logs, power)
    return np.asarray(np.expm1(np.minimum(exponent * logs, _LARGEST_EXPONENT)) / exponent)


def _rectified(x: Floats, logs: Floats, power: Floats) -> Floats:
    """Y_λ, continued as a straight line on the side where it would pull outliers in."""
    y = _from_logs(logs, power)
    quarter = math.ceil(x.shape[1] / 4)
    above = power < 1
    height = 1.5 * np.where(above, y[:, -quarter, None], y[:, quarter - 1, None])
    height = np.minimum(height, -1 / np.minimum(power, -_NEARLY_ZERO) - 1e-5)
    height = np.maximum(height, 1 / np.minimum(2 - power, -_NEARLY_ZERO) + 1e-5)
    knot = np.minimum(np.maximum(inverse_yeo_johnson(height, power), x[:, :1]), x[:, -1:])
    log_knot = _signed_logs(knot)
    slope = np.exp(np.minimum((power - 1) * log_knot, _LARGEST_EXPONENT))
    return np.where((x >= knot) == above, _from_logs(log_knot, power) + slope * (x - knot), y)


def _huber_standardised(ordered: Floats) -> Floats:
    """Centre and scale each row by one step of Huber's estimators from the median and MAD."""
    median, spread = _median_and_spread(ordered)
    bend = _HUBER_BEND * np.maximum(spread, _NEARLY_ZERO)
    offsets = ordered - median
    weights = bend / np.maximum(np.abs(offsets), bend)
    location = median + (weights * offsets).sum(axis=1, keepdims=True) / weights.sum(axis=1, keepdims=True)
    residuals = standard_scores(ordered, location, np.maximum(_spread(ordered, location), _NEARLY_ZERO))
    clipped = np.minimum(residuals * residuals, _HUBER_BEND**2).sum(axis=1, keepdims=True)
    variance = clipped / (ordered.shape[1] * _HUBER_CONSISTENCY)
    return np.asarray(residuals / np.sqrt(variance + _NEARLY_ZERO))


def _spread(ordered: Floats, location: Floats) -> Floats:
    n = ordered.shape[1]
    middle = _kth_nearest(ordered, location, n // 2 + 1)
    if n % 2 == 0:
        middle = middle / 2 + _kth_nearest(ordered, location, n // 2) / 2
    spread = _MAD_FACTOR * middle
    vanishing = spread <= _VANISHING_MAD * np.abs(location)
    if n > 1 and vanishing.any():
        largest = np.abs(ordered).max(axis=1, keepdims=True)
        unit = np.ldexp(0.5, np.frexp(largest)[1])  # keeps the squares finite, and divides exactly
        spread = np.where(vanishing, unit * (ordered / unit).std(axis=1, ddof=1, keepdims=True), spread)
    return spread


def _kth_nearest(ordered: Floats, location: Floats, k: int) -> Floats:
    """The k-th smallest distance to `location`. The k nearest of sorted values are a run of them."""
    runs = np.maximum(location - ordered[:, : ordered.shape[1] - k + 1], ordered[:, k - 1 :] - location)
    return np.asarray(runs.min(axis=1, keepdims=True))

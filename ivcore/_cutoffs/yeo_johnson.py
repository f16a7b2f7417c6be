"""The Yeo-Johnson transform, and a choice of its power that outliers cannot steer.

The choice is the reweighted maximum likelihood of Raymaekers and Rousseeuw: it makes the bulk of the
values normal and leaves the outliers outlying.

Many samples are handled at once: values are (k, n) with each row sorted, and what belongs to a whole
sample, such as its power, is a (k, 1) column.
"""

import math

import numpy as np

from ivcore._cutoffs.minimize import minimize_bounded
from ivcore._support.arrays import EPSILON, Floats, Mask

_POWER_RANGE = (-4.0, 6.0)
_MAX_WIDENINGS = 4
_TOLERANCE = EPSILON**0.25  # R's default, with which the published values were computed
_MAD_FACTOR = 1.4826
_HUBER_BEND = 1.5
_HUBER_CONSISTENCY = 0.7784655  # E min(Z², 1.5²) for a standard normal Z
_BISQUARE_WIDTH = 0.5
_CENTRAL_99 = 2.5758293035489  # the 0.995 quantile of the standard normal
_LARGEST_EXPONENT = 300.0  # keeps transformed values, and their squares, finite
_LARGEST_SCORE = 1e100  # likewise for standardised values
_NEARLY_ZERO = 1e-100  # as an exponent it gives the logarithm, without a case of its own
_VANISHING_MAD = 1e-12  # relative to the location


def transform(x: Floats, power: Floats | float) -> Floats:
    """Y_λ(x), with λ = `power`."""
    return _from_logs(_signed_logs(x), power)


def inverse(y: Floats | float, power: Floats | float) -> Floats:
    """The x with Y_λ(x) = y; infinite if the transform never gets as far as y."""
    exponent = _exponents(y, power)
    with np.errstate(over="ignore", divide="ignore"):
        log = np.log1p(np.maximum(exponent * y, -1)) / exponent
        x: Floats = np.copysign(np.expm1(np.abs(log)), y)
    return x


def median_and_spread(ordered: Floats) -> tuple[Floats, Floats]:
    """Each row's median and MAD; the standard deviation stands in for a MAD that vanishes."""
    n = ordered.shape[1]
    median = ordered[:, (n - 1) // 2, None] / 2 + ordered[:, n // 2, None] / 2
    return median, _spread(ordered, median)


def standard_scores(values: Floats, location: Floats | float, scale: Floats | float) -> Floats:
    """(values − location)/scale, cut where squares would overflow."""
    with np.errstate(over="ignore"):
        scores: Floats = (values - location) / scale
    np.minimum(scores, _LARGEST_SCORE, out=scores)
    return np.maximum(scores, -_LARGEST_SCORE, out=scores)


def robust_power(x: Floats) -> Floats:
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
    from scipy.special import ndtri  # slow to import, and not needed by every user of the package

    n = x.shape[1]
    scores = ndtri((np.arange(1, n + 1) - 1 / 3) / (n + 1 / 3))
    logs = _signed_logs(x)

    def misfit(power: Floats) -> Floats:
        gaps = (_huber_standardised(_rectified(x, logs, power[:, None])) - scores) / _BISQUARE_WIDTH
        closeness = 1 - np.minimum(gaps * gaps, 1)
        result: Floats = 1 - (closeness * closeness * closeness).sum(axis=1) / n
        return result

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
        result: Floats = log_variance / 2 - (power - 1) * mean_log
        return result

    return minimize_bounded(negative_log_likelihood, bounds, _TOLERANCE)


def _signed_logs(x: Floats) -> Floats:
    """sign(x) · ln(1 + |x|): the part of the transform that does not depend on the power."""
    return np.copysign(np.log1p(np.abs(x)), x)


def _exponents(values: Floats | float, power: Floats | float) -> Floats:
    return np.where(values >= 0, power + _NEARLY_ZERO, power - 2 + _NEARLY_ZERO)


def _from_logs(logs: Floats, power: Floats | float) -> Floats:
    exponent = _exponents(logs, power)
    transformed: Floats = np.expm1(np.minimum(exponent * logs, _LARGEST_EXPONENT)) / exponent
    return transformed


def _rectified(x: Floats, logs: Floats, power: Floats) -> Floats:
    """Y_λ, continued as a straight line on the side where it would pull outliers in."""
    y = _from_logs(logs, power)
    quarter = math.ceil(x.shape[1] / 4)
    above = power < 1
    height = 1.5 * np.where(above, y[:, -quarter, None], y[:, quarter - 1, None])
    height = np.minimum(height, -1 / np.minimum(power, -_NEARLY_ZERO) - 1e-5)
    height = np.maximum(height, 1 / np.minimum(2 - power, -_NEARLY_ZERO) + 1e-5)
    knot = np.minimum(np.maximum(inverse(height, power), x[:, :1]), x[:, -1:])
    log_knot = _signed_logs(knot)
    slope = np.exp(np.minimum((power - 1) * log_knot, _LARGEST_EXPONENT))
    return np.where((x >= knot) == above, _from_logs(log_knot, power) + slope * (x - knot), y)


def _huber_standardised(ordered: Floats) -> Floats:
    """Centre and scale each row by one step of Huber's estimators from the median and MAD."""
    median, spread = median_and_spread(ordered)
    bend = _HUBER_BEND * np.maximum(spread, _NEARLY_ZERO)
    offsets = ordered - median
    weights = bend / np.maximum(np.abs(offsets), bend)
    location = median + (weights * offsets).sum(axis=1, keepdims=True) / weights.sum(axis=1, keepdims=True)
    residuals = standard_scores(ordered, location, np.maximum(_spread(ordered, location), _NEARLY_ZERO))
    clipped = np.minimum(residuals * residuals, _HUBER_BEND**2).sum(axis=1, keepdims=True)
    variance = clipped / (ordered.shape[1] * _HUBER_CONSISTENCY)
    standard: Floats = residuals / np.sqrt(variance + _NEARLY_ZERO)
    return standard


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
    nearest: Floats = runs.min(axis=1, keepdims=True)
    return nearest

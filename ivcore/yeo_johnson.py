"""The Yeo-Johnson transform, and a choice of its power that outliers cannot steer.

The choice is the reweighted maximum likelihood of Raymaekers and Rousseeuw: it makes the bulk of the
values normal and leaves the outliers outlying.
"""

import math
from functools import partial

import numpy as np

from ivcore._arrays import EPSILON, Floats
from ivcore._minimize import minimize_bounded

_POWER_RANGE = (-4.0, 6.0)
_MAX_WIDENINGS = 4
_TOLERANCE = EPSILON**0.25  # R's default, with which the published values were computed
_MAD_FACTOR = 1.4826
_HUBER_BEND = 1.5
_HUBER_CONSISTENCY = 0.7784655  # E min(Z², 1.5²) for a standard normal Z
_BISQUARE_WIDTH = 0.5
_CENTRAL_99 = 2.5758293035489  # the 0.995 quantile of the standard normal
_LARGEST_EXPONENT = 300.0  # keeps transformed values, and their squares, finite
_VANISHING_MAD = 1e-12  # relative to the location


def transform(x: Floats, power: float) -> Floats:
    """Y_λ(x), with λ = `power`."""
    return _from_logs(_signed_logs(x), power)


def inverse(y: float, power: float) -> float:
    """The x with Y_λ(x) = y; infinite if the transform never gets as far as y."""
    exponent = power if y >= 0 else 2 - power
    if exponent * abs(y) <= -1:
        return math.copysign(math.inf, y)
    log = math.log1p(exponent * abs(y)) / exponent if exponent else abs(y)
    with np.errstate(over="ignore"):
        return math.copysign(np.expm1(log), y)


def median_and_spread(ordered: Floats) -> tuple[float, float]:
    """The median and MAD of sorted values; the standard deviation stands in for a MAD that vanishes."""
    n = len(ordered)
    median = float(ordered[(n - 1) // 2] + ordered[n // 2]) / 2
    return median, _spread(ordered, median)


def robust_power(x: Floats) -> float:
    """The λ that brings the centre of the sorted, standardised values `x` closest to normal."""
    from scipy.special import ndtri  # slow to import, and not needed by every user of the package

    n = len(x)
    scores = ndtri((np.arange(1, n + 1) - 1 / 3) / (n + 1 / 3))
    logs = _signed_logs(x)
    low, high = _POWER_RANGE
    for _ in range(1 + _MAX_WIDENINGS):
        power = _reweighted_power(x, logs, scores, low, high)
        margin = 0.05 * (high - low)
        if power < low + margin:
            low = 2 * low - 1
        elif power > high - margin:
            high = 2 * high - 1
        else:
            break
    return power


def _reweighted_power(x: Floats, logs: Floats, scores: Floats, low: float, high: float) -> float:
    def misfit(power: float) -> float:
        gaps = (_huber_standardised(_rectified(x, logs, power)) - scores) / _BISQUARE_WIDTH
        closeness = 1 - np.minimum(np.abs(gaps), 1) ** 2
        return 1 - float(np.mean(closeness * closeness * closeness))

    power = minimize_bounded(misfit, low, high, _TOLERANCE)
    transformed = _rectified(x, logs, power)
    for _ in range(2):
        central = logs[np.abs(_huber_standardised(transformed)) <= _CENTRAL_99]
        if not central.size or central[0] == central[-1]:
            return 1.0  # one repeated value has no shape to correct
        power = minimize_bounded(partial(_negative_log_likelihood, central), low, high, _TOLERANCE)
        transformed = _from_logs(logs, power)
    return power


def _negative_log_likelihood(logs: Floats, power: float) -> float:
    """Per value and up to a constant, under a normal law for the transformed values."""
    variance = float(_from_logs(logs, power).var())
    return math.log(variance) / 2 - (power - 1) * float(logs.mean()) if variance else math.inf


def _signed_logs(x: Floats) -> Floats:
    """sign(x) · ln(1 + |x|): the part of the transform that does not depend on the power."""
    return np.copysign(np.log1p(np.abs(x)), x)


def _from_logs(logs: Floats, power: float) -> Floats:
    exponent = np.where(logs >= 0, power, power - 2)
    grown = np.expm1(np.minimum(exponent * logs, _LARGEST_EXPONENT))
    transformed: Floats = np.divide(grown, exponent, out=logs.copy(), where=exponent != 0)
    return transformed


def _rectified(x: Floats, logs: Floats, power: float) -> Floats:
    """Y_λ of sorted values, continued as a straight line on the side where it would pull outliers in."""
    y = _from_logs(logs, power)
    if power == 1:
        return y
    quarter = math.ceil(len(x) / 4)
    height = 1.5 * float(y[-quarter] if power < 1 else y[quarter - 1])
    if power < 0:
        height = min(height, -1 / power - 1e-5)
    elif power > 2:
        height = max(height, 1 / (2 - power) + 1e-5)
    knot = np.clip([inverse(height, power)], x[0], x[-1])
    slope = np.exp((power - 1) * _signed_logs(knot))
    split = int(np.searchsorted(x, knot[0]))
    tail = slice(split, None) if power < 1 else slice(split)
    y[tail] = transform(knot, power) + slope * (x[tail] - knot)
    return y


def _huber_standardised(ordered: Floats) -> Floats:
    """Centre and scale sorted values by one step of Huber's estimators from the median and MAD."""
    median, spread = median_and_spread(ordered)
    if spread == 0:
        return np.zeros_like(ordered)
    bend = _HUBER_BEND * spread
    weights = bend / np.maximum(np.abs(ordered - median), bend)
    location = float((weights * ordered).sum() / weights.sum())
    residuals = (ordered - location) / _spread(ordered, location)
    clipped = np.clip(residuals, -_HUBER_BEND, _HUBER_BEND)
    return residuals / math.sqrt(float(np.mean(clipped * clipped)) / _HUBER_CONSISTENCY)


def _spread(ordered: Floats, location: float) -> float:
    n = len(ordered)
    middle = _kth_nearest(ordered, location, (n + 1) // 2) + _kth_nearest(ordered, location, n // 2 + 1)
    mad = _MAD_FACTOR * middle / 2
    if mad > _VANISHING_MAD * abs(location):
        return mad
    return float(ordered.std(ddof=1)) if n > 1 else 0.0


def _kth_nearest(ordered: Floats, location: float, k: int) -> float:
    """The k-th smallest distance to `location`. The k nearest of sorted values are a run of them."""
    return float(np.maximum(location - ordered[: len(ordered) - k + 1], ordered[k - 1 :] - location).min())

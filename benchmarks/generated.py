"""Generated data, clean or with a planted fault, scored as the config of `init` scores them."""

import warnings

import numpy as np

from ivcore import IMCD, Baseline, DataWarning, IntervalData

START = np.datetime64("2024-01-01")


def alerts(data, **units):
    """The detection. With `units`, as for records, it is of the residuals from a baseline."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        data = Baseline().fit_transform(data, **units) if units else data
        return IMCD(shrinkage="auto").fit(data).detect(data, rule="alert")


def flagged(data, **units):
    return alerts(data, **units).verdict != "regular"


def noise(rng, shape, correlation):
    """Standard normal, with correlation^|j − l| between variables j and l, the last axis."""
    lags = np.abs(np.subtract.outer(range(shape[-1]), range(shape[-1])))
    return rng.standard_normal(shape) @ np.linalg.cholesky(correlation**lags).T


def intervals(rng, n, p, correlation=0.5, degrees=None):
    """Gaussian centres and ranges; with `degrees`, multivariate t."""
    center, width = noise(rng, (2, n, p), correlation)
    stretch = np.sqrt(degrees / rng.chisquare(degrees, (n, 1))) if degrees else 1
    return IntervalData.from_centers(center * stretch, np.abs(12 + width * stretch))


def records(rng, sizes, p, *, lognormal=False):
    """Units of these sizes, whose records all follow one law."""
    values = noise(rng, (sizes.sum(), p), 0.5)
    return IntervalData.from_records(
        np.exp(values) if lognormal else values, np.repeat(range(len(sizes)), sizes)
    )


def calendar(n, entities, hours=24):
    """The entity and the time of n units, which take turns."""
    return {
        "entity": np.arange(n) % entities,
        "time": START + np.arange(n) // entities * np.timedelta64(hours, "h"),
    }


def lasting_fault(rng, *, entities, hours, factor, days, start, noise_share=0.1):
    """70 days of three variables, 24 records a bucket. Gives data, calendar and faulty units."""
    n = entities * 70 * 24 // hours
    units = calendar(n, entities, hours)
    day = (units["time"] - START) // np.timedelta64(1, "D")
    faulty = (units["entity"] == 0) & (day >= start) & (day < start + days)
    level = rng.uniform(20, 200, (entities, 3))[units["entity"]]
    values = level[:, None] * (1 + noise_share * noise(rng, (n, 24, 3), 0.5))
    values[faulty, :, 0] *= factor
    return (
        IntervalData.from_bounds(values.min(axis=1), values.max(axis=1), mean=values.mean(axis=1)),
        units,
        faulty,
    )

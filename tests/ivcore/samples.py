"""Generated interval data."""

import numpy as np
from hypothesis import strategies as st

from ivcore import IntervalData, Latent

seeds = st.integers(0, 2**32 - 1)
LEVELS = (np.arange(200) + 0.5) / 200


def skewed_quantiles(p):
    """(p, 200) step quantile functions, different for each variable and none symmetric."""
    return 2 * LEVELS ** np.linspace(0.4, 2.5, p)[:, None] - 1


def skewed_latent(p):
    quantiles = skewed_quantiles(p)
    return Latent(mean=quantiles.mean(axis=1), cross_moments=quantiles @ quantiles.T / len(LEVELS))


def from_centers(center, width, latent=None):
    return IntervalData.from_bounds(center - width / 2, center + width / 2, latent=latent)


def correlated(n, p, seed=0, outliers=0):
    """Correlated centres and ranges. The first `outliers` units are far out in the first variable."""
    rng = np.random.default_rng(seed)
    center = rng.normal(size=(n, p)) + rng.normal(size=(n, 1))
    width = rng.gamma(4, 0.4, size=(n, p)) + 0.3 * np.abs(center)
    center[:outliers, 0] += 20
    return from_centers(center, width, skewed_latent(p))


def mapped(data, function):
    """The same data with `function` applied to both arrays of bounds."""
    return IntervalData.from_bounds(function(data.lower), function(data.upper), latent=data.latent)

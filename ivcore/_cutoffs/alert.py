"""A cutoff that clean data rarely pass, whatever their size and their tails. It is ours, not the papers'."""

import math

import numpy as np

from ivcore import _constants as constants
from ivcore._support.arrays import Floats


def alert_cutoff(ordered: Floats, degrees: int, n_fitted: int) -> float:
    """For squared distances in rising order, from an estimate on `n_fitted` units.

    It is a multiple of their median: at least what Gaussian data need, and more the wider their bulk is
    spread. It stops at what Student's t₄ needs, since a tail heavier than that is made of faults.
    """
    from scipy.special import chdtri, fdtri

    n = len(ordered)
    tail, error = constants.FALSE_RUNS / n, 1 + constants.QUANTILE_ERROR / math.sqrt(n)
    quartile, median = np.quantile(ordered, [0.25, 0.5])

    def gaussian(k: float) -> float:
        # An F law, since the median is itself an estimate, worth about half of the units.
        return float(k * fdtri(k, n * k / 2, 1 - tail) / chdtri(k, 0.5))

    # The degrees of the χ² law whose lower half is spread as widely as ours may be. A heavy tail shows
    # only faintly there, so any spread beyond the Gaussian one is magnified.
    grid = np.geomspace(degrees, 0.5, 40)
    spreads = np.log(chdtri(grid, 0.5) / chdtri(grid, 0.75))
    spread = math.log(median / quartile) if quartile > 0 else math.inf
    spread = (
        spread * error
        + constants.MAGNIFIED_SPREAD * max(spread - spreads[0], 0)
        + constants.SPREAD_ERROR / math.sqrt(n)
    )
    alike = float(np.interp(spread, spreads, grid))
    heavy = (
        error
        * fdtri(degrees, constants.HEAVY_DEGREES, 1 - constants.HEAVY_SHARE)
        / fdtri(degrees, constants.HEAVY_DEGREES, 0.5)
    )
    heavy *= 1 + 1.5 * degrees / n_fitted  # the estimate's error weighs most on the far units
    cutoff = max(median * max(gaussian(degrees), min(gaussian(alike), heavy)), chdtri(degrees, tail))
    return outside(cutoff, degrees, n_fitted)


def outside(distance2: float, degrees: int, n_fitted: int) -> float:
    """How far a unit seems that had no part in the estimate: Sherman and Morrison's factor, bounded."""
    return float(distance2 * (1 + min(distance2, 2 * degrees) / n_fitted))

"""A cutoff that clean data rarely pass, whatever their size and their tails. It is ours, not the papers'."""

import numpy as np

from ivcore import _constants as constants
from ivcore._support.arrays import Floats, special


def alert_cutoff(ordered: Floats, degrees: int, n_fitted: int, persistence: float = 0.0) -> float:
    """For squared distances in rising order, from an estimate on `n_fitted` units.

    It is what Gaussian data need, or more if the bulk of the distances shows a longer tail. It stops at what
    Student's t₄ needs, since a tail heavier than that is made of faults. Where distances have
    `persistence`, flags come in runs. A run is one incident, so as many more units may be flagged.
    """
    n, tail = len(ordered), constants.FALSE_RUNS / len(ordered)
    # The edge is a unit of the bulk: the next one may be a fault, however far.
    median, edge = np.median(ordered), ordered[int(constants.BULK * (n - 1))]
    # An F law, since the median is itself an estimate, worth about half of the units.
    ratio = special.fdtri(degrees, n * degrees / 2, 1 - tail) / special.chdtri(degrees, 0.5)
    gaussian = outside(max(median * degrees * ratio, special.chdtri(degrees, tail)), degrees, n_fitted)
    # The least and greatest of Gaussian records have a longer tail than the records themselves.
    extreme = median + min(3 * special.chdtri(1, tail), constants.LEAST_EXCESS)

    persistence = min(persistence, constants.MOST_PERSISTENCE)
    share = constants.HEAVY_SHARE * (1 + persistence) / (1 - persistence)  # by the effective sample size
    middle, bulk, far = special.fdtri(degrees, constants.HEAVY_DEGREES, [0.5, constants.BULK, 1 - share])
    allowance = 1 + constants.QUANTILE_ERROR / np.sqrt(n)
    spread = edge / median / (bulk / middle) * allowance if median > 0 else 0
    heavy = outside(median * far / middle * min(spread, 1) ** constants.TAIL_POWER, degrees, n_fitted)
    return float(max(gaussian, extreme, heavy))


def outside(distance2: float, degrees: int, n_fitted: int) -> float:
    """How far a unit seems that had no part in the estimate: Sherman and Morrison's factor, bounded."""
    return float(distance2 * (1 + min(distance2, 2 * degrees) / n_fitted))

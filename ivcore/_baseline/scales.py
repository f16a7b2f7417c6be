"""How far values usually stray from what is usual. Residuals are (k, n), with NaN for those not learnt from.

A robust scale is zero for a variable that is mostly flat, which makes every blip infinitely far. A plain
one grows with a fault, which then hides itself. These lie between the two.
"""

import numpy as np

from ivcore import _constants as constants
from ivcore._baseline.medians import Grouping, quantile
from ivcore._support.arrays import Floats, Ints, Mask, chunks

NORMAL_MEDIAN, NORMAL_Q3 = 0.6745, 1.1503  # of |z|, for a standard normal z


def among_peers(residuals: Floats, entities: Grouping) -> Floats:
    """(k, entities) for units that have no order in time."""
    sizes = np.abs(residuals)
    robust = np.fmax(
        entities.quantiles(sizes) / NORMAL_MEDIAN, entities.quantiles(sizes, 0.75) / NORMAL_Q3 / 1.5
    )
    blip = entities.quantiles(np.where(sizes > 0, sizes, np.nan))
    return np.nan_to_num(np.where(robust > 0, robust, blip / constants.BLIP_SCALES))


def over_time(residuals: Floats, entities: Grouping) -> tuple[Floats, Floats]:
    """(k, n) for each unit, without the stretch of time around it, and (k, entities) for later units.

    It is a root mean square, so what recurs widens it; but a fault counts little, however large, as long
    as it lasts less than a fifth of the history. Units must be sorted by entity and then by time.
    """
    entity, learnt = entities.codes, ~np.isnan(residuals[0])
    count = np.bincount(entity, learnt).astype(np.int64)
    before = np.minimum(np.cumsum(learnt) - learnt - (np.cumsum(count) - count)[entity], count[entity] - 1)
    stretch = (
        np.maximum(before, 0) * np.minimum(count, constants.STRETCHES)[entity] // np.maximum(count[entity], 1)
    )
    place, size = entity * constants.STRETCHES + stretch, len(entities) * constants.STRETCHES
    filled = np.bincount(place, learnt, size)

    own, later = np.empty(residuals.shape), np.empty((len(residuals), len(entities)))
    for k, row in enumerate(np.nan_to_num(np.abs(residuals))):
        peak: Floats = np.zeros(size)
        np.maximum.at(peak, place, row)
        unit = np.where(peak > 0, peak, 1)  # so that no square overflows
        with np.errstate(invalid="ignore"):
            root = unit * np.sqrt(np.bincount(place, (row / unit[place]) ** 2, size) / filled)
        root, peak = root.reshape(-1, constants.STRETCHES), peak.reshape(-1, constants.STRETCHES)
        flat = np.bincount(entity, row > 0) < constants.FLAT_SHARE * count
        scales = np.empty((len(entities), constants.STRETCHES + 1))
        for some in chunks(len(entities), constants.STRETCHES**2, values=1 << 20):
            scales[some] = _without_each(root[some], peak[some], flat[some], count[some])
        own[k], later[k] = scales[entity, stretch], scales[:, -1]
    return own, later


def _without_each(root: Floats, peak: Floats, flat: Mask, count: Ints) -> Floats:
    """(entities, stretches + 1) the scale without each stretch's episode, and last with all stretches."""
    ordered = np.sort(root)
    rank = np.ceil(
        constants.ORDINARY_STRETCHES * np.maximum((ordered == ordered).sum(axis=1, keepdims=True) - 1, 0)
    )
    ordinary = np.take_along_axis(ordered, rank.astype(np.intp), 1)
    raised = root > np.sqrt(constants.RAISED_STRETCH) * ordinary
    gap = np.abs(np.subtract.outer(np.arange(constants.STRETCHES), np.arange(constants.STRETCHES)))
    episode = (gap == 0) | ((gap <= constants.NEARBY_STRETCHES) & raised[:, :, None] & raised[:, None, :])
    kept = ~np.concatenate([episode, np.zeros_like(episode[:, :1])], axis=1) & ~np.isnan(root[:, None, :])

    unit = np.where(ordinary > 0, ordinary, 1)
    squares = np.nan_to_num(np.minimum(root / unit, np.sqrt(constants.STRETCH_CAP)) ** 2) * (ordinary > 0)
    # In a short history a stretch does count for itself, or a chance low scale would give false alarms.
    own = np.minimum(constants.SHORT_HISTORY / np.maximum(count, 1), 1)[:, None] * (
        np.arange(constants.STRETCHES + 1) < constants.STRETCHES
    )
    total = np.einsum("eij,ej->ei", kept, squares) + own * np.pad(squares, ((0, 0), (0, 1)))
    scale: Floats = unit * np.sqrt(total / np.maximum(kept.sum(axis=2) + own, 1))
    flat = flat | (ordinary[:, 0] == 0)
    blips = np.where(kept[flat] & (peak[flat, None, :] > 0), peak[flat, None, :], np.nan)
    scale[flat] = np.fmax(scale[flat], quantile(np.sort(blips), 0.5) / constants.BLIP_SCALES)
    return scale


def least_for_steps(residuals: Floats, entities: Grouping) -> Floats:
    """(entities,) the least scale of a variable that often moves, but only in whole steps.

    A step is about the smallest move that is common. Where values are fine, that is far below the scale.
    """
    sizes = np.abs(residuals)
    step = entities.quantiles(np.where(sizes > 0, sizes, np.nan), 0.1)
    return np.asarray(
        constants.STEP_SHARE
        * np.where(entities.means(np.sign(sizes)) >= constants.FLAT_SHARE, step, 0).max(axis=0)
    )


def allowance(count: Ints) -> Floats:
    """What widens a scale from `count` values, so that three of it are as rare as for a known one."""
    from scipy.special import ndtr, stdtrit

    distinct, inverse = np.unique(count, return_inverse=True)
    return np.asarray(stdtrit(np.maximum(distinct - 1, 1), ndtr(3)) / 3)[inverse]

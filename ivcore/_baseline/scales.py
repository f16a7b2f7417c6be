"""How far values usually stray from what is usual. Residuals are (k, n), with NaN for those not learnt from.

A robust scale is zero for a variable that is mostly flat, which makes every blip infinitely far. A plain
one grows with a fault, which then hides itself. These lie between the two.
"""

import numpy as np

from ivcore import _constants as constants
from ivcore._baseline.medians import Grouping, quantile
from ivcore._support.arrays import Floats, Ints, Mask, chunks, finite, special

NORMAL_MEDIAN, NORMAL_Q3 = 0.6745, 1.1503  # of |z|, for a standard normal z


def of(residuals: Floats, entities: Grouping, *, has_time: bool, least: Floats) -> tuple[Floats, Floats]:
    """(k, n) the scale for each of these units, and (k, entities) for later ones."""
    entity = entities.codes
    if has_time:
        own, later = _over_time(residuals, entities)
    else:
        own = (later := among_peers(residuals, entities))[:, entity]
    own, later = np.maximum(own, least[entity]), np.maximum(later, least)
    own, later = _borrowed(own, later, entity), _borrowed(later, later, np.arange(len(entities)))
    if len(entities) == 1:  # with one scale for all units, the fit makes up for its error
        return own, later
    wider = allowance(entities.sums(~np.isnan(residuals[:1]))[0])
    return own * wider[entity], later * wider


def proportion(residuals: Floats, center: Floats, magnitude: Floats, entities: Grouping) -> Floats:
    """(k, entities) how much of the noise is proportional to the usual centre, by a regression on that."""
    entity, sizes = entities.codes, np.abs(residuals)
    x = np.where(np.isnan(sizes[0]), np.nan, factor(center, magnitude[entity], np.ones(1)))
    most = constants.FAR_SCALES * entities.quantiles(sizes, 0.9)[:, entity] * np.maximum(x, 1)
    sizes = np.minimum(sizes, most)
    mean = entities.means(sizes)
    sizes /= np.where(mean > 0, mean, 1)[:, entity]
    x = x[None] - entities.means(x[None])[:, entity]
    # Where the usual centre hardly varies, the data cannot tell, and the estimate stays near a half.
    slope = (entities.sums(sizes * x) + 2.5) / (entities.sums(x * x) + 5)
    return np.asarray(np.clip(slope, 0, 1 - constants.NEAR_ZERO))


def factor(center: Floats, magnitude: Floats, proportion: Floats) -> Floats:
    """What a scale is multiplied by where this centre is usual."""
    divisor = np.where(magnitude > 0, magnitude, np.inf)
    return np.asarray(1 - proportion + proportion * np.abs(center) / divisor)


def at_rest(values: Floats, center: Floats, magnitude: Floats, entities: Grouping) -> Mask:
    """(n,) the units that are zero when they usually are, as a meter is at night.

    They say nothing of the noise at other times. A variable that is nearly always zero is flat instead.
    """
    entity = entities.codes
    is_idle = np.abs(center) < constants.NEAR_ZERO * magnitude[entity]
    resting = is_idle & (values[:2] == 0).all(axis=0)
    share = entities.means(np.where(np.isnan(values[:1]), np.nan, resting))[0]
    return np.asarray(resting & (share <= 1 - constants.FLAT_SHARE)[entity])


def among_peers(residuals: Floats, entities: Grouping) -> Floats:
    """(k, entities) for units that have no order in time."""
    sizes = np.abs(residuals)
    median, quartile = entities.quantiles_at(sizes, 0.5, 0.75)
    robust = np.fmax(median / NORMAL_MEDIAN, quartile / NORMAL_Q3 / 1.5)
    if (robust > 0).all():
        return finite(robust)
    blip = entities.quantiles(np.where(sizes > 0, sizes, np.nan))
    return np.nan_to_num(np.where(robust > 0, robust, blip / constants.FAR_SCALES))


def _over_time(residuals: Floats, entities: Grouping) -> tuple[Floats, Floats]:
    """(k, n) for each unit, without the stretch of time around it, and (k, entities) for later units.

    It is a root mean square, so what recurs widens it; but a fault counts little, however large, as long
    as it lasts less than a fifth of the history. Units must be sorted by entity and then by time.
    """
    entity, learnt = entities.codes, ~np.isnan(residuals[0])
    count = np.bincount(entity, learnt).astype(np.int64)
    before = np.minimum(np.cumsum(learnt) - learnt - (np.cumsum(count) - count)[entity], count[entity] - 1)
    stretches = np.minimum(count, constants.STRETCHES)
    stretch = np.maximum(before, 0) * stretches[entity] // np.maximum(count[entity], 1)
    place, size = entity * constants.STRETCHES + stretch, len(entities) * constants.STRETCHES
    filled = np.bincount(place, learnt, size)

    own, later = np.empty(residuals.shape), np.empty((len(residuals), len(entities)))
    for k, row in enumerate(finite(np.abs(residuals))):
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
    last = np.maximum((ordered == ordered).sum(axis=1, keepdims=True) - 1, 0)
    ordinary = np.take_along_axis(ordered, np.ceil(constants.ORDINARY_STRETCHES * last).astype(np.intp), 1)
    raised = root > np.sqrt(constants.RAISED_STRETCH) * ordinary
    gap = np.abs(np.subtract.outer(np.arange(constants.STRETCHES), np.arange(constants.STRETCHES)))
    episode = (gap == 0) | ((gap <= constants.NEARBY_STRETCHES) & raised[:, :, None] & raised[:, None, :])
    kept = ~np.concatenate([episode, np.zeros_like(episode[:, :1])], axis=1) & ~np.isnan(root[:, None, :])

    unit = np.where(ordinary > 0, ordinary, 1)
    squares = np.nan_to_num(np.minimum(root / unit, constants.FAR_SCALES) ** 2) * (ordinary > 0)
    # In a short history a stretch does count for itself, or a chance low scale would give false alarms.
    is_stretch = np.arange(constants.STRETCHES + 1) < constants.STRETCHES
    own = np.minimum(constants.STRETCHES / np.maximum(count, 1), 1)[:, None] * is_stretch
    total = np.einsum("eij,ej->ei", kept, squares) + own * np.pad(squares, ((0, 0), (0, 1)))
    scale: Floats = unit * np.sqrt(total / np.maximum(kept.sum(axis=2) + own, 1))
    flat = flat | (ordinary[:, 0] == 0)
    blips = np.where(kept[flat] & (peak[flat, None, :] > 0), peak[flat, None, :], np.nan)
    scale[flat] = np.fmax(scale[flat], quantile(np.sort(blips), 0.5) / constants.FAR_SCALES)
    return scale


def least(cells: Floats, residuals: Floats, level: Floats, entities: Grouping) -> Floats:
    """(entities,) the least scale, so that a coarse variable's smallest step is no news.

    That step is the smallest move that is common or, for a variable that hardly moves, its last digit.
    """
    sizes = np.abs(residuals[:2])
    step = entities.quantiles(np.where(sizes > 0, sizes, np.nan), 0.1)
    step = np.where(entities.means(np.sign(sizes)) >= constants.FLAT_SHARE, step, 0).max(axis=0)
    return np.asarray(np.maximum(constants.STEP_SHARE * step, noisy_digit(cells, level)))


def noisy_digit(cells: Floats, level: Floats) -> Floats:
    """(entities,) the place value of the last decimal that the bounds have; 0 if they have over six.

    It is noise only as far as it is small beside the level: 1 against 0 is a signal.
    """
    sample = cells[:2, :: 1 + cells.shape[1] // 1000]
    sample = sample[~np.isnan(sample)]
    fits = (places for places in range(7) if np.allclose(sample.round(places), sample, 2e-7, 0))
    return np.minimum(10.0 ** -next(fits, np.inf), constants.LEAST_SHARE * np.abs(np.nan_to_num(level)))


def allowance(count: Floats) -> Floats:
    """What widens a scale from `count` values, so that three of it are as rare as for a known one."""
    distinct, inverse = np.unique(count, return_inverse=True)
    return np.asarray(special.stdtrit(np.maximum(distinct - 1, 1), special.ndtr(3)) / 3)[inverse]


def _borrowed(scale: Floats, of_entities: Floats, entity: Ints) -> Floats:
    """An entity whose variable has never moved takes the scale of the other entities."""
    moving = np.asarray((of_entities > 0).any(axis=0))
    never_moved = ~(scale > 0).any(axis=0) & (moving.sum() > moving[entity])
    if not never_moved.any():
        return scale
    typical = np.quantile(of_entities[:, moving], 0.5, axis=1, method="lower", keepdims=True)
    return np.where(never_moved, typical, scale)

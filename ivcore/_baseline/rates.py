"""Many series of rates at once, such as each entity's share of missing values in each column.

A rate among n records has binomial noise, and often more: records come in orders, sessions or batches.
Cells must be sorted by series and then by time.
"""

import numpy as np

from ivcore import _constants as constants
from ivcore._baseline.effects import level_and_season
from ivcore._baseline.history import History
from ivcore._baseline.medians import Grouping
from ivcore._baseline.residuals import compressed
from ivcore._baseline.scales import NORMAL_Q3, allowance
from ivcore._baseline.steps import Steps, gross_changes
from ivcore._support.arrays import Floats, Ints, Mask, special


def usual_rates(history: History, rates: Floats, learnt: Mask, sizes: Floats) -> tuple[Floats, Mask, Steps]:
    """Each cell's level and season, learnt from the arcsines, whose noise is the same at any rate.

    Also gives the cells that they were learnt from, and the lasting changes of level.
    """
    angles = np.where(learnt, np.arcsin(np.sqrt(rates)), np.nan)[None]
    steps = Steps(history, angles, np.full(len(rates), np.nan))
    # A change of that size never becomes usual. Of rare values, chance alone gives many.
    bounded = np.where(learnt, np.maximum(rates, 2 * np.maximum(1 / sizes, constants.LEAST_RATE)), np.nan)
    for first, stop in gross_changes(history, bounded) if history.trend else ():
        angles[:, first:stop] = np.nan
    level, _, season, _ = level_and_season(history, angles)
    noise = history.entities.means(0.5 / np.sqrt(sizes)[None])[0]
    if history.trend and steps.find(season, noise):
        level, _, season, _ = level_and_season(history, angles)
    usual = np.clip(steps.offset + steps.gain * (level + season), 0, np.pi / 2)[0]
    return np.asarray(np.sin(usual) ** 2), ~np.isnan(angles[0]) & ~steps.held, steps


def binomial_scores(rates: Floats, usual: Floats, sizes: Floats, least: Floats | float = 0.0) -> Floats:
    """The signed root of the binomial deviance. Rates below `least` are not told apart."""
    least = np.maximum(least, constants.LEAST_RATE)
    usual = np.clip(usual, least, 1 - least)
    # Beside a common value, none at all is far less than a few.
    rates = np.clip(rates, least * (usual < 10 * least), 1 - least * (usual > 1 - 10 * least))
    deviance = 2 * (special.rel_entr(rates, usual) + special.rel_entr(1 - rates, 1 - usual))
    effective = sizes / (1 + sizes / constants.MOST_RECORDS)
    return np.asarray(np.sign(rates - usual) * np.sqrt(np.maximum(deviance, 0) * effective))


def dispersion(scores: Floats, series: Grouping) -> Floats:
    """(series,) how many times farther than standard normal ones its scores stray; at least 1.

    The tail counts as well as the bulk, since some rates are still but for a burst now and then. A few
    bursts may be faults, and one that lasts counts once.
    """
    count = series.sums(~np.isnan(scores)[None])[0]
    bulk = series.quantiles(np.abs(scores)[None], 0.75)[0] / NORMAL_Q3
    changes = np.nan_to_num(np.fmin(np.abs(scores), np.abs(np.diff(scores, prepend=0))) + 0 * scores)
    starts = np.searchsorted(series.codes, np.arange(len(series) + 1))

    def tail(bursts: Floats, share: float) -> Floats:
        place = np.maximum(share * count, constants.FEWEST_IN_A_SLOT).astype(np.int64)
        ordered = bursts[np.lexsort((-bursts, series.codes))]
        burst = ordered[np.minimum(starts[:-1] + place, starts[1:]) - 1]
        return np.asarray(burst / special.ndtri(1 - np.minimum(place / np.maximum(count, 1), 0.25) / 2))

    common = tail(changes, constants.BURST_SHARE)
    rare = tail(np.where(changes < constants.LINEAR_SCALES, changes, 0), constants.BURST_SHARE / 4)
    excess = np.maximum(np.fmax(bulk, np.fmax(common, rare)) - 1 - count**-0.5, 0)  # beyond its own error
    return np.asarray(1 + excess * constants.BURST_TAIL * allowance(count))


def shared_dispersion(own: Floats, usual: Floats, family: Ints) -> Floats:
    """For each cell. A rare value comes in the same batches as its column's common ones."""
    weights = np.nan_to_num(usual * (1 - usual))
    mean = np.bincount(family, weights * own) / np.maximum(np.bincount(family, weights), 1e-12)
    return np.asarray(np.maximum(own, mean[family]))


def accumulated(scores: Floats, rates: Floats, usual: Floats, series: Ints) -> Floats:
    """Squared scores. While a rate stays far from the usual one, and twice or half it, evidence adds up."""
    odds = np.stack([rates * (1 - usual), usual * (1 - rates)])
    is_far = (np.abs(scores) > constants.FAR_SCALES) & (odds.max(axis=0) > 2 * odds.min(axis=0))
    side = np.sign(scores) * is_far
    is_first = (side == 0) | (np.diff(side, prepend=0) != 0) | (np.diff(series, prepend=-1) != 0)
    squares = compressed(scores) ** 2
    added = squares - ~is_first * constants.SHARED_SCORE**2
    total = np.cumsum(added)
    since_first = total - (total - added)[np.flatnonzero(is_first)][np.cumsum(is_first) - 1]
    return np.asarray(np.maximum(squares, np.minimum(since_first, constants.MOST_ACCUMULATED**2)))


def shares_of_cutoff(squares: Floats) -> Floats:
    """What squared scores add to a squared distance, as shares of its cutoff.

    Noise adds nothing, so however many rates are watched, the other variables are judged as sharply.
    """
    quiet, flagged = constants.QUIET_SCORE**2, constants.FLAGGED_SCORE**2
    return np.asarray(np.maximum(squares - quiet, 0) / (flagged - quiet))

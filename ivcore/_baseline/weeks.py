"""What shows in the means of whole days, whatever the season. Longer buckets count as days here."""

from collections.abc import Iterator

import numpy as np

from ivcore import _constants as constants
from ivcore._baseline.history import History
from ivcore._baseline.medians import quantile
from ivcore._support.arrays import Floats, Ints, Mask

_WEEK = 7


def _days(history: History, values: Floats) -> tuple[Floats, Ints, Ints]:
    """Of the days with values: each one's mean size and its entity. Last, each unit's place among them."""
    known = history.days.sums(~np.isnan(values)[None])[0] > 0
    entity = np.zeros(len(known), np.int64)
    entity[history.days.codes] = history.entities.codes
    place = np.where(known, np.cumsum(known) - 1, -1)[history.days.codes]
    return history.days.means(np.abs(values)[None])[0][known], entity[known], place


def gross_changes(history: History, values: Floats) -> Iterator[tuple[int, int]]:
    """Where each level starts and stops that differs from the earlier one by over `LARGEST_STEP` times."""
    means, entity, place = _days(history, values)
    n, ratio, rows = len(means), constants.LARGEST_STEP, np.arange(len(means))
    first, stop = np.searchsorted(entity, entity), np.searchsorted(entity, entity, "right")
    ahead = rows[:, None] + np.arange(_WEEK)
    weeks = np.sort(np.where(ahead < stop[:, None], means[ahead.clip(max=n - 1)], np.nan))
    middle = np.where(stop - rows >= constants.FEWEST_IN_A_SLOT, quantile(weeks, 0.5), np.nan)
    earlier = np.maximum(rows - np.arange(_WEEK, constants.TREND_DAYS + 1, _WEEK)[:, None], first)
    high, low = quantile(weeks, 0.75)[earlier].max(axis=0), middle[earlier].min(axis=0)
    rises, falls = (
        (sign * means > bar) & ((sign * weeks > bar[:, None]).sum(axis=1) >= constants.FEWEST_IN_A_SLOT)
        for sign, bar in ((1, ratio * high), (-1, -low / ratio))
    )
    # A short first level is more likely a trial or a fault than the usual one.
    least_age = np.clip((stop - first) * (1 - constants.ORDINARY_STRETCHES), _WEEK + 1, 2 * _WEEK)

    end, is_usual = 0, np.ones(n, bool)
    for day in np.flatnonzero((rises | falls) & (rows - first >= least_age)):
        past = means[first[day] : day][is_usual[first[day] : day]]
        level, overall = np.median(before := past[-constants.TREND_DAYS :]), np.median(past)
        is_noise = abs(middle[day] - level) < constants.FAR_SCALES * np.median(np.abs(np.diff(before)))
        is_noise &= level / ratio**2 < middle[day] < level * ratio**2
        # It may have had such days before, in bursts or until it left its level.
        is_known = np.quantile(before, 1 / 3) / ratio <= middle[day] <= np.sort(before)[-2] * 1.5
        is_known |= any(each / ratio <= middle[day] <= each * ratio for each in (level, overall))
        if day < end or is_noise or is_known:
            continue
        least, most = (ratio * level, np.inf) if middle[day] > level else (-1, level / ratio)
        is_back = (middle[day : stop[day]] <= least) | (middle[day : stop[day]] >= most)
        end = int(day) + int(is_back.argmax()) + _WEEK // 2 if is_back.any() else int(stop[day])
        is_usual[day:end] = False
        own = np.flatnonzero((place >= day) & (place < end))
        sizes = np.abs(values[own])
        if (far := own[(sizes > least) & (sizes < most)]).size:
            # It may be at rest now, as every night.
            goes_on = end == stop[day] and (place[far[-1]] == end - 1 or not sizes[own > far[-1]].any())
            yield int(far[0]), int((own if goes_on else far)[-1]) + 1


def first_climb(history: History, values: Floats) -> Mask:
    """(n,) the days in which a new entity climbs from under half its level, so that nothing is usual yet."""
    means, entity, place = _days(history, values)
    first, count = np.unique(entity, return_index=True, return_counts=True)[1:]
    first, count = (each[count > 2 * _WEEK] for each in (first, count))
    days = first[:, None] + np.arange(constants.TREND_DAYS)
    grid = np.where(days < (first + count)[:, None], means[days.clip(max=len(means) - 1)], np.nan)
    level, climbing = quantile(np.sort(grid[:, 2 * _WEEK :]), 0.5), np.zeros(len(means) + 1, bool)
    for row in np.flatnonzero(np.median(grid[:, :3], axis=1) < level / 2):
        length = int((grid[row] >= constants.BULK * level[row]).argmax())
        if length >= constants.FEWEST_IN_A_SLOT:
            early, late = map(np.median, np.array_split(grid[row, :length], 2))
            climbing[days[row, :length]] = late - early > level[row] / 5
    return climbing[place]

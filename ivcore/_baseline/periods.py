"""Finds a period that is not in the calendar, such as a job's five hours or a payroll's 14 days."""

import numpy as np

from ivcore import _constants as constants
from ivcore._baseline import calendar
from ivcore._baseline.history import History
from ivcore._support.arrays import Floats, Ints, chunks

_LONGEST = 1 << 12  # buckets that are searched, and so more than any period


def find(history: History, residuals: Floats) -> Ints:
    """(entities,) the number of buckets after which the residuals repeat; 0 if they do not."""
    entities, entity, step = history.entities, history.entities.codes, history.step
    age = (history.time[np.cumsum(np.bincount(entity)) - 1][entity] - history.time) // step
    width = int(min(age.max() + 1, _LONGEST))
    per_day = max(calendar.DAY // step, 1)
    longest = min(width // constants.FEWEST_IN_A_SLOT, constants.LONGEST_PERIOD * per_day)
    known, periods = ~np.isnan(residuals) & (age < width), np.zeros(len(entities), np.int64)
    count = np.bincount(entity, known)
    searched = np.flatnonzero(count >= 2 * constants.TREND_BUCKETS)
    for some in chunks(len(searched) if longest > 2 else 0, 4 * width):
        rows = np.flatnonzero(known & np.isin(entity, codes := searched[some]))
        grid = np.zeros((len(codes), width))
        grid[np.searchsorted(codes, entity[rows]), age[rows]] = residuals[rows]
        periods[codes] = _first_peak(_autocorrelation(grid)[:, : longest + 1])
    return periods * (periods * constants.FEWEST_IN_A_SLOT <= count)


def _autocorrelation(grid: Floats) -> Floats:
    """Of each row, in which no value counts for more than the fewest that can recur."""
    bar = np.partition(np.abs(grid), -constants.FEWEST_IN_A_SLOT)[:, [-constants.FEWEST_IN_A_SLOT]]
    grid = grid.clip(-bar, bar) / np.where(bar > 0, bar, 1)
    power = np.abs(np.fft.rfft(grid - grid.mean(axis=1, keepdims=True), 2 * grid.shape[1])) ** 2
    products = np.fft.irfft(power)
    return np.asarray(products / np.maximum(products[:, :1], 1e-12))


def _first_peak(correlation: Floats) -> Ints:
    """A slow drift is correlated too, so a peak counts from the lowest point before it."""
    rise = correlation - np.minimum.accumulate(correlation, axis=1).clip(0)
    is_peak = (rise >= constants.BULK * rise.max(axis=1, keepdims=True)) & (rise > constants.LEAST_REPEATED)
    is_peak[:, :-1] &= rise[:, :-1] >= rise[:, 1:]
    return np.asarray(is_peak.argmax(axis=1))


def keys(periods: Ints, entity: Ints, bucket: Ints) -> Ints:
    """The slots of these units, whose `bucket` counts from 1970. A key holds its entity's period too."""
    period = periods[entity]
    return np.asarray(entity * calendar.SLOTS + period * _LONGEST + bucket % np.maximum(period, 1))


def of_keys(slots: Ints, entities: int) -> Ints:
    periods = np.zeros(entities, np.int64)
    periods[slots // calendar.SLOTS] = slots % calendar.SLOTS // _LONGEST
    return periods

"""Faults that only the order of values shows. Units must be sorted by entity and then by time."""

import numpy as np

from ivcore import _constants as constants
from ivcore._baseline.medians import Grouping
from ivcore._support.arrays import Floats, Ints, Mask


def frozen(cells: Floats, entity: Ints, chance: float) -> Ints:
    """(n,) for how many buckets a cell has been the same, where that is too many for `chance`; else 0."""
    rows = np.flatnonzero(np.nan_to_num(cells[:2]).any(axis=0))
    own, lengths = cells[:, rows], np.zeros(len(entity), np.int64)
    repeats = (np.diff(own, prepend=np.nan) == 0).all(axis=0) & (np.diff(entity[rows], prepend=-1) == 0)
    repeats &= np.diff(np.cumsum(~np.isnan(cells[0]))[rows], prepend=0) == 1  # with no zeros between
    every = np.ones(len(rows), bool)
    for first, last in _unlikely_runs(repeats, every, entity[rows], chance, is_apart=~every):
        lengths[rows[first - 1 : last + 1]] = np.arange(1, last - first + 3)
    return lengths


def zeros(cells: Floats, is_busy: Mask, entities: Grouping, chance: float) -> Ints:
    """The same for cells that are 0. Only those count in which the entity usually `is_busy`."""
    rows, lengths = np.flatnonzero(~np.isnan(cells[0])), np.zeros(cells.shape[1], np.int64)
    is_zero = (cells[:2] == 0).all(axis=0)
    if not (is_zero & is_busy).any():
        return lengths
    # Where no other value comes near it, a single zero is too many.
    least, middle = entities.quantiles_at(np.where(is_busy & ~is_zero, cells[:1], np.nan), 0, 0.5)[:, 0]
    is_apart = ((least > middle / 4) & (least < middle))[entities.codes]
    found = _unlikely_runs(is_zero[rows], is_busy[rows], entities.codes[rows], chance, is_apart[rows])
    for first, last in found:
        lengths[rows[first : last + 1]] = np.arange(1, last - first + 2)
    return lengths


def _unlikely_runs(is_still: Mask, counts: Mask, entity: Ints, chance: float, is_apart: Mask) -> Ints:
    """(runs, 2) the first and the last cell that `counts`, of each run of still cells that is too long.

    As for a gap in the records, a run of length L has the chance p·q^(L−1), by the entity's other runs.
    """
    is_new = np.diff(entity, prepend=-1) != 0
    run = np.cumsum(~is_still | is_new)
    if not (rows := np.flatnonzero(is_still & counts)).size:
        return np.zeros((0, 2), np.int64)
    _, start, length = np.unique(run[rows], return_index=True, return_counts=True)
    first, last = rows[start], rows[start + length - 1]
    run_entity, size = entity[first], entity[-1] + 1
    others, cells = np.bincount(run_entity)[run_entity] - 1, np.bincount(entity, counts)[run_entity] - length
    longest = np.zeros(size, np.int64)
    np.maximum.at(longest, run_entity, length)
    # The longest of the other runs may have been a fault.
    spared = np.where(length < longest[run_entity], longest[run_entity] - 1, 0)
    still = np.bincount(run_entity, length)[run_entity] - length - spared
    begins = (others + 1) / (cells - still + 2).clip(others + 1)
    goes_on = np.maximum(begins, (still - others + (still > others)) / (still + 2))
    is_unlikely = begins * goes_on ** (length - 1) < chance
    is_unlikely &= (length > spared) | (others <= 2)  # real runs have a longer tail than that law
    is_unlikely |= is_apart[first] & (others <= 1) & (cells >= constants.TREND_DAYS)
    is_unlikely &= 2 * (still + spared) < cells  # it usually moves
    is_unlikely &= first - np.searchsorted(entity, run_entity) >= constants.TREND_BUCKETS
    # A run that has not ended includes the hours of rest since.
    end = np.searchsorted(entity, run_entity, "right") - 1
    return np.column_stack([first, np.where(run[end] == run[last], end, last)]).compress(is_unlikely, 0)


def jumps(largest: Floats, ranges: Floats, learnt: Mask, entities: Grouping) -> Floats:
    """(n,) how many times the usual one a cell's `largest` step between two records is; 0 unless it is odd.

    That is news only on a smooth curve, whose rise within a bucket can hide a spike.
    """
    entity = entities.codes
    rare = max(constants.OWN_TAIL / 2, 2 * constants.FEWEST_IN_A_SLOT * len(entities) / len(entity))
    levels = 0.5, constants.BULK, max(1 - rare, constants.BULK)
    middle, high, top = entities.quantiles_at(np.where(learnt, largest, np.nan)[None], *levels)[:, 0]
    rise = entities.quantiles(np.where(learnt, ranges, np.nan)[None], 0.75)[0]
    is_smooth = (rise > constants.SMOOTH_RANGE * middle) & (high < 2 * middle)
    is_smooth &= entities.sums(~np.isnan(largest)[None])[0] >= constants.TREND_DAYS
    is_odd = is_smooth[entity] & (largest > np.maximum(constants.LEAST_JUMP * high, 1.5 * top)[entity])
    return np.where(is_odd, largest / np.where(is_smooth, middle, 1)[entity], 0)

"""Medians within groups of units and over trailing windows. Values are (k, n), and NaN is left out."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ivcore._intervals.aggregation import Groups
from ivcore._support.arrays import Floats, Ints, chunks


def quantile(ordered: Floats, level: float) -> Floats:
    """Along the last axis, which is sorted with NaN at its end. NaN where there is no value."""
    place = level * np.maximum((ordered == ordered).sum(axis=-1, keepdims=True) - 1, 0)
    below, above = (np.take_along_axis(ordered, to(place).astype(np.intp), -1) for to in (np.floor, np.ceil))
    return np.asarray(below + (above - below) * (place % 1))[..., 0]


class Grouping:
    """Units with the same key form a group. `keys` are the distinct ones in order, and `codes` index them."""

    def __init__(self, keys: Ints) -> None:
        self.keys, self.codes = np.unique(keys, return_inverse=True)
        groups = Groups(self.codes, len(self.keys))
        positions = groups.arranged([np.arange(len(keys))], padding=-1)
        self._blocks = [
            *groups.blocks(positions),
            *((np.array([code]), rows[None]) for code, rows in groups.large_units(positions)),
        ]

    def __len__(self) -> int:
        return len(self.keys)

    def sums(self, values: NDArray[Any]) -> Floats:
        return np.array([np.bincount(self.codes, np.nan_to_num(row), len(self)) for row in values])

    def means(self, values: Floats) -> Floats:
        return np.asarray(self.sums(values) / np.maximum(self.sums(~np.isnan(values)), 1))

    def quantiles(self, values: Floats, level: float = 0.5) -> Floats:
        """(k, groups); by default the medians."""
        result = np.empty((len(values), len(self)))
        for groups, _, block in self._padded(values):
            result[:, groups] = quantile(np.sort(block), level)
        return result

    def medians_of_others(self, values: Floats) -> tuple[Floats, Floats]:
        """(k, n) the median of each unit's group without that unit, and (k, groups) with it."""
        others, whole = np.empty((len(values), values.shape[1] + 1)), np.empty((len(values), len(self)))
        for groups, rows, block in self._padded(values):
            ordered = np.sort(block)
            whole[:, groups] = median = quantile(ordered, 0.5)
            last = np.maximum((ordered == ordered).sum(axis=-1, keepdims=True) - 1, 0)
            middle = np.zeros(block.shape)
            for place in (np.maximum(last - 1, 0) // 2, last // 2):
                at, after = (
                    np.take_along_axis(ordered, np.minimum(each, last), -1) for each in (place, place + 1)
                )
                middle += np.where(block <= at, after, at) / 2  # taking out a lower value moves the rest down
            others[:, rows] = np.where(np.isnan(block), median[..., None], middle)
        return others[:, :-1], whole

    def _padded(self, values: Floats) -> Iterator[tuple[Ints, NDArray[Any], Floats]]:
        """Groups of like size, their units' positions padded with -1, and their values padded with NaN."""
        padded = np.hstack([values, np.full((len(values), 1), np.nan)])
        for groups, rows in self._blocks:
            yield groups, rows, padded.take(rows, axis=1)


class Trailing:
    """The median of an entity's last `length` periods with values. Its first periods share one window.

    Units must be sorted by entity and then by time.
    """

    def __init__(self, entity: Ints, period: Ints, length: int) -> None:
        starts = np.r_[True, (np.diff(entity) != 0) | (np.diff(period) != 0)]
        self._periods, self._entity, self._length = Grouping(np.cumsum(starts)), entity[starts], length

    def of(self, values: Floats, growth: str = "none") -> tuple[Floats, Floats]:
        """(k, n) for each unit, and (k, entities) for whatever comes after an entity's last period.

        A median lags behind a growing level. So with "linear" or "compound" `growth`, the window's values
        are first carried forward to the present.
        """
        medians = self._periods.quantiles(values)
        added, factor = np.zeros(medians.shape), np.ones(medians[:1].shape)
        if growth == "linear":
            added = self._growth(medians)
        elif growth == "compound":
            factor = np.exp(
                self._growth(np.log(np.where(medians[:1] > 0, medians[:1], np.nan))).clip(-50, 50)
            )
        level, last = self._medians(medians / factor - added)
        ends = np.cumsum(np.bincount(self._entity)) - 1
        return (level * factor + added)[:, self._periods.codes], last * factor[:, ends] + added[:, ends]

    def _growth(self, medians: Floats) -> Floats:
        """The sum so far of the slope, which is the median change over a quarter of a window.

        With days, that is a week, so the weekday cancels. A step alters too few changes to move the median.
        """
        lag, changes = max(self._length // 4, 1), np.full(medians.shape, np.nan)
        same = self._entity[lag:] == self._entity[:-lag]
        changes[:, lag:] = np.where(same, medians[:, lag:] - medians[:, :-lag], np.nan) / lag
        total = np.cumsum(np.nan_to_num(self._medians(changes)[0]), axis=1)
        return np.asarray(total - total[:, np.searchsorted(self._entity, self._entity)])

    def _medians(self, values: Floats) -> tuple[Floats, Floats]:
        known, length = ~np.isnan(values[0]), self._length
        count = np.bincount(self._entity, known).astype(np.int64)
        stop = np.cumsum(count)
        entity = np.r_[self._entity, np.arange(len(count))]
        first = np.maximum(np.r_[np.cumsum(known) - known, stop] - length, (stop - count)[entity])
        values = np.hstack([values[:, known], np.full((len(values), 1), np.nan)])
        level = np.empty((len(values), len(entity)))
        for some in chunks(len(entity), length):
            places = first[some, None] + np.arange(min(length, max(count.max(), 1)))
            places[places >= stop[entity[some], None]] = -1
            level[:, some] = quantile(np.sort(values.take(places, axis=1)), 0.5)
        return level[:, : len(self._entity)], level[:, len(self._entity) :]

"""Medians within groups of units and over trailing windows. Values are (k, n), and NaN is left out."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ivcore._intervals.aggregation import Groups
from ivcore._support.arrays import Floats, Ints, chunks, finite


def quantile(ordered: Floats, level: float) -> Floats:
    """Along the last axis, which is sorted with NaN at its end. NaN where there is no value."""
    place = level * (ordered.shape[-1] - 1)
    below, above = ordered[..., int(np.floor(place))], ordered[..., int(np.ceil(place))]
    result = np.asarray(below + (above - below) * (place % 1))
    if (has_gaps := np.isnan(ordered[..., -1])).any():  # only these rows need their values counted
        ordered = ordered[has_gaps]
        rows, places = np.arange(len(ordered)), level * np.maximum((ordered == ordered).sum(axis=1) - 1, 0)
        below, above = (ordered[rows, to(places).astype(np.intp)] for to in (np.floor, np.ceil))
        result[has_gaps] = below + (above - below) * (places % 1)
    return result


class Grouping:
    """Units with the same key form a group. `keys` are the distinct ones in order, and `codes` index them."""

    def __init__(self, keys: Ints) -> None:
        self.keys, self.codes = np.unique(keys, return_inverse=True)
        is_sorted = (np.diff(keys) >= 0).all()
        self._starts = np.searchsorted(keys, self.keys) if is_sorted else None
        groups = Groups(self.codes, len(self.keys))
        positions = groups.arranged([np.arange(len(keys))], padding=-1)
        large = [(np.array([code]), rows[None]) for code, rows in groups.large_units(positions)]
        self._blocks = [*groups.blocks(positions), *large]

    def __len__(self) -> int:
        return len(self.keys)

    def sums(self, values: NDArray[Any]) -> Floats:
        if self._starts is None:
            return np.array([np.bincount(self.codes, finite(row), len(self)) for row in values])
        with np.errstate(over="ignore", invalid="ignore"):  # as silent as the way above, and much quicker
            return np.add.reduceat(finite(values), self._starts, axis=1, dtype=np.float64)

    def means(self, values: Floats) -> Floats:
        return np.asarray(self.sums(values) / np.maximum(self.sums(~np.isnan(values)), 1))

    def quantiles(self, values: Floats, level: float = 0.5) -> Floats:
        """(k, groups); by default the medians."""
        return np.asarray(self.quantiles_at(values, level)[0])

    def quantiles_at(self, values: Floats, *levels: float) -> Floats:
        """(levels, k, groups), for the cost of one sort."""
        result = np.empty((len(levels), len(values), len(self)))
        for groups, _, block in self._padded(values):
            block.sort()
            result[..., groups] = [quantile(block, level) for level in levels]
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
                at = np.take_along_axis(ordered, place, -1)
                after = np.take_along_axis(ordered, np.minimum(place + 1, last), -1)
                # Without a lower value, the rest move down.
                middle += np.where(block <= at, after / 2, at / 2)
            np.copyto(middle, median[..., None], where=np.isnan(block))
            for row, own in zip(others, middle, strict=True):  # several times quicker than all at once
                row[rows] = own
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
        # Often each bucket is a period of its own.
        medians = values if len(self._periods) == values.shape[1] else self._periods.quantiles(values)
        if growth == "none":
            level, last = self._medians(medians)
            return level.take(self._periods.codes, axis=1), last
        added, factor = np.zeros(medians.shape), np.ones(medians[:1].shape)
        if growth == "linear":
            added = self._growth(medians)
        else:
            logarithms = np.log(np.where(medians[:1] > 0, medians[:1], np.nan))
            factor = np.exp(self._growth(logarithms).clip(-50, 50))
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
        known = ~np.isnan(values[0])
        count = np.bincount(self._entity, known).astype(np.int64)
        length = min(self._length, max(count.max(), 1))
        # The known values are laid end to end, with NaN after an entity that has too few to fill a window.
        room = np.maximum(count, length)
        start = np.cumsum(room) - room
        earlier = np.cumsum(known) - known - (np.cumsum(count) - count)[self._entity]
        laid = np.full((len(values), room.sum()), np.nan)
        laid[:, (start[self._entity] + earlier)[known]] = values.compress(known, axis=1)
        first = np.r_[start[self._entity] + np.maximum(earlier - length, 0), start + room - length]
        level = np.empty((len(values), len(first)))
        for row, windows in zip(level, sliding_window_view(laid, length, axis=1), strict=True):
            for some in chunks(len(first), length):
                block = windows[first[some]]
                block.sort()
                row[some] = quantile(block, 0.5)
        return level[:, : len(self._entity)], level[:, len(self._entity) :]

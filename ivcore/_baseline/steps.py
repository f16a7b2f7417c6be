"""Lasting changes of one variable's level. Values are (parts, units), sorted by entity and then by time.

The values before such a step are moved to the new level, so that the season and the scales are still learnt
from the whole history. What is usual for the earlier units is then moved back.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ivcore import _constants as constants
from ivcore._baseline import calendar
from ivcore._baseline.history import History
from ivcore._baseline.scales import NORMAL_MEDIAN
from ivcore._support.arrays import Floats, Ints, Mask

_NORMAL_BULK = 1.645  # the 90th percentile of |z|, for a standard normal z


@dataclass(frozen=True, eq=False)
class Steps:
    """What is usual for a unit is `offset` plus `gain` times what is usual at its entity's latest level.

    Attributes:
        values: At the latest level; NaN since a step that has not lasted long enough yet.
        changing: The units after a step, until its level becomes usual.
        held: Those of them that are judged by the level before it. That level must itself have lasted.
        settled: The last of those for each level that has become usual.
    """

    values: Floats
    offset: Floats
    gain: Floats
    changing: Mask
    held: Mask
    settled: Mask

    @classmethod
    def none(cls, values: Floats) -> Self:
        n = values.shape[1]
        return cls(values, np.zeros(values.shape), np.ones(n), *np.zeros((3, n), bool))

    def restart(self, history: History, season: Floats, declared: Mask) -> None:
        """Each run of `declared` units shows a level that is usual at once, if this variable has moved."""
        assert history.time is not None
        entity = history.entities.codes
        for first, stop in zip(*_runs(declared.astype(int), entity), strict=True):
            own = _Series(self, history, season, entity[first])
            start, end = np.searchsorted(own.rows, [first, stop])
            if start < history.fewest or start == end:
                continue
            before = own.plain(own.before(start))
            old, new = np.median(before, axis=1), np.median(own.plain(slice(start, end)), axis=1)
            if not (np.abs(new - old) > constants.FAR_SCALES * _spread(before)).any():
                continue
            # Later units make the new level more exact, unless they have left it again.
            after = np.arange(start, max(own.settling(start), end))
            away = np.linalg.norm(own.plain(after).T - new, axis=1)
            own.move(start, after[(after < end) | (away < np.linalg.norm(new - old) / 2)], start)

    def find(self, history: History, season: Floats, least: Floats) -> None:
        """A step is where nearly all values come to lie on one side of the earlier ones, and far from them.

        Steps are sought only at the ends of runs that stay away from the trailing median for a day. A step
        widens the scale, so half the usual distance is enough for that. `least` is each entity's least scale.
        """
        assert history.time is not None
        assert history.trend
        entities, entity = history.entities, history.entities.codes
        values = _location(self.values - season)
        residuals = values - history.trend.of(values[None])[0][0]
        scale = np.fmax(entities.quantiles(np.abs(residuals)[None])[0] / NORMAL_MEDIAN, least)
        rows = np.flatnonzero(~np.isnan(residuals))
        is_far = np.abs(residuals) > constants.FAR_SCALES / 2 * scale[entity]
        first, stop = _runs((np.sign(residuals) * is_far)[rows], entity[rows])
        is_long = stop - first >= constants.FEWEST_IN_A_SLOT
        first, last = rows[first[is_long]], rows[stop[is_long] - 1]
        is_long = history.time[last] - history.time[first] >= calendar.DAY
        first, last = first[is_long], last[is_long]
        for code in np.unique(entity[first]):
            own, is_own = _Series(self, history, season, code), entity[first] == code
            earliest = history.fewest
            for near in np.searchsorted(own.rows, np.union1d(first[is_own], last[is_own] + 1)):
                if earliest <= near < len(own.rows) and (start := own.step_near(near, earliest, least[code])):
                    earliest = own.settling(start)
                    own.hold(start, earliest)


class _Series:
    """The units of one entity that have values. Positions count those alone."""

    def __init__(self, steps: Steps, history: History, season: Floats, entity: int) -> None:
        assert history.time is not None
        self._steps, self._season = steps, season
        self._first, self._stop = np.searchsorted(history.entities.codes, [entity, entity + 1])
        self.rows = self._first + np.flatnonzero(~np.isnan(steps.values[0, self._first : self._stop]))
        self._time = history.time[self.rows]

    def plain(self, places: slice | Ints) -> Floats:
        """Without the season."""
        return np.asarray(self._steps.values[:, self.rows[places]] - self._season[:, self.rows[places]])

    def before(self, start: int) -> slice:
        first = np.searchsorted(self._time, self._time[start] - constants.TREND_DAYS * calendar.DAY)
        return slice(max(min(int(first), start - constants.TREND_BUCKETS), 0), start)

    def settling(self, start: int) -> int:
        """Where a level that starts here becomes usual, or the number of units if that is yet to come."""
        stop = np.searchsorted(self._time, self._time[start] + constants.TREND_DAYS * calendar.DAY // 2)
        return min(max(int(stop), start + constants.TREND_BUCKETS), len(self.rows))

    def step_near(self, near: int, earliest: int, least: float) -> int | None:
        before, stop = self.before(near), self.settling(near)
        old, new = (np.median(_location(self.plain(each))) for each in (before, slice(near, stop)))
        first = max(before.start, earliest)
        values = _location(self.plain(slice(first, stop)))
        # The cut that leaves the fewest units on the side of the level that they are farther from.
        is_old = np.abs(values - old) <= np.abs(values - new)
        start = first + int(np.r_[0, np.cumsum(2 * is_old - 1)][:-1].argmax())
        stop = self.settling(start)
        if (
            stop - start < constants.FEWEST_IN_A_SLOT
            or self._time[stop - 1] - self._time[start] < calendar.DAY
        ):
            return None
        if stop - start > start:  # a short first level is more likely a fault than the usual one
            return None
        before, after = self.before(start), slice(start, stop)
        earlier = self._deseasoned(before, before)
        moves = (self._deseasoned(after, before) - np.median(earlier)) * np.sign(new - old)
        is_far = moves > constants.FAR_SCALES * max(_spread(earlier[None])[0], least)
        latest = moves[-1:] if stop == len(self.rows) else moves[-constants.FEWEST_IN_A_SLOT :]
        has_returned = latest.max() < np.median(moves) / 2
        is_level = np.median(moves) > constants.FAR_SCALES * _spread(self._deseasoned(after, after)[None])[0]
        return start if is_far.mean() >= constants.BULK and is_level and not has_returned else None

    def _deseasoned(self, places: slice, like: slice) -> Floats:
        """Without the season, at the size that it has in the units `like`: a step may have changed that."""
        season = _location(self._season[:, self.rows[like]])
        season = season - season.mean()
        excess = season @ _location(self.plain(like)) / (season @ season) if np.ptp(season) else 0.0
        return _location(self.plain(places) - excess * self._season[:, self.rows[places]])

    def hold(self, start: int, stop: int) -> None:
        """Judge these units by the level before them, and any later ones by theirs."""
        self._steps.changing[self.rows[start:stop]] = True
        if self.settling(0) > start:
            return
        self._steps.held[self.rows[start:stop]] = True
        if stop < len(self.rows):
            self.move(start, np.arange(start, stop), stop)
            self._steps.settled[self.rows[stop - 1]] = True
        else:
            self._steps.values[:, self.rows[start:]] = np.nan

    def move(self, start: int, after: Ints, usual_from: int) -> None:
        """Move the values before `start` to the level of the units `after`."""
        steps, sides = self._steps, (self.before(start), after)
        old, new = (np.median(self.plain(each), axis=1, keepdims=True) for each in sides)
        # Season and noise may have grown with the level, or not at all. A few units cannot tell which.
        was, now = (_spread(steps.values[:1, self.rows[each]])[0] for each in sides)
        gain = float(new[0, 0] / old[0, 0]) if min(old[0, 0], new[0, 0]) > 0 and was > 0 else 1.0
        if len(after) >= constants.TREND_BUCKETS and was > 0:
            gain = float(np.clip(now / was, min(gain, 1), max(gain, 1)))
        else:
            gain = max(gain, 1) if abs(old[0, 0]) > constants.FAR_SCALES * was else 1.0
        moved, judged = (slice(self._first, self.rows[each]) for each in (start, usual_from))
        steps.values[:, moved] = new + gain * (steps.values[:, moved] - old)
        steps.offset[:, judged] += steps.gain[judged] * (old - new / gain)
        steps.gain[judged] /= gain


def _location(values: Floats) -> Floats:
    """The means if they are known, as they stray less than the centres."""
    return np.asarray(values[2 if len(values) > 2 else 0])


def _spread(values: Floats) -> Floats:
    """For each part, a standard deviation that ignores the farthest tenth."""
    sizes = np.abs(values - np.median(values, axis=1, keepdims=True))
    return np.asarray(np.quantile(sizes, constants.BULK, axis=1) / _NORMAL_BULK)


def _runs(labels: Floats | Ints, entity: Ints) -> tuple[Ints, Ints]:
    """Where each of an entity's runs of one label, other than zero, starts and stops."""
    first = np.flatnonzero(
        np.diff(labels, prepend=np.nan).astype(bool) | np.diff(entity, prepend=-1).astype(bool)
    )
    kept = labels[first] != 0
    return first[kept], np.r_[first, len(labels)][1:][kept]

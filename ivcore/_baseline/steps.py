"""Lasting changes of one variable's level. Values are (parts, units), sorted by entity and then by time.

The values before such a step are moved to the new level, so that the season and the scales are still learnt
from the whole history. What is usual for the earlier units is then moved back.
"""

from collections.abc import Iterator

import numpy as np

from ivcore import _constants as constants
from ivcore._baseline import calendar
from ivcore._baseline.history import History
from ivcore._baseline.medians import quantile
from ivcore._baseline.scales import NORMAL_MEDIAN
from ivcore._support.arrays import Floats, Ints, Mask

_NORMAL_BULK = 1.645  # the 90th percentile of |z|, for a standard normal z
_WEEK = 7


class Steps:
    """What is usual for a unit is `offset` plus `gain` times what is usual at its entity's latest level.

    Attributes:
        values: At the latest level; NaN since a step that has not lasted long enough yet.
        changing: The units after a step, until its level becomes usual.
        held: Those of them that are judged by the level before it. That level must itself have lasted.
        settled: The last of those for each level that has become usual.
        knee: For each unit; see `profile.knees`.
    """

    def __init__(self, history: History, values: Floats, knee: Floats) -> None:
        self.history, self.values, self.knee = history, values, knee
        self.offset, self.gain = np.zeros(values.shape), np.ones(len(knee))
        self.changing, self.held, self.settled = np.zeros((3, len(knee)), bool)

    def location(self) -> Floats:
        """Of each unit, in the source's terms."""
        values = _location(self.values)
        return np.where(np.isnan(self.knee), values, self.knee * np.sinh(values.clip(-700, 700)))

    def hold_back(self, first: int, stop: int) -> None:
        """Learn nothing from these units, and judge them by the level before them.

        If they fill much of the history, all but the first are judged by their own level instead, so that
        further faults still show while the change stays open.
        """
        entity, later = self.history.entities.codes, stop
        earliest, end = np.searchsorted(entity, [entity[first], entity[first] + 1])
        if stop - first > max((1 - constants.ORDINARY_STRETCHES) * (end - earliest), constants.TREND_BUCKETS):
            later = first + constants.TREND_BUCKETS
            sides = [self.values[:, each] for each in (slice(earliest, first), slice(first, stop))]
            sides = [each[:, ~np.isnan(each[0])] for each in sides]
            sides[0] = sides[0][:, -constants.TREND_DAYS * max(calendar.DAY // self.history.step, 1) :]
            (old, new), (was, now) = [np.median(each, axis=1)[:, None] for each in sides], map(_spread, sides)
            gain = max(now[0] / was[0], constants.NEAR_ZERO) if was[0] else 1.0
            self.offset[:, later:stop] += self.gain[later:stop] * (new - gain * old)
            self.gain[later:stop] *= gain
        self.changing[first:stop] = self.held[first:later] = True
        self.values[:, first:stop] = np.nan

    def restart(self, season: Floats, declared: Mask) -> None:
        """Each run of `declared` units shows a level that is usual at once, if this variable has moved."""
        entity = self.history.entities.codes
        for first, stop in zip(*_runs(declared.astype(int), entity), strict=True):
            own = _Series(self, season, entity[first])
            start, end = np.searchsorted(own.rows, [first, stop])
            if start < self.history.fewest or start == end:
                continue
            before = own.plain(own.before(start))
            old, new = np.median(before, axis=1), np.median(own.plain(slice(start, end)), axis=1)
            if not (np.abs(new - old) > constants.FAR_SCALES * _spread(before)).any():
                continue
            # Later units make the new level more exact, unless they have left it again.
            after = np.arange(start, max(own.settling(start), end))
            away = np.linalg.norm(own.plain(after).T - new, axis=1)
            own.move(start, after[(after < end) | (away < np.linalg.norm(new - old) / 2)], start)

    def find(self, season: Floats, least: Floats) -> bool:
        """A step or a climb is where nearly all values come to lie far to one side of the earlier ones.

        Steps are sought only at the ends of runs that stay away from the trailing median for a day. A step
        widens the scale, so half the usual distance is enough for that. `least` is each entity's least scale.
        Returns whether any was found.
        """
        history = self.history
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
        first, last, is_found = first[is_long], last[is_long], False
        for code in np.unique(entity[first]):
            own, is_own = _Series(self, season, code), entity[first] == code
            earliest = history.fewest
            for row in np.union1d(first[is_own], last[is_own] + 1):
                near = int(np.searchsorted(own.rows, row))
                if earliest <= near < len(own.rows) and (start := own.step_near(near, earliest, least[code])):
                    earliest, is_found = own.hold(start, least[code]), True
        return is_found


class _Series:
    """The units of one entity that have values. Positions count those alone."""

    def __init__(self, steps: Steps, season: Floats, entity: int) -> None:
        self._steps, self._season = steps, season
        self._first, stop = np.searchsorted(steps.history.entities.codes, [entity, entity + 1])
        self.rows = self._first + np.flatnonzero(~np.isnan(steps.values[0, self._first : stop]))
        self._time = steps.history.time[self.rows]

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
        duration = self._time[stop - 1] - self._time[start]
        if stop - start < constants.FEWEST_IN_A_SLOT or duration < calendar.DAY:
            return None
        if stop - start > start:  # a short first level is more likely a fault than the usual one
            return None
        before, after = self.before(start), slice(start, stop)
        earlier = self._deseasoned(before, before)
        moves = (self._deseasoned(after, before) - np.median(earlier)) * np.sign(new - old)
        is_far = moves > constants.FAR_SCALES * max(_spread(earlier[None])[0], least)
        latest = moves[-1:] if stop == len(self.rows) else moves[-constants.FEWEST_IN_A_SLOT :]
        has_returned = latest.max() < np.median(moves) / 2
        is_level = np.median(moves) > constants.FAR_SCALES * _trend(self._deseasoned(after, after))[1]
        return start if is_far.mean() >= constants.BULK and is_level and not has_returned else None

    def _deseasoned(self, places: slice, like: slice) -> Floats:
        """Without the season, at the size that it has in the units `like`: a step may have changed that."""
        season = _location(self._season[:, self.rows[like]])
        season = season - season.mean()
        excess = season @ _location(self.plain(like)) / (season @ season) if np.ptp(season) else 0.0
        return _location(self.plain(places) - excess * self._season[:, self.rows[places]])

    def hold(self, start: int, least: float) -> int:
        """Judge units by the level before `start` until theirs is back, or steady. Returns where that is."""
        stop, before, day = self.settling(start), self.before(start), calendar.DAY
        if self.settling(0) > start:
            self._steps.changing[self.rows[start:stop]] = True
            return stop
        earlier, location, length = self._deseasoned(before, before), self._steps.location(), stop - start
        near = constants.FAR_SCALES * max(_spread(earlier[None])[0], least)
        while stop < len(self.rows):
            last = slice(stop - length, stop)
            far = np.flatnonzero(np.abs(self._deseasoned(last, before) - np.median(earlier)) > near)
            if 2 * len(far) < length:
                stop = last.start + int(far.max(initial=0)) + 1
                break
            sizes = [abs(np.median(location[self.rows[each]])) for each in (before, last)]
            rise, spread = _trend(self._deseasoned(last, last))
            is_steady = abs(rise) <= 2 * max(spread, least)
            if is_steady and max(sizes) <= constants.LARGEST_STEP * min(sizes):
                self._steps.changing[self.rows[start:stop]] = self._steps.held[self.rows[start:stop]] = True
                self.move(start, np.arange(last.start, stop), stop)
                self._steps.values[:, self.rows[start : last.start]] = np.nan
                self._steps.settled[self.rows[stop - 1]] = True
                return stop
            stop = max(int(np.searchsorted(self._time, self._time[stop] + day)), stop + 1)
        self._steps.hold_back(self.rows[start], self.rows[stop - 1] + 1)
        self.rows, self._time = (np.delete(each, slice(start, stop)) for each in (self.rows, self._time))
        return start + constants.FEWEST_IN_A_SLOT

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


def _trend(values: Floats) -> tuple[float, float]:
    """How far the last half is above the first, and the spread around that line."""
    early, late = map(np.median, np.array_split(values, 2))
    line = np.linspace(0, 2 * (late - early), len(values))
    return float(late - early), float(_spread((values - line)[None])[0])


def _runs(labels: Floats | Ints, entity: Ints) -> tuple[Ints, Ints]:
    """Where each of an entity's runs of one label, other than zero, starts and stops."""
    first = np.flatnonzero((np.diff(labels, prepend=np.nan) != 0) | (np.diff(entity, prepend=-1) != 0))
    kept = labels[first] != 0
    return first[kept], np.r_[first, len(labels)][1:][kept]


def _days(history: History, values: Floats) -> tuple[Floats, Ints, Ints]:
    """Of the days with values: each one's mean size and its entity. Last, each unit's place among them.

    What shows in these means does so whatever the season. Longer buckets count as days here.
    """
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

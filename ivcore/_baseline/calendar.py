"""Seasons and windows of time. Times are seconds since 1970 on the local clock."""

import re
import zlib
from collections.abc import Mapping
from datetime import date

import numpy as np

from ivcore import _constants as constants
from ivcore._support.arrays import Ints
from ivcore._support.errors import DataError

HOUR, DAY, WEEK = 3_600, 86_400, 604_800
SLOTS = 1 << 40
"""More than any season has."""
SEASONS = ("day", "weekend", "week", "year")
"""These have a slot for every bucket. Where it applies, a later one takes the place of an earlier one."""
SPECIAL_DAYS = ("month", "month_end", "month_week", "month_last_week", "near_holiday", "holiday")
"""These add to the season, on the few days that stand out. Again a later one replaces an earlier one."""
_SECONDS = {"m": 60, "h": HOUR, "d": DAY, "w": WEEK, "mo": 30 * DAY, "q": 91 * DAY, "y": 365 * DAY}


def window_seconds(text: str) -> int:
    if not (match := re.fullmatch(r"([1-9]\d{0,4}) ?(m|h|d|w|mo|q|y)", str(text))):
        raise ValueError(f'trend must be "auto", "none" or a window such as "28d", got {text!r}')
    return int(match[1]) * _SECONDS[match[2]]


def step_of(time: Ints) -> int:
    """The length of a bucket: the least gap between two times."""
    return int(np.diff(np.unique(time)).min(initial=1 << 40))


def candidates(season: str, step: int) -> list[str]:
    """The seasons to try, the simplest first."""
    possible = {"day": step < DAY, "weekend": step < WEEK, "week": step < WEEK, "year": step < 365 * DAY}
    if season == "month" and step > DAY:
        raise DataError('the season "month" needs buckets of a day or less')
    if season in ("auto", "month"):
        return [name for name in SEASONS if possible[name] and (name != "year" or step >= DAY)]
    if season == "none":
        return []
    if not possible[season]:
        raise DataError(f'the season "{season}" needs buckets shorter than a {season}')
    return ["day", season] if season != "day" and step < DAY else [season]  # the day stands in at first


def slots(season: str, time: Ints, step: int) -> Ints:
    """Buckets that a season takes to be alike have the same slot."""
    second, weekday = time % DAY, (time // DAY + 3) % 7
    if season == "year":
        moment = time.astype("datetime64[s]")
        if WEEK <= step < 28 * DAY:
            week = (moment - moment.astype("datetime64[Y]")).astype(np.int64) // WEEK
            return np.asarray(np.minimum(week, 51))
        return np.asarray(moment.astype("datetime64[M]").astype(np.int64) % 12 * DAY + second)
    kind_of_day = {"day": weekday * 0, "weekend": weekday // 5, "week": weekday}[season]
    return np.asarray(second + DAY * kind_of_day)


def special_days(time: Ints, step: int, holidays: Mapping[date, str]) -> dict[str, Ints]:
    """For each of `SPECIAL_DAYS` that can apply, each time's slot, or -1."""
    day, second, found = time // DAY, time % DAY, {}
    if step <= DAY:
        month = day.astype("datetime64[D]").astype("datetime64[M]")
        first, following = ((month + later).astype("datetime64[D]").astype(np.int64) for later in (0, 1))
        since, until, weekday = day - first, following - 1 - day, day % 7
        places = {"month": since, "month_end": until, "month_week": since // 7 * 7 + weekday}
        found = {name: place * DAY + second for name, place in places.items()}
        found["month_last_week"] = np.where(until < 7, weekday * DAY + second, -1)
    if holidays:
        place, offset = nearest_holiday(time, step, holidays)
        # A holiday's slot must be the same in every run, and a holiday at the weekend is another matter.
        names = np.array([zlib.crc32(holidays[each].encode()) >> 14 for each in sorted(holidays)])
        kind = (names[place] * 16 + offset % 16) * 2 + (day + 3) % 7 // 5
        is_near = (offset != 0) & (np.abs(offset) <= constants.NEAR_HOLIDAY) & (step <= DAY)
        found["near_holiday"] = np.where(is_near, kind * DAY + second, -1)
        found["holiday"] = np.where(offset == 0, kind * DAY + second, -1)
    return found


def nearest_holiday(time: Ints, step: int, holidays: Mapping[date, str]) -> tuple[Ints, Ints]:
    """Its place among the sorted dates, and the days from it to the bucket: 0 if the bucket includes it."""
    days = np.array(sorted(holidays), "datetime64[D]").astype(np.int64)
    first, last = time // DAY, time // DAY + max(step // DAY - 1, 0)
    place = np.searchsorted(days[:-1] + days[1:], first + last)
    return place, np.clip(days[place], first, last) - days[place]


def periods(time: Ints, step: int, window: int, most: int) -> tuple[Ints, int]:
    """Each time's period, and how many fill `window`: buckets, or about `most` longer periods."""
    length = window // most
    if length < 2 * step:
        return time, max(round(window / step), 1)
    return time // length, most

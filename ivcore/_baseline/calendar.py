"""Seasons and windows of time. Times are seconds since 1970 on the local clock."""

import re

import numpy as np

from ivcore._support.arrays import Ints
from ivcore._support.errors import DataError

HOUR, DAY, WEEK = 3_600, 86_400, 604_800
SLOTS = 1 << 21
"""More than any season has."""
SEASONS = ("day", "weekend", "week", "year")
"""Where it applies, a later one takes the place of an earlier one."""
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
    if season == "auto":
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
            return np.asarray(
                np.minimum((moment - moment.astype("datetime64[Y]")).astype(np.int64) // WEEK, 51)
            )
        return np.asarray(moment.astype("datetime64[M]").astype(np.int64) % 12 * DAY + second)
    kind_of_day = {"day": weekday * 0, "weekend": weekday // 5, "week": weekday}[season]
    return np.asarray(second + DAY * kind_of_day)


def periods(time: Ints, step: int, window: int, most: int) -> tuple[Ints, int]:
    """Each time's period, and how many fill `window`: buckets, or about `most` longer periods."""
    length = window // most
    if length < 2 * step:
        return time, max(round(window / step), 1)
    return time // length, most

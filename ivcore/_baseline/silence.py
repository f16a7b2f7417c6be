"""Finds the buckets in which an entity that usually has records has none."""

import numpy as np

from ivcore import _constants as constants
from ivcore._baseline import calendar
from ivcore._support.arrays import Ints


def silent_buckets(entity: Ints, place: Ints, starts: Ints) -> tuple[Ints, Ints]:
    """The entity and the place of each silent bucket.

    `starts` are the times of all complete buckets, in order. `entity` and `place`, which indexes `starts`,
    list those in which an entity has records, sorted by entity and then by place.
    """
    if len(starts) < constants.FEWEST_UNITS:
        return entity[:0], place[:0]
    step = int(starts[1] - starts[0])
    by_week = step < calendar.WEEK <= starts[-1] - starts[0] + step
    slot = np.unique(calendar.slots("week" if by_week else "day", starts, step), return_inverse=True)[1]
    retired = max(constants.TREND_DAYS * calendar.DAY // step, constants.TREND_BUCKETS)
    codes, firsts = np.unique(entity, return_index=True)
    silent = [_silent(own, slot, retired) for own in np.split(place, firsts[1:])]
    return np.repeat(codes, list(map(len, silent))[: len(codes)]), np.concatenate(silent)


def _silent(present: Ints, slot: Ints, retired: int) -> Ints:
    """Of one entity. Once it has been absent for `retired` buckets, its absence has become usual."""
    count = len(present)
    if count < constants.FEWEST_UNITS or count * 20 <= present[-1] - present[0]:
        return present[:0]
    places = np.arange(present[0], min(present[-1] + 1 + retired, len(slot)))
    here, alive, slots = np.isin(places, present), places <= present[-1], slot[places]
    is_open = (np.bincount(slots, here) > constants.CLOSED_SHARE * np.bincount(slots, alive))[slots]
    places, here, alive = places[is_open], here[is_open], alive[is_open]
    gaps = np.count_nonzero(here[:-1] & ~here[1:] & alive[1:])
    return places[~here] if gaps <= 1 + constants.MOST_GAPS * count else present[:0]

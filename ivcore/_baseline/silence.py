"""Finds the gaps in an entity's records that its own habits would rarely give by chance."""

import numpy as np

from ivcore import _constants as constants
from ivcore._baseline import calendar
from ivcore._support.arrays import Ints, Mask


def silent_buckets(entity: Ints, place: Ints, records: Ints, starts: Ints, ends: Ints) -> tuple[Ints, Ints]:
    """The entity and the place of each silent bucket.

    `starts` are the times of all complete buckets, in order. `entity`, `place`, which indexes `starts`, and
    `records` list those in which an entity has records, sorted by entity and then by place. Entities are
    numbered from 0, and `ends` has for each the first place whose records are not due yet.
    """
    if len(starts) < constants.FEWEST_UNITS or not len(entity):
        return entity[:0], place[:0]
    step = calendar.step_of(starts)
    by_week = step < calendar.WEEK <= starts[-1] - starts[0] + step
    daily, weekly = (
        np.unique(calendar.slots(season, starts, step), return_inverse=True)[1]
        for season in ("day", "week" if by_week else "day")
    )
    retired = max(constants.TREND_DAYS * calendar.DAY // step, constants.TREND_BUCKETS)
    fewest = constants.FEWEST_UNITS if step < calendar.DAY else constants.FEWEST_UNITS // 2
    firsts = np.flatnonzero(np.diff(entity)) + 1
    presences = np.split(place, firsts)
    lives = [np.arange(own[0], own[-1] + 1) if len(own) * 20 > own[-1] - own[0] else own for own in presences]
    source_is_open = _is_open(weekly[place], weekly[np.concatenate(lives)], weekly, False)

    silent = []
    for own, life, counts, end in zip(presences, lives, np.split(records, firsts), ends, strict=True):
        if len(own) < fewest or counts.sum() < constants.FEWEST_UNITS or len(life) <= own[-1] - own[0]:
            silent.append(own[:0])  # too new, or too rarely there
            continue
        # After `retired` buckets, its absence has become usual.
        places = np.arange(own[0], min(own[-1] + 1 + retired, max(end, own[-1] + 1)))
        # On a day of the week that it has not lived through, it keeps its hours if the others are open.
        presumed = _is_open(daily[own], daily[life], daily[places], False) & source_is_open[places]
        is_open = _is_open(weekly[own], weekly[life], weekly[places], presumed)
        silent.append(_unlikely_gaps(places[is_open], own, counts))
    return np.repeat(np.arange(len(silent)), list(map(len, silent))), np.concatenate(silent)


def _is_open(present: Ints, lived: Ints, asked: Ints, unknown: Mask | bool) -> Mask:
    """Whether each `asked` slot, such as Sundays, had records at least half the times that it came."""
    here, seen = (np.bincount(each, minlength=asked.max() + 1)[asked] for each in (present, lived))
    return np.where(seen > 0, 2 * here >= seen, unknown)


def _unlikely_gaps(places: Ints, present: Ints, records: Ints) -> Ints:
    """Those of an entity's open `places` that are in a gap too long for chance.

    A gap of length L has the chance p·q^(L−1), where p is the chance that a gap starts and q that it goes on.
    Both are estimated from the entity's other gaps, or from its counts if it has too few.
    """
    absent = ~np.isin(places, present)
    if not absent.any():
        return places[:0]
    edges = np.flatnonzero(np.diff(absent, prepend=False, append=False))
    lengths, count = edges[1::2] - edges[::2], len(present)
    others = len(lengths) - 1
    start = min(_chance_of_none(records), (others + 3) / (count + 3))  # the rule of three
    go_on = np.full(len(lengths), start)
    if others > 2 + constants.MOST_GAPS * count:
        missing = lengths.sum() - lengths
        start = max(start, others / count)
        go_on = np.maximum(start, (missing - others + 1) / (missing + 2))
    is_unlikely = start * go_on ** (lengths - 1) < constants.CHANCE_GAP
    return np.asarray(places[absent][np.repeat(is_unlikely, lengths)])


def _chance_of_none(records: Ints) -> float:
    """P(0) = d^(m / (1 − d)) for binomial and negative binomial counts of mean m and variance d·m.

    It is exp(−m) for events that come at random, and 0 for readings that come by the clock.
    """
    ordered, tail = np.sort(records), int(np.ceil((1 - constants.BULK) * len(records)))
    bulk = ordered.clip(ordered[tail], ordered[-1 - tail])
    mean = float(bulk.mean())
    dispersion = float(bulk.var()) / mean
    return float(np.exp(-mean) if np.isclose(dispersion, 1) else dispersion ** (mean / (1 - dispersion)))

"""The level, the season and the special days of one variable. Values are (parts, units), or NaN."""

from typing import TypeAlias

import numpy as np

from ivcore import _constants as constants
from ivcore._baseline import calendar, scales
from ivcore._baseline.history import History
from ivcore._baseline.medians import Grouping
from ivcore._support.arrays import EPSILON, Floats, Ints, Mask

Tables: TypeAlias = dict[str, tuple[Ints, Floats]]
"""For each season or kind of special day, the sorted keys of its slots, and their (parts, slots) effects."""
Levels: TypeAlias = tuple[Floats, Floats]
"""Each unit's level, and each entity's last."""


def plain_level(history: History, values: Floats) -> Levels:
    """The trailing median or, without a trend, the overall one."""
    if history.trend:
        return history.trend.of(values)
    last = history.entities.quantiles(values)
    return last[:, history.entities.codes], last


def level_of(history: History, values: Floats, plain: Levels) -> Levels:
    """The overall median, a trailing one, or one that grows. `plain` is the `plain_level` of the values."""
    if not history.trend or not history.choose_trend:
        return plain
    entities, entity = history.entities, history.entities.codes
    last = entities.quantiles(values)
    level = last[:, entity]
    for growth in ("none", "linear", "compound"):
        moving, latest = plain if growth == "none" else history.trend.of(values, growth)
        better = _evidence(entities, values - level, values - moving) > constants.EVIDENCE
        level, last = np.where(better[entity], moving, level), np.where(better, latest, last)
        if growth == "none" and not better.any():
            break
    return level, last


def season_of(history: History, values: Floats) -> tuple[Floats, Tables]:
    """Each unit's difference from its level. A finer season replaces a coarser one if it predicts better."""
    entities, effect, tables = history.entities, np.zeros(values.shape), {}
    for name, slots in history.seasons.items():
        used = slots.sums(~np.isnan(values[:1]))[0] >= constants.FEWEST_IN_A_SLOT
        if not used.any():
            continue
        others, whole = slots.medians_of_others(values)
        if history.choose_season:
            finer = np.where(used[slots.codes], others, effect)
            better = _evidence(entities, values - effect, values - finer) > constants.EVIDENCE
            used &= better[slots.keys // calendar.SLOTS] | _recurs(entities, slots, values - effect)
        if used.any():
            effect = np.where(used[slots.codes], others, effect)
            tables[name] = slots.keys[used], whole[:, used]
    return effect, tables


def _recurs(entities: Grouping, slots: Grouping, residuals: Floats) -> Mask:
    """The slots that stood out in the same direction nearly every time, as that of a weekly job does.

    One slot among many says too little for the season as a whole until it has come ten times.
    """
    bar = constants.FAR_SCALES * scales.among_peers(residuals, entities)[:, entities.codes]
    count = slots.sums(~np.isnan(residuals[:1]))[0]
    times = slots.sums(np.vstack([residuals > bar, residuals < -bar])).max(axis=0)
    return np.asarray(times >= np.maximum(constants.RECURRING * count, constants.FEWEST_IN_A_SLOT))


def growth_of_season(entities: Grouping, residuals: Floats, season: Floats, level: Floats) -> Floats:
    """(entities,) how far the season grows with the level: 0 if it adds to it, and 1 if it multiplies it.

    `level` is relative to the entity's typical one, less 1. The other two are of the centres.
    """
    extra = np.where(np.isnan(residuals), np.nan, season * level)
    bounded = np.clip(residuals, -2 * np.abs(extra), 2 * np.abs(extra))  # so that a fault counts little
    along, total = entities.sums(np.stack([bounded * np.sign(extra), np.abs(extra)]))
    return np.asarray(np.clip(along / np.where(total > 0, total, 1), 0, 1))


def special_days_of(history: History, shares: Floats, noise: Floats) -> tuple[Floats, Floats, Tables, Floats]:
    """The effects of holidays and of days of the month, from residuals as `shares` of the usual value.

    A holiday always has its effect. Any other day has one only if it stood out from the `noise` in the
    same direction three times out of four. Returns each unit's effect, how many other holidays of its kind
    were seen (infinite on other days), the tables, and the counts behind the table of holidays.
    """
    effect, seen, tables, counts = np.zeros(shares.shape), np.full(shares.shape[1], np.inf), {}, np.zeros(0)
    for name, (rows, slots) in history.special_days.items():
        own, bar = shares[:, rows], constants.FAR_SCALES * noise[:, rows]
        count = slots.sums(~np.isnan(own[:1]))[0]
        if name == "holiday":
            used, counts = count > 0, count[count > 0]
            seen[rows] = count[slots.codes] - ~np.isnan(own[0])
        elif (used := count >= constants.FEWEST_IN_A_SLOT).any():
            used &= slots.sums(np.vstack([own > bar, own < -bar])).max(axis=0) >= constants.RECURRING * count
        if used.any():
            others, whole = slots.medians_of_others(own)
            effect[:, rows] = np.where(used[slots.codes] & (seen[rows] > 0), others, effect[:, rows])
            tables[name] = slots.keys[used], whole[:, used]
    return effect, seen, tables, counts


def look_up(keys: Ints, table: Floats, wanted: Ints, otherwise: Floats) -> Floats:
    """The columns of `table` for the `wanted` keys."""
    place = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    return np.where(keys[place] == wanted, table[..., place], otherwise)


def _evidence(entities: Grouping, before: Floats, after: Floats) -> Floats:
    """For each entity, by how many standard errors its absolute residuals fall. A huge fault cancels out."""
    gain = np.abs(before) - np.abs(after)
    unit = entities.means(np.abs(gain))
    gain = (gain / np.where(unit > 0, unit, 1)[:, entities.codes]).sum(axis=0, keepdims=True)
    mean, count = entities.means(gain)[0], entities.sums(~np.isnan(gain))[0]
    deviation = np.sqrt(np.maximum(entities.means(gain * gain)[0] - mean * mean, EPSILON))
    return np.asarray(mean * np.sqrt(count) / deviation)

"""The level, the season and the special days of one variable. Values are (parts, units), or NaN."""

from typing import TypeAlias

import numpy as np

from ivcore import _constants as constants
from ivcore._baseline import calendar, scales
from ivcore._baseline.history import History
from ivcore._baseline.medians import Grouping
from ivcore._support.arrays import EPSILON, Floats, Ints, Mask, chunks

_SEARCHED = 1 << 12  # buckets in which a period is sought, and so more than any period
Tables: TypeAlias = dict[str, tuple[Ints, Floats]]
"""For each season or kind of special day, the sorted keys of its slots, and their (parts, slots) effects."""


def _plain_level(history: History, values: Floats) -> tuple[Floats, Floats]:
    """Each unit's level, and each entity's last: the trailing median or, without a trend, the overall one."""
    if history.trend:
        return history.trend.of(values)
    last = history.entities.quantiles(values)
    return last[:, history.entities.codes], last


def _best_level(history: History, values: Floats, plain: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
    """The overall median, the trailing one, which is `plain`, or one that grows."""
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
    """Each unit's difference from its level, by the calendar and by any other period that clearly helps."""
    entities, entity = history.entities, history.entities.codes
    effect, tables = _by_calendar(history, values)
    if not history.choose_season or history.step > calendar.WEEK:
        return effect, tables
    if not (period := _find_periods(history, (values - effect)[0])).any():
        return effect, tables
    slots = Grouping(_period_keys(period, entity, history.time // history.step))
    cycle, whole = map(np.nan_to_num, slots.medians_of_others(values))
    cycle *= period[entity] > 0
    both = cycle + _by_calendar(history, values - cycle)[0]
    gain, slot_entity = _evidence(entities, values - effect, values - both), slots.keys // calendar.SLOTS
    recurs = np.bincount(slot_entity, _recurs(entities, slots, values - effect)) > 0
    if not (better := (period > 0) & (gain > np.where(recurs, 0, constants.EVIDENCE))).any():
        return effect, tables
    effect, tables = _by_calendar(history, values - cycle * better[entity])
    used = better[slot_entity]
    return effect + cycle * better[entity], tables | {"period": (slots.keys[used], whole[:, used])}


def _find_periods(history: History, residuals: Floats) -> Ints:
    """(entities,) the number of buckets after which the residuals repeat, as with a payroll; or else 0."""
    entities, entity, step = history.entities, history.entities.codes, history.step
    age = (history.time[np.cumsum(np.bincount(entity)) - 1][entity] - history.time) // step
    width = int(min(age.max() + 1, _SEARCHED))
    per_day = max(calendar.DAY // step, 1)
    longest = min(width // constants.FEWEST_IN_A_SLOT, constants.LONGEST_PERIOD * per_day)
    known, periods = ~np.isnan(residuals) & (age < width), np.zeros(len(entities), np.int64)
    count = np.bincount(entity, known)
    searched = np.flatnonzero(count >= 2 * constants.TREND_BUCKETS)
    for some in chunks(len(searched) if longest > 2 else 0, 4 * width):
        rows = np.flatnonzero(known & np.isin(entity, codes := searched[some]))
        grid = np.zeros((len(codes), width))
        grid[np.searchsorted(codes, entity[rows]), age[rows]] = residuals[rows]
        periods[codes] = _first_peak(_autocorrelation(grid)[:, : longest + 1])
    return periods * (periods * constants.FEWEST_IN_A_SLOT <= count)


def _autocorrelation(grid: Floats) -> Floats:
    """Of each row, in which no value counts for more than the fewest that can recur."""
    bar = np.partition(np.abs(grid), -constants.FEWEST_IN_A_SLOT)[:, [-constants.FEWEST_IN_A_SLOT]]
    grid = grid.clip(-bar, bar) / np.where(bar > 0, bar, 1)
    power = np.abs(np.fft.rfft(grid - grid.mean(axis=1, keepdims=True), 2 * grid.shape[1])) ** 2
    products = np.fft.irfft(power)
    return np.asarray(products / np.maximum(products[:, :1], 1e-12))


def _first_peak(correlation: Floats) -> Ints:
    """A slow drift is correlated too, so a peak counts from the lowest point before it."""
    rise = correlation - np.minimum.accumulate(correlation, axis=1).clip(0)
    is_peak = (rise >= constants.BULK * rise.max(axis=1, keepdims=True)) & (rise > constants.LEAST_REPEATED)
    is_peak[:, :-1] &= rise[:, :-1] >= rise[:, 1:]
    return np.asarray(is_peak.argmax(axis=1))


def _period_keys(periods: Ints, entity: Ints, bucket: Ints) -> Ints:
    """The slots of these units, whose `bucket` counts from 1970. A key holds its entity's period too."""
    period = periods[entity]
    return np.asarray(entity * calendar.SLOTS + period * _SEARCHED + bucket % np.maximum(period, 1))


def of_period(keys: Ints, table: Floats, entity: Ints, bucket: Ints) -> Floats:
    """The effects on later units, from the table of the periods that are not in the calendar."""
    periods = np.zeros(entity.max(initial=keys[-1] // calendar.SLOTS) + 1, np.int64)
    periods[keys // calendar.SLOTS] = keys % calendar.SLOTS // _SEARCHED
    return look_up(keys, table, _period_keys(periods, entity, bucket), np.zeros(1))


def _by_calendar(history: History, values: Floats) -> tuple[Floats, Tables]:
    """A finer season replaces a coarser one if it predicts better."""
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


def wandering(history: History, residuals: Floats, season: Floats) -> tuple[Ints, Floats]:
    """The times of day with a burst on some days, as from a job without a fixed start, and their scales."""
    entities, slots = history.entities, history.seasons["day"]
    sizes, slot_entity = np.abs(residuals), slots.keys // calendar.SLOTS
    bar = constants.LINEAR_SCALES * scales.among_peers(residuals, entities)[:, entities.codes]
    near = np.where(np.isnan(sizes), np.nan, _largest_near(sizes * (sizes > bar)))
    share = slots.means(bursts := np.sign(near))
    is_often = share >= np.maximum(2 * entities.means(bursts)[:, slot_entity], 1 / 3)
    runs = slots.quantiles(_largest_near(share[:, slots.codes]))  # the share of days on which the job does
    # A burst that comes at this very time every day belongs to the season, which may also have taken up some.
    own = slots.means((sizes > bar).astype(np.float64))
    fixed = np.minimum(own, slots.means((np.abs(residuals + season) > bar).astype(np.float64)))
    is_often &= (runs >= constants.RECURRING) & (own > 0) & (fixed < constants.RECURRING * runs)
    is_often &= slots.sums(bursts) >= constants.FEWEST_IN_A_SLOT
    if not (used := is_often.any(axis=0)).any():
        return slots.keys[used], np.zeros((len(sizes), 0))
    burst = np.nan_to_num(slots.quantiles(np.where(near > 0, near, np.nan), constants.BULK))
    return slots.keys[used], (is_often * burst / 2)[:, used]


def _largest_near(values: Floats) -> Floats:
    """Of each unit and the two beside it."""
    padded = np.pad(values, ((0, 0), (1, 1)))
    return np.asarray(np.fmax(np.fmax(padded[:, :-2], padded[:, 2:]), values))


def _growth_of_season(entities: Grouping, residuals: Floats, season: Floats, level: Floats) -> Floats:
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
    if "holiday" in tables and "near_holiday" in history.special_days:
        rows, codes = history.special_days["holiday"][0], history.entities.codes
        on_holidays, is_near = np.full((1, len(seen)), np.nan), np.zeros(len(seen), bool)
        on_holidays[0, rows], is_near[history.special_days["near_holiday"][0]] = shares[0, rows], True
        # A long break may last a few days longer than the calendar says.
        ends = history.entities.quantiles_at(on_holidays, 0.1, 0.9)[:, 0, codes]
        is_alike = (np.abs(shares[0] - ends) < np.abs(ends) / 3).any(axis=0)
        stands_out = (np.abs(shares - effect) > constants.FAR_SCALES * noise)[0]
        seen[is_near & is_alike & history.in_break & stands_out] = 0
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


def without_holidays(history: History, values: Floats) -> Floats:
    ordinary = values.copy()
    if "holiday" in history.special_days:
        ordinary[:, history.special_days["holiday"][0]] = np.nan
    return ordinary


def level_and_season(history: History, values: Floats) -> tuple[Floats, Floats, Floats, Tables]:
    """Each unit's level, each entity's last level, each unit's season, and the seasons' tables."""
    entities, entity = history.entities, history.entities.codes
    values = without_holidays(history, values)
    plain = _plain_level(history, values)
    season, tables = season_of(history, values - plain[0])
    if tables:
        plain = _plain_level(history, values - season)
    level, last = _best_level(history, values - season, plain)
    if tables and history.trend:
        typical = entities.quantiles(level[:1])[0]
        typical = np.where(typical > 0, typical, np.nan)
        relative = np.nan_to_num(level[0] / typical[entity] - 1)
        growth = _growth_of_season(entities, (values - level - season)[0], season[0], relative)
        season = season * (1 + growth[entity] * relative)
        latest = 1 + growth * np.nan_to_num(last[0] / typical - 1)
        for keys, table in tables.values():
            table *= latest[keys // calendar.SLOTS]
    return level, last, season, tables

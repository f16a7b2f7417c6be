"""One variable's baseline. Arrays with two rows hold centres and then ranges."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ivcore import _constants as constants
from ivcore._baseline import calendar, scales
from ivcore._baseline.medians import Grouping, Trailing
from ivcore._baseline.residuals import Usual, centers_and_ranges
from ivcore._baseline.shape import SizeEffect, knees
from ivcore._support.arrays import EPSILON, Floats, Ints, Mask

_ROUNDING = 256 * EPSILON


@dataclass(frozen=True, eq=False)
class History:
    """What all variables share. Units are sorted by entity and then by time."""

    entities: Grouping
    has_time: bool
    fewest: int
    """An entity needs this many values to have a baseline."""
    seasons: Mapping[str, Grouping]
    """Units by entity and slot."""
    trend: Trailing | None
    drift: Trailing | None
    choose_season: bool
    choose_trend: bool


@dataclass(frozen=True, eq=False)
class Profile:
    """What is needed to say what is usual for later units. Arrays have a column for each entity.

    Attributes:
        knee: See `shape.knees`.
        level: The trend's last level, or the median; NaN for an entity that is too new.
        spread: The unit of `size`.
        seasons: For each, the slots of the entities that follow it, and the (2, slots) lifts above the level.
    """

    knee: Floats
    level: Floats
    scale: Floats
    spread: Floats
    size: SizeEffect
    seasons: Mapping[str, tuple[Ints, Floats]]

    def usual(self, entity: Ints, slots: Mapping[str, Ints], log_size: Floats) -> Usual:
        lift = np.zeros((2, len(entity)))
        for name, (keys, lifts) in self.seasons.items():
            wanted = entity * calendar.SLOTS + slots[name]
            place = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
            lift = np.where(keys[place] == wanted, lifts[:, place], lift)
        shift, factor = self.size.at(log_size)
        typical = self.level[:, entity] + lift + shift * self.spread[:, entity]
        return _usual(typical, self.scale[:, entity] * factor, lift, self.knee[entity])


def learn(
    history: History, bounds: Floats, learnt: Mask, log_size: Floats, *, is_total: bool
) -> tuple[Usual, Profile]:
    """What is usual for each of the history's own units, as far as possible without that unit.

    `log_size` is the logarithm of each unit's number of records, less its entity's median.
    """
    entities, entity = history.entities, history.entities.codes
    learnt = learnt & ~np.isnan(bounds[0])
    count = np.bincount(entity, learnt).astype(np.int64)
    bounds = np.where(learnt & (count >= history.fewest)[entity], bounds, np.nan)
    knee = knees(bounds, entities)
    values = centers_and_ranges(bounds[0], bounds[1], knee[entity])
    noise = _ROUNDING * (np.abs(values[0]) + values[1])

    last = entities.quantiles(values)
    size, spread = SizeEffect.none(), np.zeros(last.shape)
    if log_size.any():
        spread = scales.among_peers(values - last[:, entity], entities)
        size = SizeEffect.fit(
            log_size, (values - last[:, entity]) / np.where(spread > 0, spread, 1)[:, entity]
        )
    shift, factor = size.at(log_size)
    shift *= spread[:, entity]
    values -= shift

    level, last = _level(history, values)
    lift, seasons = _season(history, values - level)
    residuals = values - level - lift
    residuals[np.abs(residuals) <= noise] = 0
    if history.has_time:
        scale, later = scales.over_time(residuals / factor, entities)
    else:
        later = scales.among_peers(residuals / factor, entities)
        scale = later[:, entity]
    least = scales.least_for_steps(residuals / factor, entities)
    if is_total:
        least = np.fmax(least, constants.TOTAL_DOUBT * np.where(np.isnan(knee), np.abs(last[0]), 1))
    scale, later = np.maximum(scale, least[entity]), np.maximum(later, least)
    scale, later = _borrowed(scale, later, entity), _borrowed(later, later, np.arange(len(entities)))
    if len(entities) > 1:  # with one scale for all units, the fit makes up for its error
        scale, later = scale * scales.allowance(count)[entity], later * scales.allowance(count)
    swing = np.sqrt(entities.means(np.where(np.isnan(values), np.nan, lift) ** 2))
    lift = _damped(lift, later[:, entity], swing[:, entity])
    for name, (keys, lifts) in seasons.items():
        seasons[name] = (
            keys,
            _damped(lifts, later[:, keys // calendar.SLOTS], swing[:, keys // calendar.SLOTS]),
        )
    if history.drift:
        drift = np.nan_to_num(history.drift.of(residuals)[0])
        level = level + np.clip(drift, -constants.MOST_DRIFT * scale, constants.MOST_DRIFT * scale)
    scale = scale * factor
    usual = _usual(level + lift + shift, scale, lift, knee[entity])
    return usual, Profile(knee, last, later, spread, size, seasons)


def _usual(typical: Floats, scale: Floats, lift: Floats, knee: Floats) -> Usual:
    center_scale, range_scale = np.hypot(scale, constants.SEASON_DOUBT * lift)
    range_scale = np.maximum(range_scale, constants.LEAST_RANGE_SCALE * center_scale)
    return Usual(typical[0], np.maximum(typical[1], 0), center_scale, range_scale, knee)


def _damped(lift: Floats, scale: Floats, swing: Floats) -> Floats:
    """A season is not taken at its full height, so a peak that is higher than usual counts for a bit more.

    `swing` is the root mean square of the lifts. What is left over is too little to flag the peak itself.
    """
    size = np.hypot(scale, swing)
    return np.asarray(
        lift
        - scale
        * np.clip(
            constants.DAMPING * lift / np.where(size > 0, size, 1),
            -constants.MOST_DAMPING,
            constants.MOST_DAMPING,
        )
    )


def _level(history: History, values: Floats) -> tuple[Floats, Floats]:
    """Each unit's level, and each entity's last."""
    entities, entity = history.entities, history.entities.codes
    last = entities.quantiles(values)
    level = last[:, entity]
    if not history.trend:
        return level, last
    trailing, latest = history.trend.of(values)
    follows = np.ones(len(entities), dtype=bool)
    if history.choose_trend:
        follows = _evidence(entities, values - level, values - trailing) > constants.TREND_EVIDENCE
    return np.where(follows[entity], trailing, level), np.where(follows, latest, last)


def _season(history: History, values: Floats) -> tuple[Floats, dict[str, tuple[Ints, Floats]]]:
    """Each unit's lift above its level. A finer season replaces a coarser one where it predicts better."""
    entities, lift, tables = history.entities, np.zeros(values.shape), {}
    for name, slots in history.seasons.items():
        used = slots.sums(~np.isnan(values[:1]))[0] >= constants.FEWEST_IN_A_SLOT
        if not used.any():
            continue
        others, whole = slots.medians_of_others(values)
        if history.choose_season:
            finer = np.where(used[slots.codes], others, lift)
            better = _evidence(entities, values - lift, values - finer) > constants.SEASON_EVIDENCE
            used &= better[slots.keys // calendar.SLOTS]
        if used.any():
            lift = np.where(used[slots.codes], others, lift)
            tables[name] = slots.keys[used], whole[:, used]
    return lift, tables


def _evidence(entities: Grouping, before: Floats, after: Floats) -> Floats:
    """For each entity, by how many standard errors its absolute residuals fall. A huge fault cancels out."""
    gain = np.abs(before) - np.abs(after)
    unit = entities.means(np.abs(gain))
    gain = (gain / np.where(unit > 0, unit, 1)[:, entities.codes]).sum(axis=0, keepdims=True)
    mean, count = entities.means(gain)[0], entities.sums(~np.isnan(gain))[0]
    deviation = np.sqrt(np.maximum(entities.means(gain * gain)[0] - mean * mean, EPSILON))
    return np.asarray(mean * np.sqrt(count) / deviation)


def _borrowed(scale: Floats, of_entities: Floats, entity: Ints) -> Floats:
    """An entity whose variable has never moved takes the scale of the other entities."""
    moving = np.asarray((of_entities > 0).any(axis=0))
    lacking = ~(scale > 0).any(axis=0) & (moving.sum() > moving[entity])
    if not lacking.any():
        return scale
    typical = np.quantile(of_entities[:, moving], 0.5, axis=1, method="lower", keepdims=True)
    return np.where(lacking, typical, scale)

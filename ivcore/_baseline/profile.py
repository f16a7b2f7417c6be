"""One variable's baseline. The first axis of two-dimensional arrays runs through centre, range and mean."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ivcore import _constants as constants
from ivcore._baseline import calendar, effects, scales
from ivcore._baseline.history import History
from ivcore._baseline.residuals import ROUNDING, Usual, parts_of
from ivcore._baseline.shape import SizeEffect, knees
from ivcore._baseline.steps import Steps
from ivcore._support.arrays import Floats, Ints, Mask


class Terms(NamedTuple):
    """What is known of some units when their usual values are put together.

    Attributes:
        base: The level, with the drift of the last day.
        special: The effect of a holiday or a day of the month, as a share of the usual value.
        seen: How many other holidays of this kind have been seen; infinite on other days.
    """

    entity: Ints
    log_size: Floats
    base: Floats
    season: Floats
    special: Floats
    seen: Floats
    scale: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class Profile:
    """What is needed to say what is usual for later units. Arrays have a column for each entity.

    Attributes:
        knee: See `shape.knees`.
        level: The last level; NaN for an entity that is too new.
        log_size: The median logarithm of a cell's number of records.
        spread: The unit of `size`.
        magnitude, proportion: The scale is `scale` where the usual centre has this magnitude, and this share
            of it is proportional to the usual centre.
        least: The least scale.
        holidays_seen: For each slot of the table of holidays, how many buckets it was learnt from.
        never_negative: Whether no entity has had a value below zero.
    """

    knee: Floats
    level: Floats
    scale: Floats
    log_size: Floats
    spread: Floats
    size: SizeEffect
    tables: effects.Tables
    magnitude: Floats
    proportion: Floats
    least: Floats
    holidays_seen: Floats
    never_negative: bool

    def usual(self, entity: Ints, slots: Mapping[str, Ints], log_size: Floats) -> Usual:
        """For later units. `slots` has theirs in every season, and in every kind of special day."""
        season, special = (
            self._effect(names, entity, slots) for names in (calendar.SEASONS, calendar.SPECIAL_DAYS)
        )
        seen = np.full(len(entity), np.inf)
        if "holiday" in slots:
            seen[slots["holiday"] >= 0] = 0
            if "holiday" in self.tables:
                wanted = entity * calendar.SLOTS + slots["holiday"]
                seen = effects.look_up(self.tables["holiday"][0], self.holidays_seen, wanted, seen)
        level, scale = self.level[:, entity], self.scale[:, entity]
        return self.combine(Terms(entity, log_size, level, season, special, seen, scale))

    def _effect(self, names: tuple[str, ...], entity: Ints, slots: Mapping[str, Ints]) -> Floats:
        effect = np.zeros((len(self.level), len(entity)))
        for name in names:
            if name in self.tables and name in slots:
                effect = effects.look_up(*self.tables[name], entity * calendar.SLOTS + slots[name], effect)
        return effect

    def combine(self, terms: Terms) -> Usual:
        entity, knee = terms.entity, self.knee[terms.entity]
        relative_size = np.nan_to_num(terms.log_size - self.log_size[entity])
        shift, factor = self.size.at(relative_size)
        value = terms.base + terms.season
        unit = _unit(value[0], self.magnitude[entity], knee)
        value += terms.special * unit
        factor = factor * scales.factor(value[0], self.magnitude[entity], self.proportion[:, entity])
        scale = np.maximum(terms.scale * factor, self.least[entity])
        value += shift * self.spread[:, entity]

        # An effect varies itself, as the size of a nightly job does, and a holiday's is a guess at first.
        scale = np.hypot(scale, constants.EFFECT_DOUBT * np.hypot(terms.season, terms.special * unit))
        scale = np.hypot(
            scale * np.sqrt(1 + 1 / np.maximum(terms.seen, 1)),
            constants.HOLIDAY_DOUBT * unit / (1 + terms.seen) ** 2,
        )
        value[1] = np.where(terms.log_size == 0, 0, np.maximum(value[1], 0))  # one record has no range
        if self.size.is_assumed:
            scale[1] = np.hypot(scale[1], value[1] * -np.expm1(np.minimum(relative_size, 0)))
        else:
            # A few skewed records stray farther than their scale says. The largest cells show how far.
            largest = terms.base + self.size.at(np.array(self.size.limits[1:]))[0] * self.spread[:, entity]
            reach = largest[1] / 2 + np.nan_to_num(np.abs(largest[2:] - largest[0])).sum(axis=0)
            scale = np.fmax(scale, np.isnan(knee) * reach / 2 * np.exp(-terms.log_size / 2))
        scale[1] = np.maximum(scale[1], constants.LEAST_RANGE_SCALE * scale[0])
        if self.never_negative:
            _cut_at_zero(value)
        ordinary = self.scale[:, entity]
        season = terms.base - self.level[:, entity] + terms.season
        return Usual(value, scale, season / np.where(ordinary > 0, ordinary, np.inf), knee)


def _cut_at_zero(value: Floats) -> None:
    below = np.minimum(value[0] - value[1] / 2, 0)
    value[1] = np.maximum(value[1] + below, 0)
    value[0] = np.maximum(value[0] - below / 2, value[1] / 2)
    value[2:] = np.maximum(value[2:], 0)


def learn(
    history: History, cells: Floats, learnt: Mask, log_size: Floats, new_normal: Mask, *, is_total: bool
) -> tuple[Usual, Profile, Steps]:
    """What is usual for each of the history's own units, as far as possible without that unit.

    `cells` has the lower bounds, the upper bounds and, if they are known, the means.
    """
    entities, entity = history.entities, history.entities.codes
    learnt = learnt & ~np.isnan(cells[0])
    count = np.bincount(entity, learnt).astype(np.int64)
    cells = np.where(learnt & (count >= history.fewest)[entity], cells, np.nan)
    knee = knees(cells[:2], entities)
    values = parts_of(cells[0], cells[1], cells[2] if len(cells) > 2 else None, knee[entity])
    rounding = ROUNDING * (np.abs(values[0]) + values[1])

    usual_size = np.nan_to_num(entities.quantiles(np.where(learnt, log_size, np.nan)[None])[0])
    relative_size = np.nan_to_num(log_size - usual_size[entity])
    size, spread = SizeEffect.fit(relative_size, values, entities)
    shift, factor = size.at(relative_size)
    values -= shift * spread[:, entity]

    steps = Steps.none(values)
    level, last, season, tables = level_and_season(history, values)
    if new_normal.any():
        steps.restart(history, season, new_normal)
        level, last, season, tables = level_and_season(history, values)
    if history.trend:
        steps.find(history, season, scales.noisy_digit(cells, np.where(np.isnan(knee), last[0], 0)))
    if steps.held.any():
        level, last, season, tables = level_and_season(history, values)
    magnitude = entities.means(np.where(learnt, np.abs(level + season)[:1], np.nan))[0]
    unit = _unit((level + season)[0], magnitude[entity], knee[entity])
    residuals = values - level - season
    residuals[np.abs(residuals) <= rounding] = 0
    noise = scales.among_peers(residuals, entities)[:, entity] if history.special_days else residuals
    divisor = np.where(unit > 0, unit, np.inf)
    special, seen, special_tables, holidays_seen = effects.special_days_of(
        history, residuals / divisor, noise / divisor
    )
    residuals = _without_holidays(history, residuals - special * unit) / factor
    residuals[np.abs(residuals) <= rounding] = 0

    center = (level + season + special * unit)[0]
    is_amount = np.isnan(knee) & (entities.sums(cells[:1] < 0)[0] == 0)
    proportion = scales.proportion(residuals, center, magnitude, entities) * is_amount
    least = scales.least(cells, residuals, np.where(np.isnan(knee), last[0], 0), entities)
    if is_total:
        least = np.fmax(least, constants.LEAST_SHARE * np.where(np.isnan(knee), np.abs(last[0]), 1))
    steady = residuals / scales.factor(center, magnitude[entity], proportion[:, entity])
    steady[:, scales.at_rest(values, center, magnitude, entities)] = np.nan
    scale, later = scales.of(steady, entities, has_time=history.time is not None, least=least)
    if history.drift:
        limit = scale * scales.factor(center, magnitude[entity], proportion[:, entity])
        level = level + np.clip(np.nan_to_num(history.drift.of(residuals)[0]), -limit, limit)

    profile = Profile(
        knee=knee,
        level=last,
        scale=later,
        log_size=usual_size,
        spread=spread,
        size=size,
        tables=tables | special_tables,
        magnitude=magnitude,
        proportion=proportion,
        least=least,
        holidays_seen=holidays_seen,
        never_negative=not (cells[0] < 0).any(),
    )
    usual = profile.combine(Terms(entity, log_size, level, season, special, seen, scale))
    if is_total:
        usual.scale[0] = np.hypot(usual.scale[0], history.partial * constants.HOLIDAY_DOUBT * unit)
    if (moved := steps.offset.any(axis=0) | (steps.gain != 1)).any():
        value = steps.offset[:, moved] + steps.gain[moved] * usual.value[:, moved]
        value[1] = np.maximum(value[1], 0)
        if profile.never_negative:
            _cut_at_zero(value)
        usual.value[:, moved] = value
        usual.scale[:, moved] *= steps.gain[moved]
    if len(cells) > 2 and not (cells[1] > cells[0]).any():  # single numbers, whose mean says nothing new
        usual.value[2] = usual.season[2] = np.nan
        profile = replace(profile, level=np.vstack([last[:2], np.full(len(entities), np.nan)]))
    return usual, profile, steps


def _without_holidays(history: History, values: Floats) -> Floats:
    ordinary = values.copy()
    if "holiday" in history.special_days:
        ordinary[:, history.special_days["holiday"][0]] = np.nan
    return ordinary


def level_and_season(history: History, values: Floats) -> tuple[Floats, Floats, Floats, effects.Tables]:
    """Each unit's level, each entity's last level, each unit's season, and the seasons' tables."""
    entities, entity = history.entities, history.entities.codes
    values = _without_holidays(history, values)
    plain = effects.plain_level(history, values)
    season, tables = effects.season_of(history, values - plain[0])
    if tables:
        plain = effects.plain_level(history, values - season)
    level, last = effects.level_of(history, values - season, plain)
    if tables and history.trend:
        typical = entities.quantiles(level[:1])[0]
        typical = np.where(typical > 0, typical, np.nan)
        relative = np.nan_to_num(level[0] / typical[entity] - 1)
        growth = effects.growth_of_season(entities, (values - level - season)[0], season[0], relative)
        season = season * (1 + growth[entity] * relative)
        latest = 1 + growth * np.nan_to_num(last[0] / typical - 1)
        tables = {
            name: (keys, each * latest[keys // calendar.SLOTS]) for name, (keys, each) in tables.items()
        }
    return level, last, season, tables


def _unit(center: Floats, magnitude: Floats, knee: Floats) -> Floats:
    """What the effects of special days are shares of. In logarithms, a difference is a share already."""
    return np.where(np.isnan(knee), np.maximum(np.abs(center), constants.NEAR_ZERO * magnitude), 1)

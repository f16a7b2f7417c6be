"""One variable's baseline. The first axis of two-dimensional arrays runs through centre, range and mean."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ivcore import _constants as constants
from ivcore._baseline import calendar, effects, periods, scales
from ivcore._baseline.residuals import Usual
from ivcore._baseline.shape import SizeEffect
from ivcore._support.arrays import Floats, Ints


class Terms(NamedTuple):
    """What is known of some units when their usual values are put together.

    Attributes:
        base: The level, with the drift of the last day.
        special: The effect of a holiday or a day of the month, as a share of the usual value.
        seen: How many other holidays of this kind have been seen; infinite on other days.
        time_of_day: Its key, for the table of `effects.wandering`.
    """

    entity: Ints
    log_size: Floats
    base: Floats
    season: Floats
    special: Floats
    seen: Floats
    scale: Floats
    time_of_day: Ints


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
        limits: The lowest and the highest value so far.
        middle, slopes: The usual value of each cause, and its effect as a share of the usual value.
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
    limits: Floats
    middle: Floats
    slopes: Floats

    def usual(self, entity: Ints, slots: Mapping[str, Ints], log_size: Floats, given: Floats) -> Usual:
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
        if "period" in self.tables:
            keys, table = self.tables["period"]
            wanted = periods.keys(periods.of_keys(keys, len(self.knee)), entity, slots["period"])
            season += effects.look_up(keys, table, wanted, 0 * season)
        shares = (self.slopes[..., entity] * np.nan_to_num(given - self.middle[:, entity])).sum(axis=1)
        season += shares * unit_of((level + season)[0], self.magnitude[entity], self.knee[entity])
        time_of_day = entity * calendar.SLOTS + slots.get("day", 0)
        usual = self.combine(Terms(entity, log_size, level, season, special, seen, scale, time_of_day))
        keep_within(usual.value, self.limits[:, entity])
        return usual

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
        unit = unit_of(value[0], self.magnitude[entity], knee)
        value += terms.special * unit
        factor = factor * scales.factor(value[0], self.magnitude[entity], self.proportion[:, entity])
        scale = np.maximum(terms.scale * factor, self.least[entity])
        if "wandering" in self.tables:
            scale = np.maximum(
                scale, effects.look_up(*self.tables["wandering"], terms.time_of_day, 0 * scale)
            )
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
        ordinary = self.scale[:, entity]
        season = terms.base - self.level[:, entity] + terms.season
        return Usual(
            value, scale, season / np.where(ordinary > 0, ordinary, np.inf), knee, *np.zeros((2, len(knee)))
        )


def keep_within(value: Floats, limits: Floats) -> None:
    """A usual value must be a possible one, so it stays between the entity's lowest and highest."""
    bounds = value[0] + value[1].clip(0) * np.array([[-0.5], [0.5]])
    lower, upper = bounds.clip(*limits)
    is_cut = (bounds[0] < lower) | (bounds[1] > upper) | (value[1] < 0)
    value[:2, is_cut] = np.stack([lower / 2 + upper / 2, upper - lower])[:, is_cut]
    value[2:] = value[2:].clip(*limits)


def unit_of(center: Floats, magnitude: Floats, knee: Floats) -> Floats:
    """What the effects of causes and special days are shares of. In logarithms, a difference is a share."""
    return np.where(np.isnan(knee), np.maximum(np.abs(center), constants.NEAR_ZERO * magnitude), 1)

"""One variable's baseline. The first axis of two-dimensional arrays runs through centre, range and mean."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from ivcore import _constants as constants
from ivcore._baseline import calendar, effects, scales
from ivcore._baseline.medians import Grouping
from ivcore._baseline.residuals import Usual
from ivcore._support.arrays import Floats, Ints

_ROUNDS = 6
_ASSUMED_LIMITS = (-30.0, 0.0)  # only a cell with fewer records than usual is judged differently


def knees(bounds: Floats, entities: Grouping) -> Floats:
    """For each entity, the value above which a variable is taken in logarithms; NaN if it is not.

    Logarithms suit positive values whose noise multiplies: the upper bound then strays much farther than
    the lower one, but by a like factor. A floor with spikes above it is left alone, as spikes are faults.
    """
    low, middle, high = entities.quantiles_at(bounds, 0.1, 0.5, 0.9)
    positive = low[0] > 0
    if not positive.any():
        return np.full(len(entities), np.nan)
    low, middle, high = low[:, positive], middle[:, positive], high[:, positive]
    with np.errstate(all="ignore"):
        if (middle[0] == middle[1]).all():  # single numbers: skewed as they are, and even in logarithms
            skew = (high - middle)[0] / (middle - low)[0]
            log_skew = np.log(high / middle)[0] / np.log(middle / low)[0]
            suits = (skew > 2) & (log_skew < 1.5)
        else:
            ratio, log_ratio = np.divide(*(high - low)[::-1]), np.divide(*np.log(high / low)[::-1])
            suits = (ratio > 3) & (log_ratio > 0.5) & (log_ratio < 2)
    knee = np.full(len(entities), np.nan)
    if 2 * suits.sum() > len(entities):
        knee[positive] = constants.NEAR_ZERO * middle[0]
    return knee


@dataclass(frozen=True)
class SizeEffect:
    """How centres and ranges move and spread with x, the logarithm of a unit's relative number of records.

    Attributes:
        shift: (parts, 2) the coefficients of x and x², in the entity's spread.
        slope: (parts,) the same for the logarithm of the scale, of x alone.
        limits: x is held between these, which are as far as the data went.
    """

    shift: Floats
    slope: Floats
    limits: tuple[float, float]

    @property
    def is_assumed(self) -> bool:
        """Whether sizes vary too little to learn from, so that the error of a mean is all that is known."""
        return self.limits == _ASSUMED_LIMITS

    @classmethod
    def fit(cls, x: Floats, values: Floats, entities: Grouping) -> tuple[Self, Floats]:
        """Also gives the (parts, entities) spreads.

        It takes turns at a Huber regression for the shift, and a gamma regression for the scale.
        """
        parts, known = len(values), np.isfinite(values).all(axis=0)
        x = x[known]
        is_few = len(x) < 3 * constants.FEWEST_UNITS
        if is_few or np.ptp(np.quantile(x, [0.25, 0.75])) < constants.LEAST_SIZE_SPREAD:
            assumed = cls(np.zeros((parts, 2)), np.full(parts, -0.5), _ASSUMED_LIMITS)
            return assumed, np.zeros((parts, len(entities)))
        residuals = values - entities.quantiles(values)[:, entities.codes]
        spread = scales.among_peers(residuals, entities)
        residuals = (residuals / np.where(spread > 0, spread, 1)[:, entities.codes])[:, known]
        ordered = np.sort(x)
        limits = float(ordered[1]), float(ordered[-2])  # no single unit decides its own expectation
        design = np.vander(x.clip(*limits), 3, increasing=True)
        shift, slope = np.zeros((parts, 2)), np.zeros(parts)
        for k, y in enumerate(residuals):
            if 2 * np.count_nonzero(y) < len(y):
                continue
            mean, log_scale = np.zeros(3), np.zeros(2)
            for _ in range(_ROUNDS):
                scale = np.exp(design[:, :2] @ log_scale)
                errors = np.abs(y - design @ mean) / scale
                weights = np.sqrt(constants.FAR_SCALES / np.maximum(errors, constants.FAR_SCALES)) / scale
                mean = np.linalg.lstsq(design * weights[:, None], y * weights)[0]
                squares = np.minimum(np.abs(y - design @ mean) / scale, constants.FAR_SCALES) ** 2
                log_scale += np.linalg.lstsq(design[:, :2], squares - 1)[0].clip(-2, 2) / 2
            shift[k], slope[k] = mean[1:], log_scale[1]
        return cls(shift, slope.clip(-1, 1), limits), spread

    def at(self, x: Floats) -> tuple[Floats, Floats]:
        """(parts, n) the shifts, and the factors on the scales."""
        x = x.clip(*self.limits)
        return self.shift @ np.stack([x, x * x]), np.exp(np.outer(self.slope, x))


@dataclass(frozen=True, eq=False, kw_only=True)
class Profile:
    """What is needed to say what is usual for later units. Arrays have a column for each entity.

    Attributes:
        knee: See `knees`.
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

    def arrays(self) -> dict[str, np.ndarray]:
        own = dict(vars(self))
        own |= {f"size/{name}": value for name, value in vars(own.pop("size")).items()}
        for name, (keys, table) in own.pop("tables").items():
            own |= {f"keys/{name}": keys, f"effects/{name}": table}
        return {name: np.asarray(value) for name, value in own.items()}

    @classmethod
    def of(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        own = dict(arrays)
        shift, slope, limits = (own.pop(f"size/{name}") for name in ("shift", "slope", "limits"))
        names = [name.removeprefix("keys/") for name in own if name.startswith("keys/")]
        tables = {name: (own.pop(f"keys/{name}"), own.pop(f"effects/{name}")) for name in names}
        if "limits" not in own:  # a pinned baseline of format 3 knows only whether values can be negative
            parts, k = own["level"].shape
            own["limits"] = np.tile([[0 if own.pop("never_negative") else -np.inf], [np.inf]], k)
            own |= {"middle": np.zeros((0, k)), "slopes": np.zeros((parts, 0, k))}
        return cls(**own, size=SizeEffect(shift, slope, tuple(limits.tolist())), tables=tables)

    def usual(self, entity: Ints, slots: Mapping[str, Ints], log_size: Floats, given: Floats) -> Usual:
        """For later units. `slots` has theirs in every season, and in every kind of special day."""
        season = self._effect(calendar.SEASONS, entity, slots)
        special = self._effect(calendar.SPECIAL_DAYS, entity, slots)
        seen = np.full(len(entity), np.inf)
        if "holiday" in slots:
            seen[slots["holiday"] >= 0] = 0
            if "holiday" in self.tables:
                wanted = entity * calendar.SLOTS + slots["holiday"]
                seen = effects.look_up(self.tables["holiday"][0], self.holidays_seen, wanted, seen)
        level, scale = self.level[:, entity], self.scale[:, entity]
        if "period" in self.tables:
            season += effects.of_period(*self.tables["period"], entity, slots["period"])
        shares = (self.slopes[..., entity] * np.nan_to_num(given - self.middle[:, entity])).sum(axis=1)
        season += shares * unit_of((level + season)[0], self.magnitude[entity], self.knee[entity])
        time_of_day = entity * calendar.SLOTS + slots.get("day", 0)
        usual = self.combine(entity, log_size, level, season, special, seen, scale, time_of_day)
        keep_within(usual.value, self.limits[:, entity])
        return usual

    def _effect(self, names: tuple[str, ...], entity: Ints, slots: Mapping[str, Ints]) -> Floats:
        effect = np.zeros((len(self.level), len(entity)))
        for name in names:
            if name in self.tables and name in slots:
                effect = effects.look_up(*self.tables[name], entity * calendar.SLOTS + slots[name], effect)
        return effect

    def combine(
        self,
        entity: Ints,
        log_size: Floats,
        base: Floats,
        season: Floats,
        special: Floats,
        seen: Floats,
        scale: Floats,
        time_of_day: Ints,
    ) -> Usual:
        """Put some units' usual values together.

        Args:
            base: The level, with the drift of the last day.
            special: The effect of a holiday or a day of the month, as a share of the usual value.
            seen: How many other holidays of this kind have been seen; infinite on other days.
            time_of_day: Its key, for the table of `effects.wandering`.
        """
        knee, relative_size = self.knee[entity], np.nan_to_num(log_size - self.log_size[entity])
        shift, factor = self.size.at(relative_size)
        value = base + season
        unit = unit_of(value[0], self.magnitude[entity], knee)
        value += special * unit
        factor = factor * scales.factor(value[0], self.magnitude[entity], self.proportion[:, entity])
        scale = np.maximum(scale * factor, self.least[entity])
        if "wandering" in self.tables:
            bursts = effects.look_up(*self.tables["wandering"], time_of_day, 0 * scale)
            scale = np.maximum(scale, bursts)
        value += shift * self.spread[:, entity]

        # An effect varies itself, as the size of a nightly job does, and a holiday's is a guess at first.
        scale = np.hypot(scale, constants.EFFECT_DOUBT * np.hypot(season, special * unit))
        doubt = constants.HOLIDAY_DOUBT * unit / (1 + seen) ** 2
        scale = np.hypot(scale * np.sqrt(1 + 1 / np.maximum(seen, 1)), doubt)
        value[1] = np.where(log_size == 0, 0, np.maximum(value[1], 0))  # one record has no range
        if self.size.is_assumed:
            scale[1] = np.hypot(scale[1], value[1] * -np.expm1(np.minimum(relative_size, 0)))
        else:
            # A few skewed records stray farther than their scale says. The largest cells show how far.
            largest = base + self.size.at(np.array(self.size.limits[1:]))[0] * self.spread[:, entity]
            reach = largest[1] / 2 + np.nan_to_num(np.abs(largest[2:] - largest[0])).sum(axis=0)
            scale = np.fmax(scale, np.isnan(knee) * reach / 2 * np.exp(-log_size / 2))
        scale[1] = np.maximum(scale[1], constants.LEAST_RANGE_SCALE * scale[0])
        ordinary = np.where(self.scale > 0, self.scale, np.inf)[:, entity]
        season = (base - self.level[:, entity] + season) / ordinary
        return Usual(value, scale, season, knee, *np.zeros((2, len(knee))))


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

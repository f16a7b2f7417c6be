"""Learns one variable's baseline. The first axis of two-dimensional arrays runs through its parts."""

from dataclasses import dataclass, replace

import numpy as np

from ivcore import _constants as constants
from ivcore._baseline import effects, runs, scales
from ivcore._baseline.effects import level_and_season
from ivcore._baseline.history import History
from ivcore._baseline.medians import Grouping
from ivcore._baseline.profile import Profile, SizeEffect, keep_within, knees, unit_of
from ivcore._baseline.residuals import ROUNDING, Usual, parts_of
from ivcore._baseline.steps import Steps, first_climb, gross_changes
from ivcore._support.arrays import Floats, Ints, Mask, finite

_SLOPE_ROUNDS = 8


@dataclass(frozen=True, eq=False)
class Series:
    """One variable, in the order of the history's units.

    Attributes:
        cells: The lower bounds, the upper bounds and, if they are known, the means.
        learnt, new_normal, is_marked: The units to learn from, those that start a new level, and those that
            are declared regular in any way.
    """

    cells: Floats
    log_size: Floats
    is_total: bool
    learnt: Mask
    new_normal: Mask
    is_marked: Mask


def learn(
    history: History, series: Series, given: Floats, jumps: Floats | None, chance: float
) -> tuple[Usual, Profile, Steps]:
    """What is usual for each of the history's own units, as far as possible without that unit.

    `given` has the (k, n) causes. A run of equal values is a fault if it is less likely than `chance`.
    """
    cells, entities, entity = series.cells, history.entities, history.entities.codes
    if not history.step:
        return _learn(history, series, given)
    unchanged = _unless_marked(runs.frozen(cells, entity, chance), series.is_marked)
    usual, profile, steps = _learn(history, replace(series, learnt=series.learnt & (unchanged == 0)), given)
    is_busy = np.abs(usual.in_source_terms(usual.value[0]))
    is_busy = is_busy > constants.NEAR_ZERO * entities.means(is_busy[None])[0][entity]
    is_busy &= effects.without_holidays(history, np.ones((1, len(entity))))[0] == 1
    unchanged += _unless_marked(runs.zeros(cells, is_busy, entities, chance), series.is_marked)
    usual.unchanged[:], steps.held[unchanged > 0] = unchanged, True
    if jumps is not None:
        usual.jump[:] = runs.jumps(jumps, cells[1] - cells[0], series.learnt, entities) * ~series.is_marked
    return usual, profile, steps


def _unless_marked(lengths: Ints, is_marked: Mask) -> Ints:
    run = np.cumsum(lengths <= 1)
    return np.asarray(lengths * ~np.isin(run, run[is_marked]))


def _learn(history: History, series: Series, given: Floats) -> tuple[Usual, Profile, Steps]:
    entities, entity, log_size = history.entities, history.entities.codes, series.log_size
    learnt, all_cells = series.learnt & ~np.isnan(series.cells[0]), series.cells
    count = np.bincount(entity, learnt).astype(np.int64)
    cells = np.where(learnt & (count >= history.fewest)[entity], all_cells, np.nan)
    knee = knees(cells[:2], entities)
    own = parts_of(all_cells[0], all_cells[1], all_cells[2] if len(cells) > 2 else None, knee[entity])
    values, starts = np.where(np.isnan(cells[0]), np.nan, own), np.searchsorted(entity, range(len(entities)))
    limits = np.stack([np.fmin.reduceat(all_cells[0], starts), np.fmax.reduceat(all_cells[1], starts)])
    limits = np.where(np.isnan(knee), limits, np.arcsinh(limits / knee))
    rounding = ROUNDING * (np.abs(values[0]) + values[1])

    usual_size = np.nan_to_num(entities.quantiles(np.where(learnt, log_size, np.nan)[None])[0])
    relative_size = np.nan_to_num(log_size - usual_size[entity])
    size, spread = SizeEffect.fit(relative_size, values, entities)
    shift, factor = size.at(relative_size)
    values -= shift * spread[:, entity]
    middle = entities.quantiles(given)
    slopes, caused = _effect_of_causes(history, values, given - middle[:, entity], knee)
    values -= caused

    steps, is_new = Steps(history, values, knee[entity]), np.zeros(len(entity), bool)
    if series.new_normal.any():
        steps.restart(level_and_season(history, values)[2], series.new_normal)
    if history.trend:
        is_new = first_climb(history, steps.location())
        values[:, is_new] = np.nan
        ordinary = effects.without_holidays(history, steps.location()[None])[0]
        for first, stop in gross_changes(history, ordinary):
            steps.hold_back(first, stop)
    level, last, season, tables = level_and_season(history, values)
    if history.trend and steps.find(season, scales.noisy_digit(cells, np.where(np.isnan(knee), last[0], 0))):
        level, last, season, tables = level_and_season(history, values)
    magnitude = entities.means(np.where(learnt, np.abs(level + season)[:1], np.nan))[0]
    unit = unit_of((level + season)[0], magnitude[entity], knee[entity])
    residuals = values - level - season
    residuals[np.abs(residuals) <= rounding] = 0
    noise = scales.among_peers(residuals, entities)[:, entity] if history.special_days else residuals
    divisor = np.where(unit > 0, unit, np.inf)
    special, seen, special_tables, holidays_seen = effects.special_days_of(
        history, residuals / divisor, noise / divisor
    )
    residuals = np.where(np.isinf(seen), residuals - special * unit, np.nan) / factor
    residuals[np.abs(residuals) <= rounding] = 0
    season, time_of_day = season + caused, entity
    if slots := history.seasons.get("day"):
        time_of_day = slots.keys[slots.codes]
        if (table := effects.wandering(history, residuals, season))[0].size:
            tables["wandering"] = table
            residuals[(effects.look_up(*table, time_of_day, np.zeros(1)) > 0)] = np.nan

    center = (level + season + special * unit)[0]
    is_amount = np.isnan(knee) & (entities.sums(cells[:1] < 0)[0] == 0)
    proportion = scales.proportion(residuals, center, magnitude, entities) * is_amount
    least = scales.least(cells, residuals, np.where(np.isnan(knee), last[0], 0), entities)
    if series.is_total:
        least = np.fmax(least, constants.LEAST_SHARE * np.where(np.isnan(knee), np.abs(last[0]), 1))
    steady = residuals / scales.factor(center, magnitude[entity], proportion[:, entity])
    steady[:, scales.at_rest(values, center, magnitude, entities)] = np.nan
    scale, later = scales.of(steady, entities, has_time=history.step > 0, least=least)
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
        limits=limits,
        middle=middle,
        slopes=slopes,
    )
    usual = profile.combine(entity, log_size, level, season, special, seen, scale, time_of_day)
    if series.is_total:
        usual.scale[0] = np.hypot(usual.scale[0], history.partial * constants.HOLIDAY_DOUBT * unit)
    usual.value[:] = steps.offset + steps.gain * usual.value
    usual.scale[:] *= steps.gain
    usual.scale[:, is_new] = np.fmax(usual.scale, np.abs(own - usual.value))[:, is_new]
    _compare_with_peers(history, own, usual, least)
    keep_within(usual.value, limits[:, entity])
    if len(cells) > 2 and not (cells[1] > cells[0]).any():  # single numbers, whose mean says nothing new
        usual.value[2] = usual.season[2] = np.nan
        profile = replace(profile, level=np.vstack([last[:2], np.full(len(entities), np.nan)]))
    return usual, profile, steps


def _effect_of_causes(history: History, values: Floats, given: Floats, knee: Floats) -> tuple[Floats, Floats]:
    """The slopes, and each unit's effect. A cause may have a season too, so only the rest of it tells."""
    entities, entity = history.entities, history.entities.codes
    slopes, effect = np.zeros((len(values), len(given), len(entities))), np.zeros(values.shape)
    given = np.nan_to_num(given)
    if not given.any():
        return slopes, effect
    rest = np.vstack([row - np.add(*level_and_season(history, row)[::2]) for row in given[:, None]])
    for _ in range(2):
        usual = np.add(*level_and_season(history, values - effect)[::2])
        unit = unit_of(usual[0], entities.means(np.abs(usual[:1]))[0][entity], knee[entity])
        shares = (values - effect - usual) / np.where(unit > 0, unit, np.inf)
        slopes += _slopes(shares, np.nan_to_num(rest), entities)
        effect = np.nan_to_num((slopes[..., entity] * given).sum(axis=1) * unit)
    return slopes, effect


def _slopes(shares: Floats, given: Floats, entities: Grouping) -> Floats:
    """(parts, k, entities) by least absolute deviations of `shares` (parts, n) on `given` (k, n).

    An entity whose causes have not varied yet gets the slopes of all entities together.
    """
    k, entity = len(given), entities.codes
    size = np.sqrt(np.maximum((given * given).mean(axis=1, keepdims=True), 1e-300))
    x, found = given / size, np.zeros((len(shares), k, len(entities)))
    pairs = (x[:, None] * x).reshape(k * k, -1)
    for part, y in enumerate(shares):
        weights = 1.0 * ~np.isnan(y)
        for _ in range(_SLOPE_ROUNDS):
            squares = entities.sums(pairs * weights).T.reshape(-1, k, k)
            products = entities.sums(x * y * weights).T[..., None]
            shared = np.linalg.pinv(squares.sum(axis=0)) @ products.sum(axis=0)
            prior = np.median(weights[weights > 0]) if weights.any() else 1.0  # as much as one unit
            own = np.linalg.solve(squares + prior * np.eye(k), products + prior * shared)[..., 0].T
            errors = np.abs(y - (own[:, entity] * x).sum(axis=0))
            weights = finite(1 / np.maximum(errors, constants.LEAST_SHARE))
        found[part] = own / size
    return found


def _compare_with_peers(history: History, values: Floats, usual: Usual, least: Floats) -> None:
    """Where entities move together, a unit that parts from the others is judged by them instead.

    A move that they share is judged by each one's own past as before, so it can still be an event.
    """
    entities, entity = history.entities, history.entities.codes
    if not history.buckets or len(entities) < constants.FAR_SCALES:
        return
    own = (values - usual.value) / np.where(usual.scale > 0, usual.scale, np.nan)
    shared = history.buckets.quantiles(own)
    shared[history.buckets.sums(~np.isnan(own)) < constants.FAR_SCALES] = np.nan
    shared = shared[:, history.buckets.codes]
    shared[np.abs(shared) > constants.FAR_SCALES] = np.nan
    near = np.where(np.isnan(shared), np.nan, own.clip(-constants.FAR_SCALES, constants.FAR_SCALES))
    along, across, total = np.split(entities.sums(np.vstack([near * shared, shared**2, near**2])), 3)
    follows = along**2 > constants.LEAST_SHARED * across * total
    follows &= entities.sums(~np.isnan(near)) >= constants.TREND_DAYS
    if not follows.any():
        return
    effect = np.where(follows, along / np.where(follows, across, 1), np.nan)[:, entity] * shared
    rest = np.where(own == 0, np.nan, own - effect)  # hours of rest say nothing of the noise
    noise = np.stack([scales.of(row[None], entities, has_time=True, least=0 * least)[0][0] for row in rest])
    scale = np.maximum(np.hypot(noise, constants.EFFECT_DOUBT * effect) * usual.scale, least[entity])
    scale[1] = np.fmax(scale[1], constants.LEAST_RANGE_SCALE * scale[0])
    parts = np.abs(own - effect) * usual.scale > np.abs(own).clip(constants.FAR_SCALES) * scale
    usual.value[parts] += (effect * usual.scale)[parts]
    usual.scale[parts] = scale[parts]

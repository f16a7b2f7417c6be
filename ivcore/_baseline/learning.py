"""Learns one variable's baseline. The first axis of two-dimensional arrays runs through its parts."""

from dataclasses import dataclass, replace

import numpy as np

from ivcore import _constants as constants
from ivcore._baseline import causes, effects, runs, scales, weeks
from ivcore._baseline.effects import level_and_season
from ivcore._baseline.history import History
from ivcore._baseline.profile import Profile, SizeEffect, Terms, keep_within, knees, unit_of
from ivcore._baseline.residuals import ROUNDING, Usual, parts_of
from ivcore._baseline.steps import Steps
from ivcore._support.arrays import Floats, Ints, Mask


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
        is_new = weeks.first_climb(history, steps.location())
        values[:, is_new] = np.nan
        ordinary = effects.without_holidays(history, steps.location()[None])[0]
        for first, stop in weeks.gross_changes(history, ordinary):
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
    usual = profile.combine(Terms(entity, log_size, level, season, special, seen, scale, time_of_day))
    if series.is_total:
        usual.scale[0] = np.hypot(usual.scale[0], history.partial * constants.HOLIDAY_DOUBT * unit)
    usual.value[:] = steps.offset + steps.gain * usual.value
    usual.scale[:] *= steps.gain
    usual.scale[:, is_new] = np.fmax(usual.scale, np.abs(own - usual.value))[:, is_new]
    causes.compare_with_peers(history, own, usual, least)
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
        slopes += causes.slopes(shares, np.nan_to_num(rest), entities)
        effect = np.nan_to_num((slopes[..., entity] * given).sum(axis=1) * unit)
    return slopes, effect

"""A fitted baseline: all that is needed to score later units against it."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date

import numpy as np

from ivcore import _constants as constants
from ivcore._baseline import calendar
from ivcore._baseline.profile import Profile
from ivcore._baseline.residuals import Residuals, Usual, residuals_from
from ivcore._intervals.data import IntervalData
from ivcore._support.arrays import Floats, Ints, Mask
from ivcore._support.errors import DataError, warn
from ivcore._support.frames import few


@dataclass(frozen=True, eq=False)
class Units:
    """What a baseline needs to know about each unit, beside its intervals. See `Baseline.fit`."""

    entity: Sequence[Hashable]
    time: Ints | None
    """Seconds since 1970, on the local clock."""
    log_size: Floats
    """(n, p) the logarithm of each cell's number of records, or NaN where that is unknown."""
    given: Floats
    """(k, n) the values of the causes."""
    lengths: Floats | None = None
    totals: Collection[str] = ()


@dataclass(frozen=True, eq=False)
class FittedBaseline:
    entities: Sequence[Hashable]
    step: int
    """A bucket's length in seconds; 0 without times."""
    profiles: dict[str, Profile]
    """By variable."""
    holidays: Mapping[date, str]

    def score(self, data: IntervalData, units: Units, earlier: Usual | None = None) -> Residuals:
        """Residuals against the fitted seasons, scales and last levels.

        Where `earlier` says what was usual for a cell when the baseline was fitted, that stands: the last
        level says nothing about the buckets before it.
        """
        columns, data = data.variables, data.take(variables=list(self.profiles))
        if self.step and units.time is None:
            raise DataError("the baseline was fitted with times, so these units need theirs")
        if len(units.given) != (count := len(next(iter(self.profiles.values())).middle)):
            raise DataError(f"the baseline was fitted with {count} given columns, not {len(units.given)}")
        code_of = {label: code for code, label in enumerate(self.entities)}
        codes = np.array([code_of.get(label, -1) for label in units.entity], dtype=np.int64)
        rows, slots = np.flatnonzero(codes >= 0), {}
        if self.step and units.time is not None:
            slots = {name: calendar.slots(name, units.time[rows], self.step) for name in calendar.SEASONS}
            slots |= calendar.special_days(units.time[rows], self.step, self.holidays)
            slots["period"] = units.time[rows] // self.step
        usual = Usual.empty(len(next(iter(self.profiles.values())).level), *data.lower.shape)
        for j, (name, profile) in enumerate(self.profiles.items()):
            log_size = units.log_size[rows, columns.index(name)]
            usual.put((rows, j), profile.usual(codes[rows], slots, log_size, units.given[:, rows]))
        usual = for_lengths(usual, data, units)
        if earlier is not None:
            usual.put(known := np.nonzero(~np.isnan(earlier.value[0])), earlier[known])
        return scored_residuals(data, usual, units.entity, units.time)[0]


def for_lengths(usual: Usual, data: IntervalData, units: Units) -> Usual:
    """What is usual in buckets of these relative lengths, from what is in one of the nominal length."""
    if units.lengths is None or not units.totals:
        return usual
    factor = np.where([name in units.totals for name in data.variables], units.lengths[:, None], 1)
    value = usual.value * np.where(np.isnan(usual.knee), factor, 1)
    return replace(usual, value=value, knee=usual.knee * factor)


def scored_residuals(
    data: IntervalData,
    usual: Usual,
    labels: Sequence[Hashable],
    time: Ints | None,
    excluded: Mask | None = None,
) -> tuple[Residuals, list[Hashable]]:
    """Without the units of entities that have no baseline, which are named."""
    unknown = np.isnan(usual.value[0])
    scored = np.asarray(~unknown.all(axis=1))
    if not scored.any():
        raise DataError(
            f"no entity has a baseline, for which it needs {constants.FEWEST_UNITS} units with values"
        )
    if too_new := list(dict.fromkeys(labels[row] for row in np.flatnonzero(~scored).tolist())):
        warn(f"not scored, as a baseline needs {constants.FEWEST_UNITS} units with values: {few(too_new)}")
    unscored = unknown & ~data.missing & scored[:, None]
    for j in np.flatnonzero(unscored.any(axis=0)):
        entities = few(list(dict.fromkeys(labels[row] for row in np.flatnonzero(unscored[:, j]).tolist())))
        warn(f'variable "{data.variables[j]}" is not scored, for want of earlier values, in {entities}')
    return residuals_from(data, usual, labels, time, excluded).take(scored), too_new

"""The baseline of all variables, as an estimator."""

import warnings
from collections.abc import Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ivcore._baseline import calendar
from ivcore._baseline.medians import Grouping, Trailing
from ivcore._baseline.profile import History, Profile, learn
from ivcore._baseline.residuals import Residuals, Usual, residuals_from
from ivcore._intervals.data import IntervalData
from ivcore._support.arrays import Floats, Ints, Mask, as_floats
from ivcore._support.errors import DataError, DataWarning
from ivcore._support.estimator import Estimator
from ivcore._support.frames import few, plain_labels

FEWEST_UNITS = 7
"""That an entity needs for a baseline of its own."""
_TREND_DAYS, _TREND_BUCKETS = 28, 12  # the automatic window is the longer of these
_DRIFT_HOURS = 24


@dataclass(eq=False, kw_only=True)
class Baseline(Estimator):
    """What is usual for each entity at each time, so that one model can be fitted to all residuals.

    Use it when units are the same things again and again, such as servers by the hour.

    Args:
        season: "day", "week", "year", "none", or "auto" to choose for each entity and variable.
        trend: A window such as "28d" whose median is the level, "none", or "auto".
        size: "auto" to allow for how many records a unit has, or "none".

    Attributes:
        residuals_: Of the fitted units, each judged as far as possible without itself.
        too_new_: The entities with too few units to learn from. Their units are not in `residuals_`.

    Examples:
        >>> import numpy as np
        >>> from ivcore import Baseline, example_data
        >>> days = np.datetime64("2025-01-01") + np.arange(60) // 2
        >>> baseline = Baseline().fit(example_data(), entity=["north", "south"] * 30, time=days)
        >>> int(baseline.residuals_.center[:, 1].argmax())  # the dustiest day, for its place
        7
    """

    season: str = "auto"
    trend: str = "auto"
    size: str = "auto"

    def fit(
        self,
        data: IntervalData,
        *,
        entity: Iterable[Hashable] | None = None,
        time: ArrayLike | None = None,
        n_records: ArrayLike | None = None,
        exclude: ArrayLike | None = None,
        lengths: ArrayLike | None = None,
        totals: Iterable[str] = (),
    ) -> Self:
        """Learn from `data`. The other arguments but `totals` have one value for each unit.

        Args:
            entity: Whose past is usual. By default all units are one entity.
            time: The start of each unit's bucket, on the local clock. Without it there is no season or trend.
            n_records: How many records each unit has, or (n, p) each cell.
            exclude: A mask of the units that are scored but not learnt from.
            lengths: Each bucket's length relative to the nominal one, such as 25/24.
            totals: Variables that count or sum records: they grow with `lengths`, and ignore `size`.
        """
        self._check(timed=time is not None)
        labels, n = _labels(entity, data.n_units), data.n_units
        self.entities_ = {label: code for code, label in enumerate(dict.fromkeys(labels))}
        self.variables_, moments = data.variables, _seconds(time, n)
        codes = np.fromiter(map(self.entities_.__getitem__, labels), np.int64, n)
        order = np.argsort(codes, kind="stable") if moments is None else np.lexsort((moments, codes))
        codes, moments = codes[order], None if moments is None else moments[order]
        self.step_ = 0 if moments is None else calendar.step_of(moments)
        excluded = np.zeros(n, dtype=bool) if exclude is None else _each(exclude, n, "exclude").astype(bool)
        learnt = ~excluded[order]

        entities = Grouping(codes)
        log_size = _log_sizes(n_records if self.size == "auto" else None, data)[order]
        self.log_size_ = np.nan_to_num(entities.quantiles(np.where(learnt, log_size.T, np.nan)))
        history = self._history(entities, moments)
        self.profiles_: list[Profile] = []
        usual, totals = Usual.empty(*data.lower.shape), set(totals)
        for j, name in enumerate(data.variables):
            bounds = np.stack([data.lower[order, j], data.upper[order, j]])
            relative = np.nan_to_num(log_size[:, j] - self.log_size_[j, codes]) * (name not in totals)
            if name in totals and lengths is not None:
                bounds /= _each(lengths, n, "lengths")[order]
            own, profile = learn(history, bounds, learnt, relative, is_total=name in totals)
            usual.put((order, j), own)
            self.profiles_.append(profile)
        if self.season not in ("auto", "none") and not any(
            self.season in each.seasons for each in self.profiles_
        ):
            _warn(f'there is too little history for the season "{self.season}", which needs four of each')
        self.residuals_, self.too_new_ = scored_residuals(
            data, for_lengths(usual, lengths, data, totals), labels, excluded
        )
        return self

    def fit_transform(self, data: IntervalData, **units: Any) -> Residuals:
        """`fit`, and then `residuals_`."""
        return self.fit(data, **units).residuals_

    def transform(
        self,
        data: IntervalData,
        *,
        entity: Iterable[Hashable] | None = None,
        time: ArrayLike | None = None,
        n_records: ArrayLike | None = None,
    ) -> Residuals:
        """The residuals of later units, against the fitted seasons, scales and last levels."""
        labels = _labels(entity, data.n_units)
        data, usual = self._usual(data, labels, time, n_records)
        return scored_residuals(data, usual, labels)[0]

    def _usual(
        self,
        data: IntervalData,
        labels: Sequence[Hashable],
        time: ArrayLike | None,
        n_records: ArrayLike | None,
    ) -> tuple[IntervalData, Usual]:
        self._require_fit()
        log_size, columns = _log_sizes(n_records, data), data.variables
        data, moments = data.take(variables=self.variables_), _seconds(time, data.n_units)
        if self.step_ and moments is None:
            raise DataError("the baseline was fitted with times, so these units need theirs")
        codes = np.array([self.entities_.get(label, -1) for label in labels], dtype=np.int64)
        rows = np.flatnonzero(codes >= 0)
        names = {name for profile in self.profiles_ for name in profile.seasons}
        slots = (
            {}
            if moments is None
            else {name: calendar.slots(name, moments[rows], self.step_) for name in names}
        )
        usual = Usual.empty(*data.lower.shape)
        for j, profile in enumerate(self.profiles_):
            relative = np.nan_to_num(
                log_size[rows, columns.index(data.variables[j])] - self.log_size_[j, codes[rows]]
            )
            usual.put((rows, j), profile.usual(codes[rows], slots, relative))
        return data, usual

    def _check(self, *, timed: bool) -> None:
        for name, known in (("season", ("auto", "none", "day", "week", "year")), ("size", ("auto", "none"))):
            if getattr(self, name) not in known:
                raise ValueError(f"{name} must be one of {', '.join(known)}, got {getattr(self, name)!r}")
        for name in ("season", "trend"):
            if not timed and getattr(self, name) not in ("auto", "none"):
                raise DataError(f'the {name} "{getattr(self, name)}" needs the time of each unit')

    def _history(self, entities: Grouping, time: Ints | None) -> History:
        step, entity = self.step_, entities.codes
        seasons, trend, drift = {}, None, None
        if time is not None:
            for name in calendar.candidates(self.season, step):
                seasons[name] = Grouping(entity * calendar.SLOTS + calendar.slots(name, time, step))
            if self.trend != "none":
                automatic = max(_TREND_DAYS * calendar.DAY, _TREND_BUCKETS * step)
                window = automatic if self.trend == "auto" else calendar.window_seconds(self.trend)
                trend = Trailing(entity, *calendar.periods(time, step, window, _TREND_DAYS))
            if self.trend == "auto" and step <= 2 * calendar.HOUR:
                drift = Trailing(
                    entity, *calendar.periods(time, step, _DRIFT_HOURS * calendar.HOUR, _DRIFT_HOURS)
                )
        return History(
            entities,
            has_time=time is not None,
            fewest=FEWEST_UNITS if len(entities) > 1 else 3,
            seasons=seasons,
            trend=trend,
            drift=drift,
            choose_season=self.season == "auto",
            choose_trend=self.trend == "auto",
        )


def for_lengths(
    usual: Usual, lengths: ArrayLike | None, data: IntervalData, totals: Collection[str]
) -> Usual:
    """What is usual in buckets of these relative lengths, from what is in one of the nominal length."""
    if lengths is None or not totals:
        return usual
    factor = np.where([name in totals for name in data.variables], np.asarray(lengths)[:, None], 1)
    linear = np.where(np.isnan(usual.knee), factor, 1)
    return Usual(
        usual.center * linear,
        usual.range * linear,
        usual.center_scale,
        usual.range_scale,
        usual.knee * factor,
    )


def scored_residuals(
    data: IntervalData, usual: Usual, labels: Sequence[Hashable], excluded: Mask | None = None
) -> tuple[Residuals, list[Hashable]]:
    """Without the units of entities that have no baseline, which are named."""
    unknown = np.isnan(usual.center)
    scored = np.asarray(~unknown.all(axis=1))
    if not scored.any():
        raise DataError(f"no entity has a baseline, for which it needs {FEWEST_UNITS} units with values")
    if too_new := list(dict.fromkeys(labels[row] for row in np.flatnonzero(~scored).tolist())):
        _warn(f"not scored, as a baseline needs {FEWEST_UNITS} units with values: {few(too_new)}")
    lacking = unknown & ~data.missing & scored[:, None]
    for j in np.flatnonzero(lacking.any(axis=0)):
        whose = few(list(dict.fromkeys(labels[row] for row in np.flatnonzero(lacking[:, j]).tolist())))
        _warn(f'variable "{data.variables[j]}" is not scored, for want of earlier values, in {whose}')
    return residuals_from(data, usual, excluded).take(scored), too_new


def _each(values: ArrayLike, n: int, name: str) -> np.ndarray:
    if len(array := np.atleast_1d(np.asarray(values))) != n:
        raise DataError(f"{name} needs a value for each of the {n} units, got {len(array)}")
    return array


def _labels(entity: Iterable[Hashable] | None, n: int) -> list[Hashable]:
    labels: list[Hashable] = ["all"] * n if entity is None else list(plain_labels(entity))
    _each(range(len(labels)), n, "entity")
    return labels


def _seconds(time: ArrayLike | None, n: int) -> Ints | None:
    if time is None:
        return None
    array = _each(time, n, "time")
    try:
        moments = None if array.dtype.kind in "iufb" else array.astype("datetime64[s]")
    except (TypeError, ValueError):
        moments = None
    if moments is None or np.isnat(moments).any():
        raise DataError("time must hold a date or a timestamp for every unit")
    return moments.astype(np.int64)


def _log_sizes(n_records: ArrayLike | None, data: IntervalData) -> Floats:
    """(n, p), with NaN where the number is unknown."""
    if n_records is None:
        return np.full(data.lower.shape, np.nan)
    sizes = as_floats(_each(n_records, data.n_units, "n_records"), "n_records").reshape(data.n_units, -1)
    return np.broadcast_to(np.log(np.where(sizes > 0, sizes, np.nan)), data.lower.shape)


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=4)

"""The baseline of all variables, as an estimator."""

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from datetime import date
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ivcore import _constants as constants
from ivcore._baseline import calendar
from ivcore._baseline.history import History
from ivcore._baseline.learning import Series, learn
from ivcore._baseline.profile import Profile
from ivcore._baseline.residuals import Residuals, Usual, parts_of, residuals_from
from ivcore._baseline.steps import Steps
from ivcore._intervals.data import IntervalData
from ivcore._support.arrays import Floats, Ints, Mask, as_floats
from ivcore._support.errors import DataError, warn
from ivcore._support.estimator import Estimator
from ivcore._support.frames import few, plain_labels

# For these numbers of units, two variables are learnt at once. With fewer, the threads would only wait for
# the interpreter. With more, memory matters most.
_UNITS_FOR_TWO_THREADS = range(10_000, 250_000)


@dataclass(eq=False, kw_only=True)
class Baseline(Estimator):
    """What is usual for each entity at each time, so that one model can be fitted to all residuals.

    Use it when units are the same things again and again, such as servers by the hour.

    Args:
        season: "day", "week", "month", "year", "none", or "auto" to choose for each entity and variable.
        trend: A window such as "28d" whose median is the level, "none", or "auto".
        size: "auto" to allow for how many records a unit has, or "none".
        holidays: The name of each holiday by its date. Those of one name share an effect.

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
    holidays: Mapping[date, str] | None = None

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
        expected: ArrayLike | None = None,
        new_normal: ArrayLike | None = None,
        given: ArrayLike | None = None,
        jumps: ArrayLike | None = None,
    ) -> Self:
        """Learn from `data`. The other arguments but `totals` have one value for each unit.

        Args:
            entity: Whose past is usual. By default all units are one entity.
            time: The start of each unit's bucket, on the local clock. Without it there is no season or trend.
            n_records: How many records each unit has, or (n, p) each cell.
            exclude: A mask of the units that are scored but not learnt from.
            lengths: Each bucket's length relative to the nominal one, such as 25/24.
            totals: Variables that count or sum records: they grow with `lengths`, and ignore `size`.
            expected: A mask of the units that are regular, as are their entity's later units like them.
            new_normal: A mask of the units, or (n, p) cells, that show a new level, usual from the first on.
            given: (n,) or (n, k) known causes, such as a promotion, whose effects are part of what is usual.
            jumps: (n, p) each cell's largest step from one record to the next.
        """
        self._check(timed=time is not None)
        n, totals = data.n_units, set(totals)
        relative = None if lengths is None else _each(lengths, n, "lengths")
        causes, log_sizes = _causes(given, n), self._log_sizes(n_records, data)
        labels, times = _labels(entity, n), _seconds(time, n)
        code_of = {label: code for code, label in enumerate(dict.fromkeys(labels))}
        codes = np.fromiter(map(code_of.__getitem__, labels), np.int64, n)
        order = np.argsort(codes, kind="stable") if times is None else np.lexsort((times, codes))
        step, holidays = 0 if times is None else calendar.step_of(times), dict(self.holidays or {})
        excluded, examples = _mask(exclude, n, "exclude"), _mask(expected, n, "expected")
        learnt = ~excluded[order]
        restarts = np.broadcast_to(_mask(new_normal, n, "new_normal").reshape(n, -1), data.lower.shape)[order]
        if times is None and (examples.any() or restarts.any()):
            raise DataError("expected and new_normal need the time of each unit")
        self._changing, self._settled = np.zeros((2, *data.lower.shape), dtype=bool)  # see `Steps`

        in_order = None if times is None else times[order]
        history = History.of(codes[order], in_order, step, self.season, self.trend, holidays)
        tables = [table for table in (data.lower, data.upper, data.mean) if table is not None]
        chance = constants.FALSE_RUNS / constants.FAR_SCALES / data.lower.size
        largest = None if jumps is None else _table(jumps, n, "jumps")

        def learn_variable(j: int) -> tuple[Usual, Profile, Steps]:
            cells, is_total = np.stack([table[order, j] for table in tables]), data.variables[j] in totals
            if is_total and relative is not None:
                cells /= relative[order]
            log_size = np.full(n, np.nan) if is_total else log_sizes[order, j]
            is_marked = restarts[:, j] | examples[order]
            series = Series(cells, log_size, is_total, learnt, restarts[:, j], is_marked)
            own_jumps = None if largest is None else largest[order, j]
            return learn(history, series, causes[:, order], own_jumps, chance)

        usual, profiles = Usual.empty(len(tables), *data.lower.shape), {}
        with ThreadPoolExecutor(2) as pool:
            apply = pool.map if n in _UNITS_FOR_TWO_THREADS else map
            for j, (own, profile, steps) in enumerate(apply(learn_variable, range(data.n_variables))):
                profiles[data.variables[j]] = profile
                excluded[order] |= steps.held
                self._changing[order, j], self._settled[order, j] = steps.changing, steps.settled
                usual.put((order, j), own)
        found = {name.partition("_")[0] for profile in profiles.values() for name in profile.tables}
        if self.season not in ("auto", "none", *found):
            is_monthly = self.season == "month"
            cause = "no day of the month stands out" if is_monthly else "there is too little history"
            warn(f'{cause} for the season "{self.season}", which needs four of each')
        self.entities_, self.variables_, self.step_ = code_of, data.variables, step
        self._profiles, self._holidays = profiles, holidays
        usual = for_lengths(usual, data, relative, totals)
        if times is not None:
            _expect(usual, data, codes, times, examples)
        self.residuals_, self.too_new_ = scored_residuals(data, usual, labels, times, excluded)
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
        given: ArrayLike | None = None,
    ) -> Residuals:
        """The residuals of later units, against the fitted seasons, scales and last levels."""
        self._require_fit()
        labels, times = _labels(entity, data.n_units), _seconds(time, data.n_units)
        usual = self._usual(data, labels, times, n_records, given)
        return scored_residuals(data.take(variables=list(self._profiles)), usual, labels, times, None)[0]

    def _usual(
        self, data: IntervalData, labels: Sequence[Hashable], time: Ints | None, n_records: Any, given: Any
    ) -> Usual:
        """For later units, whose `time` is in seconds. The variables are in the fitted order."""
        causes, log_sizes = _causes(given, data.n_units), self._log_sizes(n_records, data)
        shape, first = data.take(variables=list(self._profiles)).shape, next(iter(self._profiles.values()))
        if self.step_ and time is None:
            raise DataError("the baseline was fitted with times, so these units need theirs")
        if len(causes) != (count := len(first.middle)):
            raise DataError(f"the baseline was fitted with {count} given columns, not {len(causes)}")
        codes = np.array([self.entities_.get(label, -1) for label in labels], dtype=np.int64)
        rows, slots = np.flatnonzero(codes >= 0), {}
        if self.step_ and time is not None:
            slots = {name: calendar.slots(name, time[rows], self.step_) for name in calendar.SEASONS}
            slots |= calendar.special_days(time[rows], self.step_, self._holidays)
            slots["period"] = time[rows] // self.step_
        usual = Usual.empty(len(first.level), *shape)
        for j, (name, profile) in enumerate(self._profiles.items()):
            log_size = log_sizes[rows, data.variables.index(name)]
            usual.put((rows, j), profile.usual(codes[rows], slots, log_size, causes[:, rows]))
        return usual

    def _arrays(self) -> dict[str, np.ndarray]:
        """What `transform` needs. A profile's are named after its variable's place, as in `0/size/slope`."""
        arrays = {"entities": np.array(list(self.entities_), object)}
        arrays["variables"] = np.array(list(self._profiles), object)
        for j, profile in enumerate(self._profiles.values()):
            arrays |= {f"{j}/{name}": array for name, array in profile.arrays().items()}
        return arrays

    def _restore(self, arrays: Mapping[str, np.ndarray], step: int, variables: Sequence[str]) -> None:
        """The reverse of `_arrays`, with the variables in this order."""
        by_place: dict[str, dict[str, np.ndarray]] = {}
        for path, array in arrays.items():
            place, _, name = path.partition("/")
            by_place.setdefault(place, {})[name] = array
        profiles = {name: Profile.of(by_place[str(j)]) for j, name in enumerate(arrays["variables"])}
        self._profiles = {name: profiles[name] for name in variables}
        self.entities_ = {label: code for code, label in enumerate(arrays["entities"].tolist())}
        self.step_, self._holidays = step, dict(self.holidays or {})

    def _log_sizes(self, n_records: ArrayLike | None, data: IntervalData) -> Floats:
        """(n, p), with NaN where the number is unknown or ignored."""
        if n_records is None or self.size != "auto":
            return np.full(data.lower.shape, np.nan)
        sizes = _table(n_records, data.n_units, "n_records")
        return np.broadcast_to(np.log(np.where(sizes > 0, sizes, np.nan)), data.lower.shape)

    def _check(self, *, timed: bool) -> None:
        choices = {"season": ("auto", "none", "day", "week", "month", "year"), "size": ("auto", "none")}
        for name, known in choices.items():
            if getattr(self, name) not in known:
                raise ValueError(f"{name} must be one of {', '.join(known)}, got {getattr(self, name)!r}")
        for name in ("season", "trend"):
            if not timed and getattr(self, name) not in ("auto", "none"):
                raise DataError(f'the {name} "{getattr(self, name)}" needs the time of each unit')
        if self.holidays and not timed:
            raise DataError("holidays need the time of each unit")


def for_lengths(usual: Usual, data: IntervalData, lengths: Floats | None, totals: Collection[str]) -> Usual:
    """What is usual in buckets of these relative lengths, from what is in one of the nominal length."""
    if lengths is None or not totals:
        return usual
    factor = np.where([name in totals for name in data.variables], lengths[:, None], 1)
    value = usual.value * np.where(np.isnan(usual.knee), factor, 1)
    return replace(usual, value=value, knee=usual.knee * factor)


def scored_residuals(
    data: IntervalData, usual: Usual, labels: Sequence[Hashable], time: Ints | None, excluded: Mask | None
) -> tuple[Residuals, list[Hashable]]:
    """Without the units of entities that have no baseline, which are named."""
    unknown = np.isnan(usual.value[0])
    scored = np.asarray(~unknown.all(axis=1))
    needed = f"{constants.FEWEST_UNITS} units with values"
    if not scored.any():
        raise DataError(f"no entity has a baseline, for which it needs {needed}")
    if too_new := list(dict.fromkeys(labels[row] for row in np.flatnonzero(~scored).tolist())):
        warn(f"not scored, as a baseline needs {needed}: {few(too_new)}")
    unscored = unknown & ~data.missing & scored[:, None]
    for j in np.flatnonzero(unscored.any(axis=0)):
        entities = few(list(dict.fromkeys(labels[row] for row in np.flatnonzero(unscored[:, j]).tolist())))
        warn(f'variable "{data.variables[j]}" is not scored, for want of earlier values, in {entities}')
    return residuals_from(data, usual, labels, time, excluded).take(scored), too_new


def _expect(usual: Usual, data: IntervalData, entity: Ints, time: Ints, expected: Mask) -> None:
    """Add each expected unit's effect to what is usual for it, and for its entity's later units like it.

    Its effect is how its outstanding variables differ from the usual. A unit is like it if it is within half
    that effect's size of it. The other variables are judged as always, so another fault still stands out.
    """
    for code in np.unique(entity[expected]):
        rows = np.flatnonzero(entity == code)
        own = data.take(rows)
        offsets = parts_of(own.lower, own.upper, own.mean, usual.knee[rows]) - usual.value[:, rows]
        # A variable that has never moved has no scale, and any move of it stands out.
        scale = np.fmax(np.nan_to_num(usual.scale[:, rows]), np.abs(offsets) / constants.FIRST_MOVE)
        offsets, scale = np.nan_to_num(offsets), np.where(scale > 0, scale, np.inf)
        effects, nearest = np.zeros(offsets.shape), np.full(len(rows), 0.5)
        for marked in np.flatnonzero(expected[rows]):
            sizes = offsets[:, [marked]] / scale[:, [marked]]
            stands_out = (np.abs(sizes) > constants.FAR_SCALES).any(axis=0)
            chosen = stands_out if stands_out.any() else ~stands_out
            if not (size := np.linalg.norm(sizes * chosen)):
                continue
            away = np.linalg.norm((offsets / scale[:, [marked]] - sizes) * chosen, axis=(0, 2)) / size
            alike = (away < nearest) & (time[rows] >= time[rows[marked]])
            effects[:, alike], nearest[alike] = offsets[:, [marked]] * chosen, away[alike]
        usual.value[:, rows] += effects
        usual.value[1, rows] = np.maximum(usual.value[1, rows], 0)
        # An effect that was seen once is known only roughly, so the edge of "like it" is a few scales away.
        usual.scale[:, rows] = np.hypot(usual.scale[:, rows], effects / 2 / constants.FAR_SCALES)


def _each(values: ArrayLike, n: int, name: str) -> np.ndarray:
    if len(array := np.atleast_1d(np.asarray(values))) != n:
        raise DataError(f"{name} needs a value for each of the {n} units, got {len(array)}")
    return array


def _table(values: ArrayLike, n: int, name: str) -> Floats:
    return as_floats(_each(values, n, name), name).reshape(n, -1)


def _causes(given: ArrayLike | None, n: int) -> Floats:
    return np.zeros((0, n)) if given is None else _table(given, n, "given").T


def _mask(values: ArrayLike | None, n: int, name: str) -> Mask:
    return np.zeros(n, dtype=bool) if values is None else _each(values, n, name).astype(bool)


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

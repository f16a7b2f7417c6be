"""The baseline of all variables, as an estimator."""

from collections.abc import Hashable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import date
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ivcore import _constants as constants
from ivcore._baseline import calendar
from ivcore._baseline.expected import expect
from ivcore._baseline.fitted import FittedBaseline, Units, for_lengths, scored_residuals
from ivcore._baseline.history import History
from ivcore._baseline.learning import Lesson, learn
from ivcore._baseline.profile import Profile
from ivcore._baseline.residuals import Residuals, Usual
from ivcore._baseline.steps import Steps
from ivcore._intervals.data import IntervalData
from ivcore._support.arrays import Floats, Ints, Mask, as_floats
from ivcore._support.errors import DataError, warn
from ivcore._support.estimator import Estimator
from ivcore._support.frames import plain_labels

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
        sizes = n_records if self.size == "auto" else None
        units = describe_units(
            data, entity=entity, time=time, n_records=sizes, lengths=lengths, totals=totals, given=given
        )
        labels, moments, n = units.entity, units.time, data.n_units
        self.entities_ = {label: code for code, label in enumerate(dict.fromkeys(labels))}
        self.variables_ = data.variables
        codes = np.fromiter(map(self.entities_.__getitem__, labels), np.int64, n)
        order = np.argsort(codes, kind="stable") if moments is None else np.lexsort((moments, codes))
        codes, moments = codes[order], None if moments is None else moments[order]
        self.step_ = 0 if moments is None else calendar.step_of(moments)
        excluded, examples = _mask(exclude, n, "exclude"), _mask(expected, n, "expected")
        learnt = ~excluded[order]
        restarts = np.broadcast_to(_mask(new_normal, n, "new_normal").reshape(n, -1), data.lower.shape)[order]
        if moments is None and (examples.any() or restarts.any()):
            raise DataError("expected and new_normal need the time of each unit")
        self._changing, self._settled = np.zeros((2, *data.lower.shape), dtype=bool)  # see `Steps`

        holidays = dict(self.holidays or {})
        history = History.of(codes, moments, self.step_, self.season, self.trend, holidays)
        tables = [table for table in (data.lower, data.upper, data.mean) if table is not None]

        chance = constants.FALSE_RUNS / constants.FAR_SCALES / data.lower.size
        steps_within = None if jumps is None else as_floats(_each(jumps, n, "jumps"), "jumps").reshape(n, -1)

        def learn_variable(j: int) -> tuple[Usual, Profile, Steps]:
            cells, is_total = (
                np.stack([table[order, j] for table in tables]),
                data.variables[j] in units.totals,
            )
            if is_total and units.lengths is not None:
                cells /= units.lengths[order]
            log_size = np.full(n, np.nan) if is_total else units.log_size[order, j]
            is_marked = restarts[:, j] | examples[order]
            lesson = Lesson(history, learnt, restarts[:, j], is_marked, units.given[:, order], chance)
            own_jumps = None if steps_within is None else steps_within[order, j]
            return learn(lesson, cells, log_size, own_jumps, is_total=is_total)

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
            cause = (
                "no day of the month stands out" if self.season == "month" else "there is too little history"
            )
            warn(f'{cause} for the season "{self.season}", which needs four of each')
        self._fitted = FittedBaseline(list(self.entities_), self.step_, profiles, holidays)
        usual = for_lengths(usual, data, units)
        if units.time is not None:
            expect(usual, data, codes[np.argsort(order)], units.time, examples)
        self.residuals_, self.too_new_ = scored_residuals(data, usual, labels, units.time, excluded)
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
        sizes = n_records if self.size == "auto" else None
        units = describe_units(data, entity=entity, time=time, n_records=sizes, given=given)
        return self._fitted.score(data, units)

    def _check(self, *, timed: bool) -> None:
        for name, known in (
            ("season", ("auto", "none", "day", "week", "month", "year")),
            ("size", ("auto", "none")),
        ):
            if getattr(self, name) not in known:
                raise ValueError(f"{name} must be one of {', '.join(known)}, got {getattr(self, name)!r}")
        for name in ("season", "trend"):
            if not timed and getattr(self, name) not in ("auto", "none"):
                raise DataError(f'the {name} "{getattr(self, name)}" needs the time of each unit')
        if self.holidays and not timed:
            raise DataError("holidays need the time of each unit")


def describe_units(
    data: IntervalData,
    *,
    entity: Iterable[Hashable] | None,
    time: ArrayLike | None,
    n_records: ArrayLike | None,
    lengths: ArrayLike | None = None,
    totals: Iterable[str] = (),
    given: ArrayLike | None = None,
) -> Units:
    """Check the arguments of `Baseline.fit`, and bring them into one form."""
    n = data.n_units
    relative = None if lengths is None else _each(lengths, n, "lengths")
    causes = (
        np.zeros((0, n)) if given is None else as_floats(_each(given, n, "given"), "given").reshape(n, -1).T
    )
    sizes = _log_sizes(n_records, data)
    return Units(_labels(entity, n), _seconds(time, n), sizes, causes, relative, set(totals))


def _each(values: ArrayLike, n: int, name: str) -> np.ndarray:
    if len(array := np.atleast_1d(np.asarray(values))) != n:
        raise DataError(f"{name} needs a value for each of the {n} units, got {len(array)}")
    return array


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


def _log_sizes(n_records: ArrayLike | None, data: IntervalData) -> Floats:
    """(n, p), with NaN where the number is unknown."""
    if n_records is None:
        return np.full(data.lower.shape, np.nan)
    sizes = as_floats(_each(n_records, data.n_units, "n_records"), "n_records").reshape(data.n_units, -1)
    return np.broadcast_to(np.log(np.where(sizes > 0, sizes, np.nan)), data.lower.shape)

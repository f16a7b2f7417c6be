"""`find_segments`: from a statistic to a search, and from what that finds to shares."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import accumulate
from typing import Any, Self, TypeAlias

import numpy as np

from ivcore._intervals.aggregation import Groups, Trim, trimmed_bounds
from ivcore._segments.evidence import Comparison
from ivcore._segments.search import search
from ivcore._support.arrays import Floats, Ints, Mask, as_floats
from ivcore._support.errors import DataError
from ivcore._support.frames import Tabular, plain_labels

Statistic: TypeAlias = str | Callable[[Ints], float]
_STATISTICS = ("count", "sum", "mean", "lower", "upper")
_MOST_VALUES = 10_000
_MOST_NAMED = 200  # a column's rarer values are pooled
_FEWEST_FOR_IDS = 1_000


@dataclass(frozen=True)
class Segment:
    """The records that meet all `conditions`, which map columns to values.

    Attributes:
        share: Of the unit's move.
        value, usual: The statistic on these records, in the unit and usually; NaN where there are none.
        n_records, usual_records: Their number in the unit, and on average in a usual one.

    Examples:
        >>> from ivcore import find_segments
        >>> sales = {"day": [1] * 200 + [2] * 100, "shop": ["east", "west"] * 100 + ["east"] * 100}
        >>> result = find_segments(sales, ["shop"], by="day", unit=2)
        >>> result.found[0].conditions, result.found[0].share
        ({'shop': 'west'}, 1.0)
    """

    conditions: dict[str, Any]
    share: float
    value: float
    usual: float
    n_records: int
    usual_records: float


@dataclass(frozen=True, eq=False, repr=False)
class Segments(Tabular):
    """What `find_segments` gives.

    Attributes:
        value, usual: The statistic on all of the unit's records, and the usual one.
        found: At most three, best first. Empty if all moved alike, or the records are too few to tell.

    Examples:
        >>> from ivcore import find_segments
        >>> sales = {"day": [1] * 200 + [2] * 100, "shop": ["east", "west"] * 100 + ["east"] * 100}
        >>> result = find_segments(sales, ["shop"], by="day", unit=2)
        >>> result.value, result.usual, result.shares("shop")["west"]
        (100.0, 200.0, 1.0)
    """

    value: float
    usual: float
    found: list[Segment]
    _measure: "_Measure" = field(kw_only=True)

    def shares(self, column: str) -> dict[Any, float]:
        """The share of each of a column's values. For counts, sums and means they add up to 1."""
        coded = self._measure.coded
        if column not in coded.columns:
            raise DataError(f'"{column}" is not among the columns that were searched')
        codes = np.flatnonzero(coded.column_of == coded.columns.index(column)).tolist()
        return {coded.values[code]: self._measure.share(coded.selects([code])) for code in codes}

    def _summary(self) -> str:
        return f"{self.value:.4g} against a usual {self.usual:.4g}, {len(self.found)} found"

    def to_dict(self) -> dict[str, Any]:
        columns = {each.name: [getattr(row, each.name) for row in self.found] for each in fields(Segment)}
        texts = [" and ".join(f"{k} = {v}" for k, v in each.items()) for each in columns.pop("conditions")]
        return {"segment": texts} | columns


def find_segments(
    records: Any,
    columns: Sequence[str],
    *,
    by: str,
    unit: Hashable,
    statistic: Statistic = "count",
    value: str | None = None,
    per: str | None = None,
    trim: Trim = (0.0, 1.0),
    usual: Iterable[Hashable] | None = None,
) -> Segments:
    """The few segments, of up to three conditions, that account for how a unit differs from the usual ones.

    Args:
        records: A pandas or polars frame, or a dict of arrays.
        columns: Those that conditions may be on. A missing value is a value like any other.
        by: The column that says which unit a record is of.
        unit: The one to explain.
        statistic: "count"; the "sum", "mean", "lower" bound or "upper" bound of `value`; or a function from
            the positions of some records to a number. `value` then says where to look.
        per: With "mean", a column of weights: the statistic is sum(value) / sum(per).
        trim: The quantile levels of the bounds.
        usual: The units to compare with; by default all others. One that shares the move is left out.

    Examples:
        >>> import numpy as np
        >>> from ivcore import find_segments
        >>> day, cdn, bitrate = np.indices((5, 3, 200)).reshape(3, -1)
        >>> stalled = (bitrate < 8) | (day == 4) & (cdn == 1) & (bitrate % 2 == 0)
        >>> plays = {"day": day, "cdn": cdn, "bitrate": np.where(bitrate % 2, 900, 500), "stalled": stalled}
        >>> search = {"by": "day", "unit": 4, "statistic": "mean", "value": "stalled"}
        >>> find_segments(plays, ["cdn", "bitrate"], **search).found[0].conditions
        {'cdn': 1, 'bitrate': 500}
    """
    if not callable(statistic) and statistic not in _STATISTICS:
        known = ", ".join(_STATISTICS)
        raise ValueError(f"statistic must be one of {known}, or a function; got {statistic!r}")
    if value is None and statistic in _STATISTICS[1:]:
        raise ValueError(f'the statistic "{statistic}" needs a value')
    if not columns:
        raise ValueError("segments need at least one column")
    codes, labels = _numbered(_column(records, by))
    others = [label for label in dict.fromkeys(labels if usual is None else usual) if label != unit]
    if not others or (unit not in labels and usual is None):
        raise DataError(f'column "{by}" must have the unit "{unit}", and others to compare it with')
    period_of = {label: period for period, label in enumerate([unit, *others])}
    period = np.array([period_of.get(label, -1) for label in labels], dtype=np.int64)[codes]

    x, w = (np.ones(len(period)) if name is None else _numbers(records, name) for name in (value, per))
    if per is not None:  # each sum skips its own missing values, as in SQL
        x, w = (np.where(np.isfinite(each), each, 0) for each in (x, w))
    if not callable(statistic):
        period[~np.isfinite(x)] = -1
    x = np.ones(len(x)) if statistic == "count" else x
    measure = _Measure(_Coded.of(records, list(columns)), period, len(others), x, w, statistic, trim)
    return _without_moved_units(measure).segments()


@dataclass(frozen=True, eq=False)
class _Coded:
    """The values of some columns, numbered through all of them.

    Attributes:
        codes: (n, columns).
        values, column_of: For each code, its value and the position of its column.
    """

    columns: Sequence[str]
    codes: Ints
    values: list[Any]
    column_of: Ints

    @classmethod
    def of(cls, records: Any, columns: Sequence[str]) -> Self:
        values: list[Hashable] = []
        codes, counts = [], []
        for name in columns:
            own, distinct = _numbered(_column(records, name))
            if len(distinct) > _MOST_VALUES or len(distinct) > max(0.9 * len(own), _FEWEST_FOR_IDS):
                raise DataError(
                    f'column "{name}" has {len(distinct):,} values in {len(own):,} records, so it holds ids'
                    " or free text, and cannot make segments"
                )
            codes.append(own + len(values))
            values += distinct
            counts.append(len(distinct))
        return cls(columns, np.column_stack(codes), values, np.repeat(range(len(columns)), counts))

    def pooled(self, weights: Floats) -> tuple[Ints, Ints]:
        """Codes in which a column's values beyond the weightiest are one, and each one's own code, or -1."""
        own = np.arange(len(self.values))
        if np.bincount(self.column_of).max() <= _MOST_NAMED:
            return self.codes, own
        totals = np.bincount(self.codes.ravel(), weights.repeat(len(self.columns)), len(own))
        for j in range(len(self.columns)):
            codes = np.flatnonzero(self.column_of == j)
            own[codes[np.argsort(-totals[codes])[_MOST_NAMED:]]] = -1
        kept, codes = np.unique(own, return_inverse=True)
        return codes[self.codes], kept

    def selects(self, codes: Sequence[int]) -> Mask:
        return np.asarray((self.codes[:, self.column_of[list(codes)]] == codes).all(axis=1))

    def conditions(self, codes: Sequence[int]) -> dict[str, Any]:
        return {self.columns[self.column_of[code]]: self.values[code] for code in codes}


def _column(records: Any, name: str) -> Any:
    if name not in getattr(records, "columns", records):
        raise DataError(f'the records have no column "{name}"')
    return records[name]


def _numbers(records: Any, name: str) -> Floats:
    values = _column(records, name)
    if hasattr(values, "isna"):  # pandas's own missing value is no float
        values = values.to_numpy(dtype=object, na_value=np.nan)
    return as_floats(values.to_numpy() if hasattr(values, "to_numpy") else values, f'column "{name}"')


def _numbered(labels: Any) -> tuple[Ints, list[Hashable]]:
    """Each label's number, and the distinct labels. None stands for all missing ones."""
    is_code = isinstance(labels, np.ndarray) and labels.dtype.kind in "iu" and labels.size
    if is_code and labels.min() >= 0 and labels.max() <= max(len(labels), _MOST_VALUES):
        present = np.bincount(labels.astype(np.int64, copy=False)) > 0
        return (np.cumsum(present) - 1)[labels], [*np.flatnonzero(present).tolist()]
    code_of: dict[Hashable, int] = {}
    plain = (label if label == label else None for label in plain_labels(labels))
    return np.fromiter((code_of.setdefault(label, len(code_of)) for label in plain), np.int64), list(code_of)


@dataclass(frozen=True, eq=False)
class _Measure:
    """`period` is 0 for the unit's records, from 1 to `n_usual` for the usual ones, and -1 for the others."""

    coded: _Coded
    period: Ints
    n_usual: int
    x: Floats
    w: Floats
    statistic: Statistic
    trim: Trim

    @property
    def adds_up(self) -> bool:
        return self.statistic in _STATISTICS[:3]

    def each(self, mask: Mask) -> Floats:
        """The statistic on these records, in the unit and in each usual one."""
        rows, count = np.flatnonzero(mask & (self.period >= 0)), self.n_usual + 1
        period = self.period[rows]
        if callable(self.statistic):
            parts = (rows[period == each] for each in range(count))
            return np.array([self.statistic(own) if len(own) else np.nan for own in parts], dtype=np.float64)
        if not self.adds_up:
            bounds = trimmed_bounds(self.x[rows], Groups(period, count), self.trim)
            return np.asarray(getattr(bounds, self.statistic))
        x, w = (np.bincount(period, each[rows], count) for each in (self.x, self.w))
        return np.asarray(x / np.where(w == 0, np.nan, w) if self.statistic == "mean" else x)

    def values(self, mask: Mask) -> tuple[float, float]:
        """In the unit, and usually: of all usual units together if that adds up, or else their median."""
        if not self.adds_up:
            own, *usual = self.each(mask)
            known = [each for each in usual if not np.isnan(each)]
            return float(own), float(np.median(known)) if known else np.nan
        own, usual = replace(self, period=np.minimum(self.period, 1), n_usual=1).each(mask)
        return float(own), float(usual / (1 if self.statistic == "mean" else self.n_usual))

    def share(self, mask: Mask, beside: Mask | None = None) -> float:
        """Where shares do not add up, one cause can hide another, so the records `beside` are left out."""
        if self.adds_up:
            comparison, rows = self._unpooled
            return comparison.share_of(np.flatnonzero(mask[rows]))
        nothing = np.zeros(len(mask), dtype=bool)
        beside = nothing if beside is None else beside
        before, after, whole = (np.subtract(*self.values(~out)) for out in (beside, beside | mask, nothing))
        return float((before - np.nan_to_num(after)) / whole) if whole else np.nan

    @cached_property
    def _unpooled(self) -> tuple[Comparison, Ints]:
        return self._comparison(self.statistic, self.coded.codes, self.coded.column_of)

    def segments(self) -> Segments:
        found = self._search(self.statistic) if self.adds_up else self._by_leaving_out()
        masks, rows = [self.coded.selects(codes) for codes in found], []
        for codes, mask in zip(found, masks, strict=True):
            beside = np.logical_or.reduce([each for each in masks if each is not mask] or [mask & False])
            own, usual = (int(np.count_nonzero(mask & side)) for side in (self.period == 0, self.period > 0))
            figures = self.share(mask, beside), *self.values(mask), own, usual / self.n_usual
            rows.append(Segment(self.coded.conditions(codes), *figures))
        return Segments(*self.values(self.period >= 0), rows, _measure=self)

    def _by_leaving_out(self) -> list[tuple[int, ...]]:
        """The first segments of a search that take at least half of the move with them."""
        hints = ["mean", "count", "upper", "lower"] if callable(self.statistic) else [self.statistic]
        for hint in hints:
            found = self._search(hint)
            masks = accumulate(map(self.coded.selects, found), np.logical_or)
            shares = np.array([self.share(mask) for mask in masks])
            if found and shares.max() >= 0.5:
                return found[: int(np.argmax(shares >= 0.9 * shares.max())) + 1]
        return []

    def _search(self, statistic: Statistic) -> list[tuple[int, ...]]:
        codes, own = self.coded.pooled(np.where(self.period == 0, self.n_usual, self.period > 0) * 1.0)
        column_of = np.where(own >= 0, self.coded.column_of[own], -1)
        comparison, rows = self._comparison(statistic, codes, column_of)
        return [tuple(own[list(each)].tolist()) for each in search(comparison)] if len(rows) else []

    def _comparison(self, statistic: Statistic, codes: Ints, column_of: Ints) -> tuple[Comparison, Ints]:
        """And the positions of its records."""
        x = np.ones(len(self.x)) if statistic == "count" else self.x
        used, period, n_usual = (self.period >= 0) & np.isfinite(x), self.period, self.n_usual
        kind: Any = "rate" if statistic == "mean" else "total"
        if statistic in ("lower", "upper"):
            # Whichever side reaches farther, the question is where its records beyond the other's bound lie.
            own, usual = replace(self, statistic=statistic).values(used)
            sign = 1 if statistic == "upper" else -1
            used &= (period == 0) == (sign * own > sign * usual)
            x = (sign * x > min(sign * own, sign * usual)).astype(np.float64)
            kind, period, n_usual = "concentration", np.zeros_like(period), 0
        rows = np.flatnonzero(used)
        return Comparison(kind, codes[rows], column_of, period[rows], n_usual, x[rows], self.w[rows]), rows


def _without_moved_units(measure: _Measure) -> _Measure:
    """A lasting fault is in the latest buckets too, and would hide itself there."""
    own, *others = measure.each(measure.period >= 0)
    usual = np.array(others)
    if np.isnan(own) or np.isnan(usual).all():
        return measure
    middle = np.nanmedian(usual)
    offsets = (usual - middle) * np.sign(own - middle)
    low = np.nanquantile(offsets, 0.25)
    # One is left out if it went a quarter of the way, and that is more than the usual ones differ by chance.
    kept = ~(offsets > max(low + (abs(own - middle) - low) / 4, 1.5 * np.nanmedian(np.abs(offsets))))
    renumbered = np.r_[0, np.where(kept, np.cumsum(kept), -1), -1]
    return replace(measure, period=renumbered[measure.period], n_usual=int(kept.sum()))

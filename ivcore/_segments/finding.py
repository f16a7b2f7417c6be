"""`find_segments`: from a statistic to a search, and from what that finds to shares."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import accumulate
from typing import Any, TypeAlias

import numpy as np

from ivcore._intervals.aggregation import Groups, Trim, trimmed_bounds
from ivcore._segments.evidence import Comparison
from ivcore._segments.records import Coded, column, numbered, numbers
from ivcore._segments.search import search
from ivcore._support.arrays import Floats, Ints, Mask
from ivcore._support.errors import DataError
from ivcore._support.frames import Tabular

Statistic: TypeAlias = str | Callable[[Ints], float]
_STATISTICS = ("count", "sum", "mean", "lower", "upper")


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
        raise ValueError(
            f"statistic must be one of {', '.join(_STATISTICS)}, or a function; got {statistic!r}"
        )
    if value is None and statistic in _STATISTICS[1:]:
        raise ValueError(f'the statistic "{statistic}" needs a value')
    if not columns:
        raise ValueError("segments need at least one column")
    codes, labels = numbered(column(records, by))
    others = [label for label in dict.fromkeys(labels if usual is None else usual) if label != unit]
    if not others or (unit not in labels and usual is None):
        raise DataError(f'column "{by}" must have the unit "{unit}", and others to compare it with')
    period_of = {label: period for period, label in enumerate([unit, *others])}
    period = np.array([period_of.get(label, -1) for label in labels], dtype=np.int64)[codes]

    x, w = (np.ones(len(period)) if name is None else numbers(records, name) for name in (value, per))
    if per is not None:  # each sum skips its own missing values, as in SQL
        x, w = (np.where(np.isfinite(each), each, 0) for each in (x, w))
    if not callable(statistic):
        period[~np.isfinite(x)] = -1
    x = np.ones(len(x)) if statistic == "count" else x
    measure = _Measure(Coded.of(records, list(columns)), period, len(others), x, w, statistic, trim)
    return _without_moved_units(measure).segments()


@dataclass(frozen=True, eq=False)
class _Measure:
    """`period` is 0 for the unit's records, from 1 to `n_usual` for the usual ones, and -1 for the others."""

    coded: Coded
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
            return np.asarray(
                getattr(trimmed_bounds(self.x[rows], Groups(period, count), self.trim), self.statistic)
            )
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

    def move(self, without: Mask) -> float:
        return float(np.subtract(*self.values(~without)))

    def share(self, mask: Mask, beside: Mask | None = None) -> float:
        """Where shares do not add up, one cause can hide another, so the records `beside` are left out."""
        if self.adds_up:
            comparison, rows = self._unpooled
            return float(comparison.share(comparison.sums(np.flatnonzero(mask[rows]))))
        nothing = np.zeros(len(mask), dtype=bool)
        beside = nothing if beside is None else beside
        gone = self.move(beside) - np.nan_to_num(self.move(beside | mask))
        return float(gone / whole) if (whole := self.move(nothing)) else np.nan

    @cached_property
    def _unpooled(self) -> tuple[Comparison, Ints]:
        return self._comparison(self.statistic, self.coded.codes)

    def segments(self) -> Segments:
        found = self._search(self.statistic) if self.adds_up else self._by_leaving_out()
        masks, rows = [self.coded.selects(codes) for codes in found], []
        for codes, mask in zip(found, masks, strict=True):
            beside = np.logical_or.reduce([each for each in masks if each is not mask] or [mask & False])
            counts = np.count_nonzero(mask & (self.period == 0)), np.count_nonzero(mask & (self.period > 0))
            figures = (
                self.share(mask, beside),
                *self.values(mask),
                int(counts[0]),
                int(counts[1]) / self.n_usual,
            )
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
        comparison, rows = self._comparison(statistic, codes)
        if not len(rows):
            return []
        comparison = replace(comparison, n_codes=len(own))
        found = search(comparison, self.coded.column_of[own], own >= 0)
        return [tuple(own[list(each)].tolist()) for each in found]

    def _comparison(self, statistic: Statistic, codes: Ints) -> tuple[Comparison, Ints]:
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
        n_codes = len(self.coded.values)
        return Comparison(kind, codes[rows], n_codes, period[rows], n_usual, x[rows], self.w[rows]), rows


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

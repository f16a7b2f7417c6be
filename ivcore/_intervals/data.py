"""Interval-valued data: a lower and an upper bound for each unit and variable."""

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from ivcore._intervals.aggregation import Groups, Trim, trimmed_bounds
from ivcore._intervals.latent import Latent, default_variables
from ivcore._support.arrays import Floats, Ints, Mask, finite, read_only, standard_scores
from ivcore._support.errors import DataError
from ivcore._support.frames import Table, Tabular, cell_columns, few, plain_labels, read_pair, read_table

Units = Iterable[Hashable] | str
"""A label for each row, or the names of the frame's columns that have them."""


@dataclass(frozen=True, eq=False, repr=False)
class IntervalData(Tabular):
    """n units by p variables. Build it with `from_bounds`, `from_centers` or `from_records`.

    These take arrays, or pandas or polars frames, whose column names and index are kept. `data[rows]` and
    `data[rows, variables]` are `take`, so scikit-learn's splitters work on it.

    Attributes:
        lower, upper: (n, p) bounds, read-only. Both are NaN in a missing cell.
        units: A distinct label for each row.
        variables: A distinct name for each column.
        latent: How values are spread inside the intervals.
        mean: (n, p) the mean of each cell's values, if it is known. Only the monitoring model uses it.

    Examples:
        >>> from ivcore import IntervalData
        >>> data = IntervalData.from_bounds([[1, 10], [2, 30]], [[3, 20], [6, 35]])
        >>> data.center.tolist()
        [[2.0, 15.0], [4.0, 32.5]]
    """

    lower: Floats
    upper: Floats
    units: Sequence[Hashable]
    variables: tuple[str, ...]
    latent: Latent
    mean: Floats | None = field(default=None, kw_only=True)
    _least_range: ClassVar[float] = 0.0

    def __post_init__(self) -> None:
        if (p := len(self.latent.mean)) != self.n_variables:
            raise DataError(f"the latent moments are for {p} variables, but the data have {self.n_variables}")
        self._refuse(np.isinf(self.lower) | np.isinf(self.upper), "has an infinite bound")
        self._refuse(self.lower > self.upper, "has its lower bound above its upper bound")
        if self.mean is not None:
            if self.mean.shape != self.lower.shape:
                raise DataError(f"the means have shape {self.mean.shape}, and the bounds {self.lower.shape}")
            inside = (self.lower <= self.mean) & (self.mean <= self.upper)
            self._refuse(~inside & ~self.missing, "has no mean between its bounds")

    @classmethod
    def from_bounds(
        cls,
        lower: ArrayLike,
        upper: ArrayLike,
        *,
        units: Units | None = None,
        variables: Iterable[str] | None = None,
        latent: Latent | None = None,
        swap: bool = False,
        mean: ArrayLike | None = None,
    ) -> Self:
        """Intervals from two (n, p) tables, or two (n,) arrays for one variable. They are copied.

        By default the units are 0, 1, …, the variables x1, x2, …, and the latent family is uniform.
        A cell with a NaN bound is missing. Reversed bounds are an error unless `swap` is set.
        `mean` is a third table, with the mean of the values in each cell.
        """
        table, high = read_pair(lower, upper, ("lower", "upper"), units)
        low = table.values
        if swap:
            low, high = np.minimum(low, high), np.maximum(low, high)
        data = cls._of(table, low, high, units, variables, latent)
        if mean is None:
            return data
        return replace(data, mean=read_only(read_pair(lower, mean, ("lower", "mean"), units)[1]))

    @classmethod
    def from_pairs(cls, frame: Any, *, units: Units | None = None, latent: Latent | None = None) -> Self:
        """Intervals from one frame with two columns a variable, such as `dust_min` and `dust_max`.

        The names may also start or end in lower and upper, low and high, or lb and ub.
        """
        low, high = read_table(frame, "the frame", units).paired()
        return cls._of(low, low.values, high, units, None, latent)

    @classmethod
    def from_centers(
        cls,
        center: ArrayLike,
        range: ArrayLike,
        *,
        units: Units | None = None,
        variables: Iterable[str] | None = None,
        latent: Latent | None = None,
    ) -> Self:
        """Intervals from their midpoints and their full widths; otherwise as `from_bounds`."""
        table, width = read_pair(center, range, ("center", "range"), units)
        return cls._of(table, table.values - width / 2, table.values + width / 2, units, variables, latent)

    @classmethod
    def from_records(
        cls,
        values: ArrayLike,
        units: Units,
        *,
        trim: Trim = (0.0, 1.0),
        variables: Iterable[str] | None = None,
        family: Any = "kde",
    ) -> Self:
        """Aggregate records to trimmed intervals, and estimate the latent moments from them.

        Args:
            values: (records, p) table. Values that are not finite are missing.
            units: Each record's unit, or the name of its column. With a list of names, a unit's label is
                their values, as in "north / 2025". Units come out in order of first appearance.
            trim: The quantile levels outside which a unit's values are set aside.
            variables: The columns' names, or those of a frame's columns that are to be used.
            family: The latent family, or a list with one for each variable; see `Latent.from_families`.
        """
        variables = None if variables is None else list(variables)
        table = read_table(values, "values", units, variables)
        n_records, p = table.values.shape
        names = _variables(table, variables)
        code_of: dict[Hashable, int] = {}
        labels = (table.labels or []) if table.has_label_columns else plain_labels(units)
        codes = np.fromiter((code_of.setdefault(unit, len(code_of)) for unit in labels), np.int64)
        if len(codes) != n_records:
            raise DataError(f"got {len(codes)} unit labels for {n_records} records")
        for label, code in code_of.items():
            if label is None or label != label:  # NaN
                raise DataError(f"the record at position {np.argmax(codes == code)} has no unit label")

        groups = Groups(codes, len(code_of))
        bounds = [trimmed_bounds(column, groups, trim, inside=True) for column in table.values.T]
        families = family if isinstance(family, list | tuple) else [family] * p
        latent = Latent.from_families(families, [column.latent_counts for column in bounds], names)
        lower, upper, mean = np.stack([(each.lower, each.upper, each.mean) for each in bounds], axis=-1)
        return cls.from_bounds(lower, upper, mean=mean, units=code_of, variables=names, latent=latent)

    @classmethod
    def _of(
        cls,
        table: Table,
        lower: Floats,
        upper: Floats,
        units: Units | None,
        variables: Iterable[str] | None,
        latent: Latent | None,
    ) -> Self:
        n, p = lower.shape
        if (missing := np.isnan(lower) | np.isnan(upper)).any():
            lower, upper = np.where(missing, np.nan, lower), np.where(missing, np.nan, upper)
        labels = table.labels if units is None or table.has_label_columns else units
        distinct = range(n) if labels is None else _distinct(labels, n, "unit")
        names = _variables(table, variables)
        return cls(read_only(lower), read_only(upper), distinct, names, latent or Latent.uniform(p))

    def __len__(self) -> int:
        return len(self.units)

    def __getitem__(self, key: Any) -> Self:
        rows, variables = key if isinstance(key, tuple) else (key, ...)
        if variables is ... or isinstance(variables, slice):
            variables = self.variables[slice(None) if variables is ... else variables]
        rows = np.arange(len(self))[rows] if isinstance(rows, slice) else np.atleast_1d(rows)
        return self.take(rows, [variables] if isinstance(variables, str) else variables)

    @property
    def shape(self) -> tuple[int, int]:
        return self.n_units, self.n_variables

    @property
    def n_units(self) -> int:
        return len(self.units)

    @property
    def n_variables(self) -> int:
        return len(self.variables)

    @cached_property
    def center(self) -> Floats:
        """(n, p) midpoints."""
        center = self.lower / 2  # halved first, since the sum can overflow
        center += self.upper / 2
        return read_only(center, copy=False)

    @cached_property
    def range(self) -> Floats:
        """(n, p) widths."""
        with np.errstate(over="ignore"):
            return read_only(self.upper - self.lower, copy=False)

    @cached_property
    def missing(self) -> Mask:
        """(n, p) the cells that have no interval."""
        return np.isnan(self.lower)

    @cached_property
    def complete(self) -> Mask:
        """(n,) the units that have every variable."""
        complete = np.ones(self.n_units, dtype=bool)
        complete[np.flatnonzero(self.missing) // self.n_variables] = False
        return complete

    @property
    def _excluded(self) -> Mask:
        """(n,) the units that are scored, but that no fit may learn from."""
        return np.zeros(self.n_units, dtype=bool)

    @property
    def _source(self) -> "IntervalData":
        """The intervals in the source's own terms."""
        return self

    def _source_bounds(self, center: Floats, range_: Floats) -> tuple[Floats, Floats]:
        """The bounds, in the source's terms, of cells with these (n, p) centres and ranges."""
        half = np.maximum(range_, 0) / 2
        return center - half, center + half

    def _deviations(
        self, center: Floats, range_: Floats, scale: Floats | float, rows: slice | Ints = slice(None)
    ) -> tuple[Floats, Floats]:
        """Centres and ranges as differences from these (p,) ones, in units of `scale`; zero if missing."""
        c = standard_scores(self.center[rows], center, scale)
        return finite(c), finite(standard_scores(self.range[rows], range_, scale))

    @property
    def _learnt(self) -> Mask:
        return self.complete & ~self._excluded

    def take(self, rows: ArrayLike | None = None, variables: Sequence[str] | None = None) -> Self:
        """Some of the units, by mask, position or text label, and some of the variables, by name."""
        tables = [table for table in (self.lower, self.upper, self.mean) if table is not None]
        units, latent = self.units, self.latent
        names = self.variables if variables is None else tuple(variables)
        rows = None if rows is None else np.asarray(rows)
        if rows is not None and not (rows.dtype == bool and rows.all()):
            places = self._places(rows)
            tables, units = [each[places] for each in tables], tuple(map(units.__getitem__, places.tolist()))
        if names != self.variables:
            for name in set(names) - set(self.variables):
                raise DataError(f'the data have no variable "{name}"')
            columns = [self.variables.index(name) for name in names]
            tables, latent = [each.take(columns, 1) for each in tables], latent.select(columns)
        if tables[0] is self.lower:
            return self
        lower, upper, *means = (read_only(table, copy=False) for table in tables)
        mean = means[0] if means else None
        return replace(self, lower=lower, upper=upper, mean=mean, units=units, variables=names, latent=latent)

    def _places(self, rows: ArrayLike | None) -> Ints:
        if rows is None:
            return np.arange(self.n_units)
        if (rows := np.asarray(rows)).dtype.kind in "UO":
            return np.array([self.row_of(unit) for unit in rows.tolist()], dtype=np.int64)
        return np.asarray(np.arange(self.n_units)[rows if rows.size else []])

    def row_of(self, unit: Hashable) -> int:
        """The row that holds the unit with this label."""
        try:
            return self._rows[unit]
        except KeyError:
            raise DataError(f'there is no unit "{unit}"') from None

    def _summary(self) -> str:
        return f"{self.n_units:,} units by {self.n_variables} variables ({few(self.variables)})"

    def to_dict(self) -> dict[str, Any]:
        bounds = {"lower": self.lower, "upper": self.upper, "center": self.center, "range": self.range}
        return cell_columns(self.units, self.variables, **bounds)

    @cached_property
    def _rows(self) -> dict[Hashable, int]:
        return {unit: row for row, unit in enumerate(self.units)}

    def _refuse(self, cells: Mask, problem: str) -> None:
        if count := np.count_nonzero(cells):
            row, column = divmod(int(cells.argmax()), self.n_variables)
            unit, variable = self.units[row], self.variables[column]
            others = f" ({count} cells are like this)" if count > 1 else ""
            raise DataError(f'unit "{unit}" {problem} for variable "{variable}"{others}')


def _variables(table: Table, given: Iterable[str] | None) -> tuple[str, ...]:
    p = table.values.shape[1]
    names = table.columns if given is None else given
    return default_variables(p) if names is None else _distinct(names, p, "variable")


def _distinct(labels: Iterable[Any], expected: int, kind: str) -> tuple[Any, ...]:
    result = tuple(plain_labels(labels))
    if len(result) != expected:
        raise DataError(f"got {len(result)} {kind} names for {expected} {kind}s")
    if len(set(result)) < expected:
        label, count = Counter(result).most_common(1)[0]
        raise DataError(f'{kind} "{label}" appears {count} times; each needs a name of its own')
    return result

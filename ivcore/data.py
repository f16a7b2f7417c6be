"""Interval-valued data: a lower and an upper bound for each unit and variable."""

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ivcore._arrays import Floats, Mask, as_floats, read_only
from ivcore.aggregation import Groups, Trim, trimmed_bounds
from ivcore.errors import DataError
from ivcore.latent import Latent, default_variables

Label = TypeVar("Label", bound=Hashable)


@dataclass(frozen=True, eq=False)
class IntervalData:
    """n units by p variables. Build it with `from_bounds` or `from_records`.

    Attributes:
        lower, upper: (n, p) bounds, read-only.
        units: A distinct label for each row.
        variables: A distinct name for each column.
        latent: How values are spread inside the intervals.
    """

    lower: Floats = field(repr=False)
    upper: Floats = field(repr=False)
    units: Sequence[Hashable] = field(repr=False)
    variables: tuple[str, ...]
    latent: Latent = field(repr=False)

    def __post_init__(self) -> None:
        if len(self.latent.mean) != self.n_variables:
            raise DataError(
                f"the latent moments are for {len(self.latent.mean)} variables, "
                f"but the data have {self.n_variables}"
            )
        self._refuse(np.isnan(self.lower) | np.isnan(self.upper), "has no value")
        self._refuse(np.isinf(self.lower) | np.isinf(self.upper), "has an infinite bound")
        self._refuse(self.lower > self.upper, "has its lower bound above its upper bound")

    @classmethod
    def from_bounds(
        cls,
        lower: ArrayLike,
        upper: ArrayLike,
        *,
        units: Iterable[Hashable] | None = None,
        variables: Iterable[str] | None = None,
        latent: Latent | None = None,
    ) -> Self:
        """Intervals from two (n, p) arrays, or two (n,) arrays for one variable. They are copied.

        By default the units are 0, 1, …, the variables x1, x2, …, and the latent family is uniform.
        """
        lower, upper = _as_table(lower, "lower"), _as_table(upper, "upper")
        if lower.shape != upper.shape:
            raise DataError(f"lower has shape {lower.shape}, but upper has shape {upper.shape}")
        n, p = lower.shape
        return cls(
            lower=read_only(lower),
            upper=read_only(upper),
            units=range(n) if units is None else _distinct(units, n, "unit"),
            variables=default_variables(p) if variables is None else _distinct(variables, p, "variable"),
            latent=Latent.uniform(p) if latent is None else latent,
        )

    @classmethod
    def from_records(
        cls,
        values: ArrayLike,
        units: Iterable[Hashable],
        *,
        trim: Trim = (0.0, 1.0),
        variables: Iterable[str] | None = None,
    ) -> Self:
        """Aggregate records to trimmed intervals, and estimate the latent moments by KDE.

        Args:
            values: (records, p) array. Values that are not finite are missing.
            units: Each record's unit label. Units come out in order of first appearance.
            trim: The quantile levels outside which a unit's values are set aside.
            variables: The columns' names.
        """
        values = _as_table(values, "values")
        n_records, p = values.shape
        names = default_variables(p) if variables is None else _distinct(variables, p, "variable")
        code_of: dict[Hashable, int] = {}
        codes = np.fromiter((code_of.setdefault(unit, len(code_of)) for unit in _plain(units)), np.int64)
        if len(codes) != n_records:
            raise DataError(f"got {len(codes)} unit labels for {n_records} records")
        for label, code in code_of.items():
            if label is None or label != label:  # NaN
                raise DataError(f"the record at position {np.argmax(codes == code)} has no unit label")

        groups = Groups(codes, len(code_of))
        columns = [trimmed_bounds(column, groups, trim) for column in values.T]
        return cls.from_bounds(
            np.column_stack([column.lower for column in columns]),
            np.column_stack([column.upper for column in columns]),
            units=code_of,
            variables=names,
            latent=Latent.from_families(["kde"] * p, [column.latent_counts for column in columns], names),
        )

    @property
    def n_units(self) -> int:
        return len(self.units)

    @property
    def n_variables(self) -> int:
        return len(self.variables)

    @cached_property
    def center(self) -> Floats:
        """(n, p) midpoints."""
        center = self.lower + self.upper
        center /= 2
        center.flags.writeable = False
        return center

    @cached_property
    def range(self) -> Floats:
        """(n, p) widths."""
        width = self.upper - self.lower
        width.flags.writeable = False
        return width

    def row_of(self, unit: Hashable) -> int:
        """The row that holds the unit with this label."""
        try:
            return self._rows[unit]
        except KeyError:
            raise DataError(f'there is no unit "{unit}"') from None

    @cached_property
    def _rows(self) -> dict[Hashable, int]:
        return {unit: row for row, unit in enumerate(self.units)}

    def _refuse(self, cells: Mask, problem: str) -> None:
        if count := np.count_nonzero(cells):
            row, column = divmod(int(cells.argmax()), self.n_variables)
            others = f" ({count} cells are like this)" if count > 1 else ""
            raise DataError(
                f'unit "{self.units[row]}" {problem} for variable "{self.variables[column]}"{others}'
            )


def _as_table(values: ArrayLike, name: str) -> Floats:
    table = as_floats(values, name)
    if table.ndim == 1:
        table = table[:, None]
    if table.ndim != 2 or table.shape[1] == 0:
        raise DataError(f"{name} must be a table with one column per variable, got shape {table.shape}")
    return table


def _plain(labels: Iterable[Label]) -> Iterable[Label]:
    """NumPy's strings and numbers as Python's, which hash faster and print better."""
    if isinstance(labels, np.ndarray) and labels.dtype.kind in "Uiuf":
        plain: list[Label] = labels.tolist()
        return plain
    return labels


def _distinct(labels: Iterable[Label], expected: int, kind: str) -> tuple[Label, ...]:
    result = tuple(_plain(labels))
    if len(result) != expected:
        raise DataError(f"got {len(result)} {kind} names for {expected} {kind}s")
    if len(set(result)) < expected:
        label, count = Counter(result).most_common(1)[0]
        raise DataError(f'{kind} "{label}" appears {count} times; each needs a name of its own')
    return result

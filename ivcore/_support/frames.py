"""From and to pandas and polars, neither of which the package depends on."""

import re
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from html import escape
from importlib import import_module
from typing import Any

import numpy as np

from ivcore._support.arrays import Floats, as_floats
from ivcore._support.errors import DataError

_SIDE = re.compile(r"^(lb|min|lower|low|center|centre)[\W_]+|[\W_]+(lb|min|lower|low|center|centre)$", re.I)
_OTHER_SIDE = re.compile(
    r"^(ub|max|upper|high|range|width)[\W_]+|[\W_]+(ub|max|upper|high|range|width)$", re.I
)
_BOUNDS = [  # a word at the end counts before one at the start, as in low_tide_max
    re.compile(rf"[\W_]+({words})$|^({words})[\W_]+(?!.*[\W_](lb|min|lower|low|ub|max|upper|high)$)", re.I)
    for words in ("lb|min|lower|low", "ub|max|upper|high")
]
_MOST_DISPLAYED = 20_000  # units


@dataclass(frozen=True)
class Table:
    """Numbers, with the names that came with them."""

    values: Floats
    columns: list[str] | None = None
    labels: list[Hashable] | None = None
    has_label_columns: bool = False

    def paired(self) -> tuple["Table", Floats]:
        """The lower and the upper bounds, where there is a column for each."""
        names = self.columns or []
        low, high = (
            {pattern.sub("", name, count=1): j for j, name in enumerate(names) if pattern.search(name)}
            for pattern in _BOUNDS
        )
        variables = [name for name in low if name in high]
        used = {side[name] for side in (low, high) for name in variables}
        if rest := [name for j, name in enumerate(names) if j not in used]:
            raise DataError(f"columns must come in pairs, such as x_min and x_max; these do not: {few(rest)}")
        lower, upper = (self.values[:, [side[name] for name in variables]] for side in (low, high))
        return replace(self, values=lower, columns=variables), upper


def read_table(source: Any, name: str, units: Any, wanted: Sequence[str] | None = None) -> Table:
    """An array or frame as (n, p) floats. Any columns that `units` names are set apart, to label the rows.

    `wanted` picks some of a frame's columns, if it names some.
    """
    return _read(source, name, _label_columns(source, units), wanted)


def read_pair(first: Any, second: Any, names: tuple[str, str], units: Any) -> tuple[Table, Floats]:
    """Two tables of one shape, with the second's rows and columns put in the first's order."""
    columns = _label_columns(first, units)
    if set(columns) <= set(getattr(second, "columns", ())):
        other = _read(second, names[1], columns)
    else:  # its index, if any, does not hold the units
        other = replace(_read(second, names[1], []), labels=None)
    return _aligned(_read(first, names[0], columns), other)


def _label_columns(source: Any, units: Any) -> list[str]:
    """The frame's columns that `units` names. A list with an entry for each row has the labels themselves."""
    if isinstance(units, str) and not hasattr(source, "columns"):
        raise DataError(f'units="{units}" names a column, so the data must be a frame')
    if isinstance(units, list | tuple) and hasattr(source, "columns") and len(units) != len(source):
        return list(map(str, units)) if set(units) & set(source.columns) else []
    return [units] if isinstance(units, str) else []


def _read(source: Any, name: str, label_columns: list[str], wanted: Sequence[str] | None = None) -> Table:
    if not hasattr(source, "columns") and hasattr(source, "to_frame"):
        source = source.to_frame()
    if not hasattr(source, "columns"):
        values = as_floats(source, name)
        table = Table(values[:, None] if values.ndim == 1 else values)
    else:
        for column in set(label_columns) - set(source.columns):
            raise DataError(f'{name} has no column "{column}" to take the units from')
        columns = [column for column in source.columns if column not in label_columns]
        if wanted is not None and len(wanted) < len(columns) and set(wanted) <= set(columns):
            columns = list(wanted)
        values = np.array([_numbers(source[column], f'column "{column}" of {name}') for column in columns]).T
        labels = source.index.tolist() if hasattr(source, "index") else None
        if label_columns:
            labels = _joined([plain_labels(source[column]) for column in label_columns])
        names = ["_".join(map(str, each)) if isinstance(each, tuple) else str(each) for each in columns]
        table = Table(values, names, labels, bool(label_columns))
    if len(shape := table.values.shape) != 2 or shape[1] == 0:
        raise DataError(f"{name} must be a table with one column per variable, got shape {shape}")
    return table


def _joined(columns: list[list[Any]]) -> list[Any]:
    """A label for each row, as the pipeline writes it; None if a part is missing."""
    if len(columns) == 1:
        return columns[0]
    return [
        None if any(part is None or part != part for part in row) else " / ".join(map(str, row))
        for row in zip(*columns, strict=True)
    ]


def _numbers(series: Any, name: str) -> Floats:
    values = series.to_numpy()
    if values.dtype == object and hasattr(series, "index"):  # pandas's own missing value is no float
        values = series.to_numpy(na_value=np.nan)
    return as_floats(values, name)


def plain_labels(labels: Any) -> list[Any]:
    """Labels as Python's own values, which hash faster and print better; a frame's missing ones as None."""
    if hasattr(labels, "isna"):
        return [None if gap else label for label, gap in zip(labels, labels.isna(), strict=True)]
    if isinstance(labels, np.ndarray) and labels.dtype.kind in "Uiuf":
        return list(labels.tolist())
    return list(labels)


def _aligned(first: Table, second: Table) -> tuple[Table, Floats]:
    values, columns = second.values, first.columns
    if first.values.shape != values.shape:
        raise DataError(f"the two tables differ in shape: {first.values.shape} and {values.shape}")
    if first.labels and second.labels and first.labels != second.labels:
        row_of = {label: row for row, label in enumerate(second.labels)}
        for label in first.labels:
            if label not in row_of:
                raise DataError(f'unit "{label}" is in the first table only')
        values = values[[row_of[label] for label in first.labels]]
    if columns and second.columns:
        others = second.columns
        if set(columns) != set(others):  # such as x_min beside x_max
            columns = [_SIDE.sub("", name) for name in columns]
            others = [_OTHER_SIDE.sub("", name) for name in others]
        if set(columns) == set(others) and len(set(columns)) == len(columns):  # otherwise by position
            values = values[:, [others.index(name) for name in columns]]
    return replace(first, columns=columns), values


class Tabular(ABC):
    """A result that converts to a frame."""

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """The columns by name."""

    @abstractmethod
    def _summary(self) -> str:
        """What it holds, in a few words."""

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._summary()}>"

    def _repr_html_(self) -> str:
        """For notebooks."""
        is_small = len(getattr(self, "units", ())) <= _MOST_DISPLAYED
        table = self.to_polars()._repr_html_() if is_small else ""
        return f"<p>{escape(repr(self)[1:-1])}</p>{table}"

    def to_pandas(self) -> Any:
        return import_module("pandas").DataFrame(self.to_dict())

    def to_polars(self) -> Any:
        return import_module("polars").DataFrame(self.to_dict(), nan_to_null=True)


def cell_columns(units: Sequence[Hashable], variables: Sequence[str], **tables: Any) -> dict[str, Any]:
    """The columns of a table with a row for each unit and variable, from (n, p) arrays."""
    keys = {"unit": [unit for unit in units for _ in variables], "variable": list(variables) * len(units)}
    return keys | {name: np.ravel(table) for name, table in tables.items()}


def quoted(names: Iterable[str]) -> str:
    return ", ".join(f'"{name}"' for name in names)


def few(names: Sequence[Hashable]) -> str:
    return ", ".join(map(str, names[:8])) + ", …" * (len(names) > 8)

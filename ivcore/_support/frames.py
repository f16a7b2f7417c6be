"""From and to pandas and polars, neither of which the package depends on."""

import re
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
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
_MOST_DISPLAYED = 20_000  # units


@dataclass(frozen=True)
class Table:
    """Numbers, with the names that came with them."""

    values: Floats
    columns: list[str] | None = None
    labels: list[Hashable] | None = None


def read_table(
    source: Any, name: str, label_column: str | None = None, wanted: Sequence[str] | None = None
) -> Table:
    """An array or frame as (n, p) floats. `label_column` is set apart, to label the rows.

    `wanted` picks some of a frame's columns, if it names some.
    """
    if not hasattr(source, "columns") and hasattr(source, "to_frame"):
        source = source.to_frame()
    if not hasattr(source, "columns"):
        values = as_floats(source, name)
        table = Table(values[:, None] if values.ndim == 1 else values)
    else:
        if label_column is not None and label_column not in source.columns:
            raise DataError(f'{name} has no column "{label_column}" to take the units from')
        columns = [column for column in source.columns if column != label_column]
        if wanted is not None and len(wanted) < len(columns) and set(wanted) <= set(columns):
            columns = list(wanted)
        values = np.array([_numbers(source[column], f'column "{column}" of {name}') for column in columns]).T
        labels = source.index.tolist() if hasattr(source, "index") else None
        if label_column is not None:
            labels = plain_labels(source[label_column])
        table = Table(values, [str(column) for column in columns], labels)
    if table.values.ndim != 2 or table.values.shape[1] == 0:
        raise DataError(
            f"{name} must be a table with one column per variable, got shape {table.values.shape}"
        )
    return table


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


def aligned(first: Table, second: Table) -> tuple[Table, Floats]:
    """Two tables of one shape, with the second's rows and columns put in the first's order."""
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
            columns, others = (
                [_SIDE.sub("", name) for name in columns],
                [_OTHER_SIDE.sub("", name) for name in others],
            )
        if set(columns) == set(others) and len(set(columns)) == len(columns):  # otherwise by position
            values = values[:, [others.index(name) for name in columns]]
    return Table(first.values, columns, first.labels), values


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

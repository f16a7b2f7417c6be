"""A frame's records in the form that the search takes."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ivcore._support.arrays import Floats, Ints, Mask, as_floats
from ivcore._support.errors import DataError
from ivcore._support.frames import plain_labels

MOST_VALUES = 10_000
_MOST_NAMED = 200  # a column's rarer values are pooled
_FEWEST_FOR_IDS = 1_000


@dataclass(frozen=True, eq=False)
class Coded:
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
            own, distinct = numbered(column(records, name))
            if len(distinct) > MOST_VALUES or len(distinct) > max(0.9 * len(own), _FEWEST_FOR_IDS):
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


def column(records: Any, name: str) -> Any:
    if name not in getattr(records, "columns", records):
        raise DataError(f'the records have no column "{name}"')
    return records[name]


def numbers(records: Any, name: str) -> Floats:
    values = column(records, name)
    if hasattr(values, "isna"):  # pandas's own missing value is no float
        values = values.to_numpy(dtype=object, na_value=np.nan)
    return as_floats(values.to_numpy() if hasattr(values, "to_numpy") else values, f'column "{name}"')


def numbered(labels: Any) -> tuple[Ints, list[Hashable]]:
    """Each label's number, and the distinct labels. None stands for all missing ones."""
    is_code = isinstance(labels, np.ndarray) and labels.dtype.kind in "iu" and labels.size
    if is_code and labels.min() >= 0 and labels.max() <= max(len(labels), MOST_VALUES):
        present = np.bincount(labels.astype(np.int64, copy=False)) > 0
        return (np.cumsum(present) - 1)[labels], [*np.flatnonzero(present).tolist()]
    code_of: dict[Hashable, int] = {}
    plain = (label if label == label else None for label in plain_labels(labels))
    return np.fromiter((code_of.setdefault(label, len(code_of)) for label in plain), np.int64), list(code_of)

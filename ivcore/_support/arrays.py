"""Array types and small helpers that the other modules share."""

from collections.abc import Iterator
from importlib import import_module
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ivcore._support.errors import DataError

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Mask: TypeAlias = NDArray[np.bool_]

EPSILON = float(np.finfo(np.float64).eps)
FARTHEST = 1e100  # standardised values are cut here, so that their products stay finite
CHUNK_VALUES = 1 << 16  # a few temporaries of this size stay in the processor's cache


def chunks(n_rows: int, width: int = 1, *, values: int = CHUNK_VALUES) -> Iterator[slice]:
    """Cut `n_rows` rows of `width` values each into slices that hold about `values` values."""
    step = max(1, values // width)
    for start in range(0, n_rows, step):
        yield slice(start, min(start + step, n_rows))


def as_floats(values: ArrayLike, name: str) -> Floats:
    """Convert to float64, copying only if that is needed. `name` is for the error message."""
    try:
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise DataError(f"{name} must be an array of numbers: {error}") from None


def finite(values: Floats) -> Floats:
    """`np.nan_to_num`, but with no copy if all values are finite, which is ten times as quick."""
    return values if np.isfinite(values).all() else np.nan_to_num(values)


def standard_scores(values: Floats, location: Floats | float, scale: Floats | float) -> Floats:
    """(values − location)/scale, cut at ±FARTHEST."""
    with np.errstate(over="ignore"):
        scores = values - location
        scores /= scale
    return scores.clip(-FARTHEST, FARTHEST, out=scores)


def read_only(values: Floats, *, copy: bool = True) -> Floats:
    """An array that nobody can change, so that what is computed from it can be cached."""
    values = np.array(values, order="C") if copy else values
    values.flags.writeable = False
    return values


def rows_by_code(codes: NDArray[Any]) -> list[Ints]:
    """For each code from 0 to the largest, the positions that hold it, in rising order."""
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes)))[:-1]


def spread(mask: Mask, among: Mask) -> Mask:
    """Turn a mask over the units that `among` selects into a mask over all units."""
    full = np.zeros(len(among), dtype=bool)
    full[among] = mask
    return full


class _Special:
    """`scipy.special`, which is slow to import and so is loaded only when a function is first needed."""

    def __getattr__(self, name: str) -> Any:
        return getattr(import_module("scipy.special"), name)


special = _Special()

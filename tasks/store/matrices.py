"""Between ivcore's arrays and the store's long tables."""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from _ivflow.schemas.contracts import polars_schema

_CELLS_IN_A_PART = 500_000
_BYTES_IN_A_PIECE = 1 << 20
_TEXT = "text"


def cell_table(units: pl.Series, variables: Sequence[str], **values: Any) -> pl.DataFrame:
    """A row for each unit and variable, from (n, p) arrays or from series that are already long."""
    n, p = len(units), len(variables)
    keys = {
        "unit": units.gather(np.repeat(np.arange(n), p)),
        "variable": pl.Series(variables, dtype=pl.String).gather(np.tile(np.arange(p), n)),
    }
    flat = {name: value.ravel() if isinstance(value, np.ndarray) else value for name, value in values.items()}
    return pl.DataFrame(keys | flat, nan_to_null=True)


def pair_table(variables: Sequence[str], **matrices: NDArray[np.float64]) -> pl.DataFrame:
    """A row for each entry of (p, p) matrices."""
    table = cell_table(pl.Series(variables, dtype=pl.String), variables, **matrices)
    return table.rename({"unit": "variable_a", "variable": "variable_b"})


def unit_chunks(n: int, p: int) -> Iterator[slice]:
    """Slices of the units, each small enough to be held as a long table."""
    step = max(_CELLS_IN_A_PART // p, 1)
    return (slice(start, start + step) for start in range(0, n, step))


def cell_matrices(
    table: pl.DataFrame, units: pl.Series, variables: Sequence[str], *names: str
) -> list[NDArray[np.float64]]:
    """The reverse of `cell_table`, for rows in any order: (n, p) arrays, with NaN where there is no row."""
    # A unit's rows mostly stand together, and looking up a label is slow among very many.
    label = table["unit"]
    starts = label.ne_missing(label.shift())
    row = label.filter(starts).cast(pl.Enum(units), strict=False).to_physical().gather(starts.cum_sum() - 1)
    column = table["variable"].cast(pl.Enum(variables), strict=False).to_physical()
    wanted = row.is_not_null() & column.is_not_null()
    places = row.filter(wanted).to_numpy(), column.filter(wanted).to_numpy()
    matrices = [np.full((len(units), len(variables)), np.nan) for _ in names]
    for matrix, name in zip(matrices, names, strict=True):
        matrix[places] = table[name].filter(wanted).to_numpy()
    return matrices


def array_table(arrays: Mapping[str, NDArray[Any]]) -> pl.DataFrame:
    """The state of a baseline or a model, which no view shows: numbers as their bytes, and text as JSON."""
    rows = []
    for name, array in arrays.items():
        if array.dtype.kind in "OU":
            kind, content = _TEXT, json.dumps(array.ravel().tolist()).encode()
        else:
            kind, content = array.dtype.str, array.tobytes()
        for piece, start in enumerate(range(0, max(len(content), 1), _BYTES_IN_A_PIECE)):
            rows.append((name, piece, kind, list(array.shape), content[start : start + _BYTES_IN_A_PIECE]))
    return pl.DataFrame(rows, polars_schema("model_arrays"), orient="row")


def arrays_of(table: pl.DataFrame) -> dict[str, NDArray[Any]]:
    """The reverse of `array_table`, for rows in any order."""
    arrays = {}
    for name, pieces in table.sort("name", "piece").rows_by_key("name", named=True).items():
        kind, content = pieces[0]["type"], b"".join(piece["content"] for piece in pieces)
        flat = np.array(json.loads(content), object) if kind == _TEXT else np.frombuffer(content, kind)
        arrays[name] = flat.reshape(pieces[0]["shape"])
    return arrays


def ranks(values: NDArray[np.float64]) -> NDArray[np.int32]:
    """1 for the largest value along the last axis; ties go to the first, and NaN comes last."""
    order = np.argsort(-values, axis=-1, kind="stable")
    result = np.empty(values.shape, np.int32)
    np.put_along_axis(result, order, np.arange(1, values.shape[-1] + 1, dtype=np.int32), axis=-1)
    return result

"""Named arrays as a table, and back: the state of a baseline or a model, which no view shows."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from _ivflow.schemas.contracts import polars_schema

Arrays = dict[str, NDArray[Any]]

_BYTES_IN_A_PIECE = 1 << 20
_TEXT = "text"


def array_table(arrays: Mapping[str, NDArray[Any]]) -> pl.DataFrame:
    """Numbers are stored as their bytes, and text as JSON."""
    rows = []
    for name, array in arrays.items():
        if array.dtype.kind in "OU":
            kind, content = _TEXT, json.dumps(array.ravel().tolist()).encode()
        else:
            kind, content = array.dtype.str, array.tobytes()
        for piece, start in enumerate(range(0, max(len(content), 1), _BYTES_IN_A_PIECE)):
            rows.append((name, piece, kind, list(array.shape), content[start : start + _BYTES_IN_A_PIECE]))
    return pl.DataFrame(rows, polars_schema("model_arrays"), orient="row")


def arrays_of(table: pl.DataFrame) -> Arrays:
    """The reverse of `array_table`, for rows in any order."""
    arrays = {}
    for name, pieces in table.sort("name", "piece").rows_by_key("name", named=True).items():
        kind, content = pieces[0]["type"], b"".join(piece["content"] for piece in pieces)
        flat = np.array(json.loads(content), object) if kind == _TEXT else np.frombuffer(content, kind)
        arrays[name] = flat.reshape(pieces[0]["shape"])
    return arrays

"""A polars or pandas frame as a source."""

from functools import cache
from operator import methodcaller
from pathlib import Path
from typing import Any
from zoneinfo import available_timezones

import polars as pl

from _ivflow.errors import InputError

_zones = cache(available_timezones)


def write_frame(frame: Any, path: Path) -> None:
    if isinstance(frame, pl.LazyFrame):
        frame = frame.collect()
    elif hasattr(frame, "iloc") and hasattr(frame, "columns"):
        frame = _from_pandas(frame)
    if not isinstance(frame, pl.DataFrame):
        raise InputError(f"frame must be a polars or pandas frame, not {type(frame).__name__}")
    if objects := [name for name, dtype in frame.schema.items() if dtype == pl.Object]:
        raise InputError(f'the frame\'s column "{objects[0]}" holds Python objects', "convert it, or drop it")
    # The same rows must give the same bytes, which are hashed.
    frame = frame.with_columns(pl.selectors.categorical().cast(pl.String))
    frame.rechunk().write_parquet(path, compression="lz4")


def _from_pandas(frame: Any) -> pl.DataFrame:
    """By column, since polars's own conversion needs pyarrow. An index with a name or labels is kept."""
    if any(frame.index.names) or frame.index.dtype.kind not in "iu":
        frame = frame.reset_index(allow_duplicates=True)
    columns: dict[str, pl.Series] = {}
    for place, label in enumerate(frame.columns):
        if (name := str(label)) in columns:
            raise InputError(f'the frame has two columns named "{name}"')
        columns[name] = _column(frame.iloc[:, place])
    return pl.DataFrame(columns)


def _column(values: Any) -> pl.Series:
    zone = getattr(values.dtype, "tz", None)
    if zone and str(zone) in _zones():  # and not a fixed offset, say, which polars cannot hold
        instants = pl.Series(values.dt.tz_convert(None).astype("datetime64[us]").to_numpy())
        return instants.dt.replace_time_zone("UTC").dt.convert_time_zone(str(zone))
    if values.dtype.kind == "M" and not zone:
        return pl.Series(values.astype("datetime64[us]").to_numpy())
    if values.dtype.kind in "biuf" and not hasattr(values.dtype, "na_value"):
        return pl.Series(values.to_numpy(), nan_to_null=True)
    cells = [None if gap else cell for cell, gap in zip(values.tolist(), values.isna(), strict=True)]
    kinds = {type(cell) for cell in cells if cell is not None}
    if kinds <= {int, float, bool} and kinds:
        return pl.Series(cells, dtype=pl.Float64 if float in kinds else None, strict=False)
    write = methodcaller("isoformat") if zone else str
    return pl.Series([None if cell is None else write(cell) for cell in cells], dtype=pl.String)

"""Reads a source file into a frame whose `_row` says where each record was."""

from collections.abc import Sequence

import polars as pl

from _ivflow.errors import InputError
from _ivflow.tasks.columns import plain
from _ivflow.tasks.sources.files import SourceFile


def read_source(file: SourceFile, labels: Sequence[str]) -> pl.DataFrame:
    """`labels` are the columns that must stay as they were typed."""
    try:
        if file.path.suffix.lower() == ".parquet":
            return pl.read_parquet(file.path, glob=False).with_columns(_row=pl.int_range(1, pl.len() + 1))
        return _read_csv(file, {plain(name) for name in labels})
    except pl.exceptions.PolarsError as error:
        raise InputError(f"cannot read {file.name}: {str(error).splitlines()[0]}") from None


def _read_csv(file: SourceFile, labels: set[str]) -> pl.DataFrame:
    text = pl.read_csv(file.path, infer_schema=False, glob=False)
    typed = [
        (series if plain(series.name) in labels else _typed(series)).alias(series.name or f"column{place}")
        for place, series in enumerate(text, 1)
    ]
    return pl.DataFrame(typed).with_columns(_row=pl.int_range(2, pl.len() + 2))


def _typed(text: pl.Series) -> pl.Series:
    for dtype in (pl.Int64, pl.Float64):
        if (numbers := text.cast(dtype, strict=False)).null_count() == text.null_count():
            return numbers
    return text

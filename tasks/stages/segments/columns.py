"""The columns of `[segments]`: which can serve, and their values as codes, as text and as SQL."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from _ivflow import duck
from _ivflow.errors import InputError
from _ivflow.tasks.context import Context
from _ivflow.tasks.records.columns import find_columns, plain
from _ivflow.tasks.records.parts import Records, columns, scan
from _ivflow.tasks.store.views import alias

_KEY = "segments.columns"
_SAMPLE = 50_000
_MOST_VALUES = 10_000
_FEWEST_TO_TELL = 1_000  # among fewer records, a column may have a value for each and yet hold no ids


def can_serve(kind: pl.DataType) -> bool:
    return kind.is_numeric() or kind in (pl.String, pl.Boolean, pl.Date, pl.Categorical, pl.Enum, pl.Null)


def segment_columns(context: Context, records: Records) -> list[str]:
    """As the source spells them. They are checked in every run, and not only once a unit is flagged."""
    assert context.settings.segments
    wanted = context.settings.segments.columns
    if context.base and (context.base.run.config.get("segments") or {}).get("columns") == wanted:
        wanted = [name for name in wanted if plain(name) in map(plain, records.source_columns)]  # it is gone
    names = find_columns(wanted, records.source_columns, _KEY)
    largest = max(records.parts, key=lambda part: part.rows)
    sample = scan(largest.path).select(columns(names)).head(_SAMPLE).collect()
    for name in names:
        if name in context.layout.unit:
            cause = "is part of the unit, so it cannot divide one"
        elif not can_serve(sample[name].dtype):
            cause = "holds neither text, numbers, booleans nor dates"
        elif (count := sample[name].n_unique()) > min(_MOST_VALUES, max(0.9 * len(sample), _FEWEST_TO_TELL)):
            cause = f"holds ids or measurements: {count:,} values in {len(sample):,} records"
        else:
            if name in context.layout.rejected:
                context.warn(f'{_KEY}: "{name}" lost its cells that are not numbers; source.text keeps them')
            continue
        raise InputError(f'{_KEY}: the column "{name}" {cause}', "remove it from that list")
    return names


@dataclass(frozen=True)
class Coded:
    """A column as places in the list of its sorted values, where null comes first."""

    codes: NDArray[Any]
    values: pl.Series

    @classmethod
    def of(cls, column: pl.Series) -> "Coded":
        if column.dtype in (pl.Categorical, pl.Enum, pl.Null):
            column = column.cast(pl.String)
        present = column.unique().drop_nulls().sort()
        if column.dtype == pl.String:
            places = column.cast(pl.Enum(present)).to_physical().cast(pl.Int32) + 1
        else:
            places = column.rank("dense")
        codes = places.fill_null(0).to_numpy().astype(np.min_scalar_type(len(present)))
        return cls(codes, pl.concat([present.clear(1), present]))


def as_text(value: object) -> str | None:
    if isinstance(value, bool):
        return str(value).lower()
    return None if value is None else str(value)


def sql_filter(unit: str, conditions: Mapping[str, object], source_columns: Sequence[str]) -> str:
    """Selects the segment's records from the view `assigned`."""
    tests = [f"_unit = {_literal(unit)}"]
    for column, value in conditions.items():
        name = alias(column, source_columns, {"run_id"})
        tests.append(f"{name} IS NULL" if value is None else f"{name} = {_literal(value)}")
    return " AND ".join(tests)


def _literal(value: object) -> str:
    """DuckDB casts quoted text to the column's type. Characters that do not print are spelt as codes."""
    if isinstance(value, int):
        return str(as_text(value))
    pieces = []
    for prints, characters in groupby(str(value), str.isprintable):
        text = "".join(characters)
        pieces += [duck.text(text)] if prints else [f"chr({ord(each)})" for each in text]
    return " || ".join(pieces) or "''"

"""A pandera contract for every table that a stage writes: its types, its key, and what its rows must mean."""

from functools import cache

import pandera.polars as pa
import polars as pl
from pandera.config import ValidationDepth, config_context
from pandera.errors import SchemaError

from _ivflow.errors import IvflowError
from _ivflow.schemas.tables import TABLES

_TYPES: dict[str, pl.DataType] = {
    "VARCHAR": pl.String(),
    "JSON": pl.String(),
    "DOUBLE": pl.Float64(),
    "FLOAT": pl.Float32(),
    "BLOB": pl.Binary(),
    "BOOLEAN": pl.Boolean(),
    "INTEGER": pl.Int32(),
    "BIGINT": pl.Int64(),
    "TIMESTAMP": pl.Datetime("us"),
    "VARCHAR[]": pl.List(pl.String),
    "INTEGER[]": pl.List(pl.Int32),
    "BIGINT[]": pl.List(pl.Int64),
}


class _Broken(Exception):
    """Names the rules that a table breaks."""


def polars_schema(table: str) -> pl.Schema:
    return pl.Schema({name: _TYPES[column.type] for name, column in TABLES[table].columns.items()})


def _has_repeats(keys: pl.DataFrame) -> bool:
    """Hashes are compared first, which is several times quicker than comparing text."""
    return keys.hash_rows().n_unique() < keys.height and keys.n_unique() < keys.height


@cache
def contract(name: str) -> pa.DataFrameSchema:
    """All rules make one check, which also looks for gaps and repeats: pandera would run a query for each."""
    table, rules = TABLES[name], {}
    key = [each for each, column in table.columns.items() if column.key]
    for each, column in table.columns.items():
        if not column.nullable:
            value = pl.col(each).fill_nan(None) if column.type == "DOUBLE" else pl.col(each)
            rules[f"{each} has a value"] = value.is_not_null()
        if column.finite:
            rules[f"{each} is finite"] = pl.col(each).is_finite()
    rules |= table.rules(pl.col)

    def check(data: pa.PolarsData) -> bool:
        found = data.lazyframe.select(rule.all().alias(text) for text, rule in rules.items()).collect()
        if broken := [text for text, holds in found.row(0, named=True).items() if not holds]:
            raise _Broken("; ".join(broken))
        if key and _has_repeats(data.lazyframe.select(key).collect()):
            raise _Broken(f"({', '.join(key)}) is unique")
        return True

    return pa.DataFrameSchema(
        {each: pa.Column(_TYPES[column.type], nullable=True) for each, column in table.columns.items()},
        checks=pa.Check(check),
        strict=not table.has_source_columns,
    )


def validate(table: str, frame: pl.DataFrame) -> None:
    """Raise unless `frame` keeps the contract of `table`."""
    # Set here, so that PANDERA_* variables meant for other programs cannot switch the checks off.
    with config_context(
        validation_enabled=True, validation_depth=ValidationDepth.SCHEMA_AND_DATA, use_narwhals_backend=False
    ):
        try:
            contract(table).validate(frame)
        except SchemaError as error:
            cause = error.__cause__ if isinstance(error.__cause__, _Broken) else error
            message = f'the table "{table}" breaks its contract: {str(cause).splitlines()[0]}'
            raise IvflowError(message, "it was not stored") from error

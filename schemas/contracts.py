"""A pandera contract for every table that a stage writes: its types, its key, and what its rows must mean."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandera.polars as pa
import polars as pl
from pandera.config import ValidationDepth, config_context
from pandera.errors import SchemaError

from _ivflow.errors import IvflowError

col = pl.col
VERDICTS = ["regular", "mild", "extreme"]
_ROUNDING = 1e-6  # relative; Σ may be ill-conditioned, and a real fault is far larger


class Nullable:
    """Marks a column that may hold NULL."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype


class _Broken(Exception):
    """Names the rules that a table breaks."""


def _contract(
    columns: Mapping[str, Any], key: Sequence[str], rules: Mapping[str, pl.Expr], *, strict: bool = True
) -> pa.DataFrameSchema:
    """Each rule is an expression that must not be false in any row.

    They make one check, which also looks for gaps: pandera would run a query for each rule and each column.
    """
    required = {name: kind for name, kind in columns.items() if not isinstance(kind, Nullable)}
    filled = {
        f"{name} has a value": (col(name).fill_nan(None) if kind == pl.Float64 else col(name)).is_not_null()
        for name, kind in required.items()
    }
    kept = [rule.all().alias(name) for name, rule in (filled | dict(rules)).items()]

    def check(data: pa.PolarsData) -> bool:
        found = data.lazyframe.select(kept).collect().row(0, named=True)
        if broken := [name for name, holds in found.items() if not holds]:
            raise _Broken("; ".join(broken))
        return True

    return pa.DataFrameSchema(
        {
            name: pa.Column(kind.dtype if isinstance(kind, Nullable) else kind, nullable=True)
            for name, kind in columns.items()
        },
        unique=list(key) or None,
        checks=pa.Check(check),
        strict=strict,
    )


def _finite(*names: str) -> dict[str, pl.Expr]:
    return {f"{name} is finite": col(name).is_finite() for name in names}


def _close(a: pl.Expr, b: pl.Expr, scale: pl.Expr) -> pl.Expr:
    return (a - b).abs() <= _ROUNDING * scale


_CELL = {"unit": pl.String, "variable": pl.String}
_PAIR = {"variable_a": pl.String, "variable_b": pl.String}
_ORIGIN = {"_file": pl.String, "_row": pl.Int64}
_PARTS = ("center_part", "range_part", "cross_part")
_SIZE = pl.sum_horizontal(col(*_PARTS).abs())
_DIAGONAL = col("variable_a") == col("variable_b")

CONTRACTS: dict[str, pa.DataFrameSchema] = {
    "sources": _contract({"path": pl.String, "sha256": pl.String, "bytes": pl.Int64}, ["path"], {}),
    "records": _contract(
        {"_unit": pl.String, **_ORIGIN},
        [],
        {
            "the unit has a label": col("_unit") != "",
            "each record comes once, in the source's order": (col("_row").diff() > 0)
            | (col("_file") != col("_file").shift()),
        },
        strict=False,
    ),
    "rejects": _contract(
        {
            "file": pl.String,
            "line": pl.Int64,
            "column": Nullable(pl.String),
            "text": pl.String,
            "reason": pl.String,
        },
        ["line", "column"],
        {"lines count from 1": col("line") >= 1},
    ),
    "dropped": _contract({"_reason": pl.String, **_ORIGIN}, list(_ORIGIN), {}, strict=False),
    "assignments": _contract(
        {
            "item": pl.String,
            "unit": pl.String,
            "distance2": pl.Float64,
            "chosen": pl.Boolean,
            "_item": pl.Int64,
        },
        ["_item", "unit"],
        {
            "distance2 ≥ 0": col("distance2") >= 0,
            "an item goes to one unit": col("chosen").sum().over("_item") == 1,
            "an item goes to its nearest unit": ~col("chosen")
            | (col("distance2") == col("distance2").min().over("_item")),
        },
    ),
    "intervals": _contract(
        {
            **_CELL,
            "lower": Nullable(pl.Float64),
            "upper": Nullable(pl.Float64),
            "n_records": Nullable(pl.Int64),
            "lower_record": Nullable(pl.String),
            "upper_record": Nullable(pl.String),
            "source_lower": Nullable(pl.Float64),
            "source_upper": Nullable(pl.Float64),
        },
        list(_CELL),
        {
            **_finite("lower", "upper"),
            "lower ≤ upper": col("lower") <= col("upper"),
            "a cell has both bounds or neither": col("lower").is_null() == col("upper").is_null(),
            "bounds come from records": col("lower").is_null() == (col("n_records") == 0),
        },
    ),
    "variables": _contract(
        {"variable": pl.String, "expression": Nullable(pl.String), "source_column": Nullable(pl.String)},
        ["variable"],
        {"it comes from somewhere": col("expression").is_not_null() | col("source_column").is_not_null()},
    ),
    "latent_counts": _contract(
        {"variable": pl.String, "counts": pl.List(pl.Int64)},
        ["variable"],
        {"counts ≥ 0": col("counts").list.min() >= 0},
    ),
    "latent": _contract(
        {
            "variable": pl.String,
            "family": pl.String,
            "mean": pl.Float64,
            "second_moment": pl.Float64,
            "parameters": pl.String,
        },
        ["variable"],
        {"mean² ≤ second moment ≤ 1": col("second_moment").is_between(col("mean") ** 2 - _ROUNDING, 1)},
    ),
    "latent_cross": _contract(
        {**_PAIR, "moment": pl.Float64}, list(_PAIR), {"|moment| ≤ 1": col("moment").abs() <= 1}
    ),
    "barycenter": _contract(
        {"variable": pl.String, "center": pl.Float64, "range": pl.Float64},
        ["variable"],
        {**_finite("center", "range"), "range ≥ 0": col("range") >= 0},
    ),
    "covariance": _contract(
        {**_PAIR, "covariance": pl.Float64, "correlation": pl.Float64},
        list(_PAIR),
        {
            **_finite("covariance"),
            "variances are positive": ~_DIAGONAL | (col("covariance") > 0),
            "|correlation| ≤ 1": col("correlation").abs() <= 1 + _ROUNDING,
        },
    ),
    "distances": _contract(
        {
            "unit": pl.String,
            "distance2": pl.Float64,
            "classical_distance2": Nullable(pl.Float64),
            "mallows_distance2": pl.Float64,
            **dict.fromkeys(("in_fit", "in_core", "apart"), pl.Boolean),
            "n_variables": pl.Int32,
        },
        ["unit"],
        {
            **_finite("distance2", "classical_distance2"),
            "no unit is both in the core and apart": ~(col("in_core") & col("apart")),
            "distances ≥ 0": (col("distance2") >= 0) & (col("classical_distance2") >= 0),
        },
    ),
    "cutoffs": _contract(
        {
            "verdict": pl.String,
            "rule": pl.String,
            "level": pl.Float64,
            "distance2": Nullable(pl.Float64),
            "applies_to": pl.String,
        },
        ["verdict", "applies_to"],
        {**_finite("distance2"), "a cutoff is mild or extreme": col("verdict").is_in(VERDICTS[1:])},
    ),
    "verdicts": _contract(
        {"unit": pl.String, "farness": pl.Float64, "verdict": pl.String, "rank": pl.Int32},
        ["unit"],
        {
            "the verdict is known": col("verdict").is_in(VERDICTS),
            "0 ≤ farness ≤ 1": col("farness").is_between(0, 1),
            "ranks are 1 to n": col("rank").is_unique() & col("rank").is_between(1, pl.len()),
        },
    ),
    "shapley": _contract(
        {
            **_CELL,
            **dict.fromkeys(("value", *_PARTS), pl.Float64),
            "rank": pl.Int32,
            "distance2": pl.Float64,
            "pattern": pl.Int32,
        },
        list(_CELL),
        {
            **_finite("value"),
            "the parts sum to the value": _close(pl.sum_horizontal(_PARTS), col("value"), _SIZE),
            "the values sum to the distance": _close(
                col("value").sum().over("unit"), col("distance2"), _SIZE.sum().over("unit")
            ),
        },
    ),
    "cells": _contract(
        {
            **_CELL,
            "score": pl.Float64,
            "flagged": pl.Boolean,
            "expected_lower": pl.Float64,
            "expected_upper": pl.Float64,
            "reading": pl.String,
            "partner": Nullable(pl.String),
        },
        list(_CELL),
        {
            **_finite("score", "expected_lower", "expected_upper"),
            "score ≥ 0": col("score") >= 0,
            "expected lower ≤ upper": col("expected_lower") <= col("expected_upper"),
        },
    ),
    "explanations": _contract(
        {"unit": pl.String, "verdict": pl.String, "text": pl.String, "rank": pl.Int32},
        ["unit"],
        {
            "the unit is flagged": col("verdict").is_in(VERDICTS[1:]),
            "the text names it": col("text").str.starts_with(col("unit")),
        },
    ),
    "stability": _contract(
        {"unit": pl.String, "stability": pl.Float64},
        ["unit"],
        {"0 ≤ stability ≤ 1": col("stability").is_between(0, 1)},
    ),
    "precisions": _contract(
        {"pattern": pl.Int32, **_PAIR, "value": pl.Float64},
        ["pattern", *_PAIR],
        {**_finite("value"), "the diagonal is positive": ~_DIAGONAL | (col("value") > 0)},
    ),
}


def validate(table: str, frame: pl.DataFrame) -> None:
    """Raise unless `frame` keeps the contract of `table`."""
    # Set here, so that PANDERA_* variables meant for other programs cannot switch the checks off.
    with config_context(
        validation_enabled=True, validation_depth=ValidationDepth.SCHEMA_AND_DATA, use_narwhals_backend=False
    ):
        try:
            CONTRACTS[table].validate(frame)
        except SchemaError as error:
            cause = error.__cause__ if isinstance(error.__cause__, _Broken) else error
            broken = str(cause).splitlines()[0]
            raise IvflowError(
                f'the table "{table}" breaks its contract: {broken}', "it was not stored"
            ) from error

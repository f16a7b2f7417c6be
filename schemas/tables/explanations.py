"""The tables that say why a unit has its distance."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from _ivflow.schemas.tables.declaration import (
    CELL,
    FLAGGED,
    PAIR,
    ROUNDING,
    UNIT,
    VERDICT,
    Column,
    Table,
)

if TYPE_CHECKING:
    from polars import Expr


def _shapley_rules(col: Callable[[str], "Expr"]) -> dict[str, "Expr"]:
    center, range_, cross = map(col, ("center_part", "range_part", "cross_part"))
    slack = ROUNDING * (center.abs() + range_.abs() + cross.abs())
    unexplained = col("value").sum().over("unit") - col("distance2")
    return {
        "the parts sum to the value": (center + range_ + cross - col("value")).abs() <= slack,
        "the values sum to the distance": unexplained.abs() <= slack.sum().over("unit"),
    }


TABLES = {
    "shapley": Table(
        {
            **CELL,
            "value": Column(
                "DOUBLE", "The Shapley value; a negative one makes the unit less unusual.", finite=True
            ),
            "center_part": Column("DOUBLE", "The part of the value due to centres, and to any means."),
            "range_part": Column("DOUBLE", "The part due to ranges."),
            "cross_part": Column("DOUBLE", "The part due to centres and ranges together."),
            "rank": Column("INTEGER", "1 for the unit's largest signed value."),
            "distance2": Column("DOUBLE"),
            # Numbers the set of variables that the unit has.
            "pattern": Column("INTEGER"),
        },
        list(CELL),
        about="Each unit's squared distance, split exactly among its variables.",
        rules=_shapley_rules,
    ),
    # For each pattern, Ω on its variables, from which the view `interactions` is worked out.
    "precisions": Table(
        {
            "pattern": Column("INTEGER"),
            **PAIR,
            "value": Column("DOUBLE", finite=True),
            # For residuals with shrinkage, `value` is of two centres, and these are of the other pairings.
            **dict.fromkeys(
                (
                    *("center_range", "range_center", "range_range"),
                    *("center_mean", "range_mean", "mean_center", "mean_range", "mean_mean"),
                ),
                Column("DOUBLE", nullable=True, finite=True),
            ),
        },
        ["pattern", *PAIR],
        lambda col: {
            "the diagonal is positive": (col("variable_a") != col("variable_b")) | (col("value") > 0)
        },
    ),
    "cells": Table(
        {
            **CELL,
            "score": Column(
                "DOUBLE",
                "How much the squared distance falls without this variable; about 1 for a regular cell.",
                finite=True,
            ),
            "flagged": Column("BOOLEAN", "Whether the cell is outlying."),
            "expected_lower": Column(
                "DOUBLE",
                "The lower bound that the other variables suggest, within the variable's observed extremes.",
                finite=True,
            ),
            "expected_upper": Column(
                "DOUBLE",
                "The upper bound that the other variables suggest, within the variable's observed extremes.",
                finite=True,
            ),
            "reading": Column(
                "VARCHAR",
                "The interval in words: higher, lower, wider or narrower than usual, expected or typical,"
                " higher or lower on average, or only odd in combination.",
            ),
            "partner": Column(
                "VARCHAR",
                "The variable with which this one has its largest positive interaction.",
                nullable=True,
            ),
        },
        list(CELL),
        lambda col: {
            "score ≥ 0": col("score") >= 0,
            "expected lower ≤ upper": col("expected_lower") <= col("expected_upper"),
        },
        about="How well each interval agrees with the unit's other variables.",
    ),
    "neighbours": Table(
        {
            **UNIT,
            "neighbour": Column("VARCHAR", "The label of a unit that is like it."),
            "rank": Column("INTEGER", "1 for the unit that is most like it."),
            "distance2": Column("DOUBLE", "The squared distance between the two.", finite=True),
        },
        ["unit", "neighbour"],
        lambda col: {
            "distances ≥ 0": col("distance2") >= 0,
            "no unit is its own neighbour": col("unit") != col("neighbour"),
        },
        about="The units of its entity that are most like each flagged unit. Empty with the papers' method.",
        order="unit, rank",
    ),
    "explanations": Table(
        {
            **UNIT,
            **VERDICT,
            "text": Column("VARCHAR", "The explanation, short enough for an alert."),
            "rank": Column("INTEGER", "1 for the largest distance in the run that scored the unit."),
        },
        ["unit"],
        lambda col: {
            "the unit is flagged": col("verdict").is_in(FLAGGED),
            "the text names it": col("text").str.starts_with(col("unit")),
        },
    ),
}

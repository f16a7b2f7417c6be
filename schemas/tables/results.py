"""The tables of results: what is usual, the model, its verdicts and their explanations, and incidents."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from _ivflow.schemas.tables.data import CELL, ENTITY_AND_BUCKET, PAIR, ROUNDING, UNIT, VARIABLE
from _ivflow.schemas.tables.declaration import (
    Column,
    bigint,
    boolean,
    double,
    finite,
    integer,
    table,
    text,
    timestamp,
)

if TYPE_CHECKING:
    from polars import Expr

_FLAGGED = ["mild", "extreme"]
_VERDICT = text("verdict", "regular, mild or extreme.")
_RANK = integer("rank", "1 for the largest distance in the run that scored the unit.")
_SUGGESTED = "The {} bound that the other variables suggest, within the variable's observed extremes."
_finite_or_null = partial(finite, nullable=True)
# Named arrays, as `tasks/store/matrices.py` makes them.
_ARRAYS = table(
    text("name", key=True),
    bigint("piece", key=True),
    text("type"),
    Column("BIGINT[]", "shape"),
    Column("BLOB", "content"),
)


def _shapley_rules(col: Callable[[str], "Expr"]) -> dict[str, "Expr"]:
    center, range_, cross = map(col, ("center_part", "range_part", "cross_part"))
    slack = ROUNDING * (center.abs() + range_.abs() + cross.abs())
    unexplained = col("value").sum().over("unit") - col("distance2")
    return {
        "the parts sum to the value": (center + range_ + cross - col("value")).abs() <= slack,
        "the values sum to the distance": unexplained.abs() <= slack.sum().over("unit"),
    }


TABLES = {
    "baseline": table(
        *CELL,
        double("usual_lower", "The lower bound that is usual for the unit's entity at its time."),
        double("usual_upper", "The usual upper bound."),
        double("scale", "How far the interval's centre usually strays from the usual one."),
        text("holiday", "The name of the bucket's holiday, if it has one.", nullable=True),
        double(
            "usual_mean",
            "The usual mean of the values; NULL for a single number, or if the source holds intervals.",
            nullable=True,
            shown_as="usual_average",
        ),
        text("whose"),  # the values of baseline.by, joined
        boolean("excluded"),
        # The fields of ivcore's `Usual`, and what they make of the cell; NULL if it is missing.
        *map(finite, ("center", "range", "center_scale", "range_scale")),
        *map(_finite_or_null, ("knee", "residual_center", "residual_range")),
        *map(_finite_or_null, ("mean_scale", "residual_mean", "unchanged", "jump")),
        # Only the search for neighbours uses these, and its points have single precision too.
        Column("FLOAT", "center_season", nullable=True, finite=True),
        Column("FLOAT", "range_season", nullable=True, finite=True),
        Column("FLOAT", "mean_season", nullable=True, finite=True),
        rules=lambda col: {
            "usual lower ≤ upper": col("usual_lower") <= col("usual_upper"),
            "scale ≥ 0": col("scale") >= 0,
        },
        about="What is usual for each cell. Empty without [baseline].",
    ),
    "measures": table(
        *CELL,
        finite("value", "The share of the records; for extremes, the ranges beyond the interval."),
        finite("usual", "The value that is usual for the unit's entity at its time."),
        bigint("n_records", "The records that it is a share of."),
        finite("score", "How far it is from the usual value, in squared scales."),
        text("text", "What happened, in words."),
        text("sql_filter", "The condition that selects the records from the view assigned."),
        text("condition", nullable=True),  # the same for any unit; repeats have none
        boolean("waits"),  # whether it is of a kind that goes on changing
        about="The columns' measures that stand out, and so add to a distance.",
        order="unit, score DESC",
    ),
    # ivcore's `Profile`s, for runs that are pinned to this one.
    "baseline_arrays": _ARRAYS,
    "barycenter": table(
        VARIABLE,
        finite("center", "The mean centre of the units in the fit."),
        finite("range", "The mean range of the units in the fit."),
        finite("mean", nullable=True),  # if the model uses the cells' means
        about="The typical interval of each variable; with [baseline], its typical residual.",
    ),
    "covariance": table(
        *PAIR,
        finite("covariance", "The covariance over the units in the fit."),
        double("correlation", "The matching correlation."),
        rules=lambda col: {
            "variances are positive": (col("variable_a") != col("variable_b")) | (col("covariance") > 0),
            "|correlation| ≤ 1": col("correlation").abs() <= 1 + ROUNDING,
        },
        about="The robust covariance matrix; with [baseline] and shrinkage, of the residual centres.",
    ),
    # What ivcore's `Model.arrays` gives, if anything, and the order of the variables in those.
    "model_arrays": _ARRAYS,
    # The view `scores` has every described column of `distances`, `verdicts` and `stability`.
    "distances": table(
        UNIT,
        finite("distance2", "The robust squared distance to the barycenter."),
        finite("classical_distance2", "The squared distance from a fit to all units.", nullable=True),
        double(
            "mallows_distance2",
            "The squared Mallows distance to the barycenter, which ignores scales and correlations.",
        ),
        integer("n_variables", "The number of variables that the unit was scored on."),
        boolean("in_fit", "Whether reweighting kept the unit."),
        double("of_measures", nullable=True),  # their part in distance2
        # Cutoffs are fitted to the core. A unit that is apart breaks a pattern that most units follow
        # exactly, and is extreme at any distance.
        boolean("in_core"),
        boolean("apart"),
        rules=lambda col: {
            "no unit is both in the core and apart": ~(col("in_core") & col("apart")),
            "distances ≥ 0": (col("distance2") >= 0) & (col("classical_distance2") >= 0),
        },
    ),
    "cutoffs": table(
        text("verdict", "The verdict above this cutoff: mild or extreme.", key=True),
        text("rule", "The cutoff rule."),
        double("level", "The rule's level."),
        finite("distance2", "The cutoff; NULL if no distance reaches the level.", nullable=True),
        text("applies_to", "all; for the f rule, kept (the units in the fit) or other.", key=True),
        rules=lambda col: {"a cutoff is mild or extreme": col("verdict").is_in(_FLAGGED)},
        about="The squared distances above which a unit is flagged.",
        order="verdict DESC, applies_to",
    ),
    "verdicts": table(
        UNIT,
        double("farness", "The estimated share of regular units that are nearer than this one."),
        _VERDICT,
        _RANK,
        rules=lambda col: {
            "the verdict is known": col("verdict").is_in(["regular", *_FLAGGED]),
            "0 ≤ farness ≤ 1": col("farness").is_between(0, 1),
            "ranks are 1 to n": col("rank").is_unique() & col("rank").is_between(1, col("rank").len()),
        },
    ),
    # With a time column, the units that get their judgment from this run. The others keep the one they have.
    "scored": table(UNIT, is_temporary=True),
    "stability": table(
        UNIT,
        double("stability", "The share of refits, each on 90% of the units, that flag the unit."),
        rules=lambda col: {"0 ≤ stability ≤ 1": col("stability").is_between(0, 1)},
    ),
    "shapley": table(
        *CELL,
        finite("value", "The Shapley value; a negative one makes the unit less unusual."),
        double("center_part", "The part of the value due to centres, and to any means."),
        double("range_part", "The part due to ranges."),
        double("cross_part", "The part due to centres and ranges together."),
        integer("rank", "1 for the unit's largest signed value."),
        double("distance2"),
        integer("pattern"),  # numbers the set of variables that the unit has
        about="Each unit's squared distance, split exactly among its variables.",
        rules=_shapley_rules,
    ),
    # For each pattern, Ω on its variables, from which the view `interactions` is worked out.
    "precisions": table(
        integer("pattern", key=True),
        *PAIR,
        finite("value"),
        # For residuals with shrinkage, `value` is of two centres, and these are of the other pairings.
        *map(_finite_or_null, ("center_range", "range_center", "range_range")),
        *map(_finite_or_null, ("center_mean", "range_mean", "mean_center", "mean_range", "mean_mean")),
        rules=lambda col: {
            "the diagonal is positive": (col("variable_a") != col("variable_b")) | (col("value") > 0)
        },
    ),
    "cells": table(
        *CELL,
        finite(
            "score", "How much the squared distance falls without this variable; about 1 for a regular cell."
        ),
        boolean("flagged", "Whether the cell is outlying."),
        finite("expected_lower", _SUGGESTED.format("lower")),
        finite("expected_upper", _SUGGESTED.format("upper")),
        text(
            "reading",
            "The interval in words: higher, lower, wider or narrower than usual, expected or typical,"
            " higher or lower on average, or only odd in combination.",
        ),
        text(
            "partner", "The variable with which this one has its largest positive interaction.", nullable=True
        ),
        rules=lambda col: {
            "score ≥ 0": col("score") >= 0,
            "expected lower ≤ upper": col("expected_lower") <= col("expected_upper"),
        },
        about="How well each interval agrees with the unit's other variables.",
    ),
    "neighbours": table(
        UNIT,
        text("neighbour", "The label of a unit that is like it.", key=True),
        integer("rank", "1 for the unit that is most like it."),
        finite("distance2", "The squared distance between the two."),
        rules=lambda col: {
            "distances ≥ 0": col("distance2") >= 0,
            "no unit is its own neighbour": col("unit") != col("neighbour"),
        },
        about="The units of its entity that are most like each flagged unit. Empty with the papers' method.",
        order="unit, rank",
    ),
    "explanations": table(
        UNIT,
        _VERDICT,
        text("text", "The explanation, short enough for an alert."),
        _RANK,
        rules=lambda col: {
            "the unit is flagged": col("verdict").is_in(_FLAGGED),
            "the text names it": col("text").str.starts_with(col("unit")),
        },
    ),
    "segments": table(
        UNIT,
        *ENTITY_AND_BUCKET,
        VARIABLE,
        integer("rank", "1 for the segment that best accounts for the variable's move.", key=True),
        text("segment", "Its conditions in words, with long values cut short."),
        Column("JSON", "conditions", "An object of column to value, as text or null."),
        double("share", "Its part of the move; 1 is all of it.", nullable=True),
        double("value", "The statistic of its records; NULL if there is none.", nullable=True),
        double("usual", "The same in the usual units.", nullable=True),
        bigint("n_records", "Its records in the unit; 0 if it is gone."),
        text("statistic", "count, sum, mean, lower, upper, or aggregate for any other."),
        text("sql_filter", "The condition that selects its records from the view assigned."),
        rules=lambda col: {"n_records ≥ 0": col("n_records") >= 0},
        about="The parts of flagged units that account for their moves. Empty without [segments].",
        order="unit, variable, rank",
    ),
    # A row for each cell that was searched: the sentence, and the leading segment if there is one.
    "segment_summaries": table(
        text("unit", key=True),
        text("variable", key=True),
        text("text"),
        text("segment", nullable=True),
        boolean("is_private", nullable=True),  # whether an alert may not name its values
    ),
    # `tasks/store/alert_history.py` keeps the incidents and alerts of an alerting run.
    "incidents": table(
        text("incident_id", "An id that lasts across runs once the incident has been told.", key=True),
        text("entity", "Whom it concerns; NULL for the whole source.", nullable=True),
        text("kind", "outlier, silent, stale, schema, or failed for a skipped file."),
        timestamp("started", "Its first bucket; without a time column, when it was first seen."),
        timestamp("ended", "Its last bucket; NULL while it goes on.", nullable=True),
        bigint("buckets", "How many buckets it spans."),
        text("peak_unit", "Its farthest unit, as of its latest alert if it has had one.", nullable=True),
        text(
            "top_variable", "That unit's top variable, of those that are in no other incident.", nullable=True
        ),
        text("status", "open, closed, or muted if it is open and muted."),
        text("verdict", "The verdict on its farthest unit.", nullable=True),
        double("distance2", "That unit's squared distance.", nullable=True),
        text("text", "What is off, in words."),
        text("segment", "With [segments], the leading segment of that unit's top variable.", nullable=True),
        text("event_id", "Shared by the incidents of many entities that start together.", nullable=True),
        boolean(
            "new_level", "Whether it closed because its level had lasted, and became usual.", nullable=True
        ),
        text("moves", nullable=True),
        text("fault", nullable=True),
        timestamp("through", nullable=True),
        Column("VARCHAR[]", "main_variables", nullable=True),
        # As of its last alert; NULL if it has had none.
        timestamp("told_through", nullable=True),
        text("told_verdict", nullable=True),
        text("told_variable", nullable=True),
        boolean("told_in_event", nullable=True),
        boolean("awaits_end", nullable=True),
        boolean("is_withdrawn", nullable=True),
        # Its flagged units, and for each the run whose judgment it rests on.
        Column("VARCHAR[]", "units", nullable=True),
        Column("INTEGER[]", "scored_in", nullable=True),
        rules=lambda col: {"it starts before it ends": col("started") <= col("ended")},
        about="Flagged or silent buckets of one entity that follow each other. Empty without [alerts].",
        order="status = 'closed', started DESC, entity",
    ),
    "raised": table(
        text("alert_id", key=True),
        text("incident_id", nullable=True),
        text("kind"),
        text("entity", nullable=True),
        timestamp("bucket", nullable=True),
        text("text"),
        text("details", nullable=True),
    ),
}

"""The tables of the model and its verdicts.

The view `scores` has every described column of `distances`, `verdicts` and `stability`.
"""

from _ivflow.schemas.tables.declaration import (
    ARRAYS,
    FLAGGED,
    PAIR,
    ROUNDING,
    UNIT,
    VARIABLE,
    VERDICT,
    Column,
    Table,
)

TABLES = {
    "barycenter": Table(
        {
            **VARIABLE,
            "center": Column("DOUBLE", "The mean centre of the units in the fit.", finite=True),
            "range": Column("DOUBLE", "The mean range of the units in the fit.", finite=True),
            "mean": Column("DOUBLE", nullable=True, finite=True),  # if the model uses the cells' means
        },
        ["variable"],
        about="The typical interval of each variable; with [baseline], its typical residual.",
    ),
    "covariance": Table(
        {
            **PAIR,
            "covariance": Column("DOUBLE", "The covariance over the units in the fit.", finite=True),
            "correlation": Column("DOUBLE", "The matching correlation."),
        },
        list(PAIR),
        lambda col: {
            "variances are positive": (col("variable_a") != col("variable_b")) | (col("covariance") > 0),
            "|correlation| ≤ 1": col("correlation").abs() <= 1 + ROUNDING,
        },
        about="The robust covariance matrix; with [baseline] and shrinkage, of the residual centres.",
    ),
    # What ivcore's `Model.arrays` gives, if anything, and the order of the variables in those.
    "model_arrays": ARRAYS,
    "distances": Table(
        {
            **UNIT,
            "distance2": Column("DOUBLE", "The robust squared distance to the barycenter.", finite=True),
            "classical_distance2": Column(
                "DOUBLE", "The squared distance from a fit to all units.", nullable=True, finite=True
            ),
            "mallows_distance2": Column(
                "DOUBLE",
                "The squared Mallows distance to the barycenter, which ignores scales and correlations.",
            ),
            "n_variables": Column("INTEGER", "The number of variables that the unit was scored on."),
            "in_fit": Column("BOOLEAN", "Whether reweighting kept the unit."),
            # Cutoffs are fitted to the core. A unit that is apart breaks a pattern that most units follow
            # exactly, and is extreme at any distance.
            "of_measures": Column("DOUBLE", nullable=True),  # their part in distance2
            "in_core": Column("BOOLEAN"),
            "apart": Column("BOOLEAN"),
        },
        ["unit"],
        lambda col: {
            "no unit is both in the core and apart": ~(col("in_core") & col("apart")),
            "distances ≥ 0": (col("distance2") >= 0) & (col("classical_distance2") >= 0),
        },
    ),
    "cutoffs": Table(
        {
            "verdict": Column("VARCHAR", "The verdict above this cutoff: mild or extreme."),
            "rule": Column("VARCHAR", "The cutoff rule."),
            "level": Column("DOUBLE", "The rule's level."),
            "distance2": Column(
                "DOUBLE", "The cutoff; NULL if no distance reaches the level.", nullable=True, finite=True
            ),
            "applies_to": Column("VARCHAR", "all; for the f rule, kept (the units in the fit) or other."),
        },
        ["verdict", "applies_to"],
        lambda col: {"a cutoff is mild or extreme": col("verdict").is_in(FLAGGED)},
        about="The squared distances above which a unit is flagged.",
        order="verdict DESC, applies_to",
    ),
    "verdicts": Table(
        {
            **UNIT,
            "farness": Column(
                "DOUBLE", "The estimated share of regular units that are nearer than this one."
            ),
            **VERDICT,
            "rank": Column("INTEGER", "1 for the largest distance in the run that scored the unit."),
        },
        ["unit"],
        lambda col: {
            "the verdict is known": col("verdict").is_in(["regular", *FLAGGED]),
            "0 ≤ farness ≤ 1": col("farness").is_between(0, 1),
            "ranks are 1 to n": col("rank").is_unique() & col("rank").is_between(1, col("rank").len()),
        },
    ),
    # With a time column, the units that get their judgment from this run. The others keep the one they have.
    "scored": Table(UNIT, ["unit"], is_temporary=True),
    "stability": Table(
        {
            **UNIT,
            "stability": Column(
                "DOUBLE", "The share of refits, each on 90% of the units, that flag the unit."
            ),
        },
        ["unit"],
        lambda col: {"0 ≤ stability ≤ 1": col("stability").is_between(0, 1)},
    ),
}

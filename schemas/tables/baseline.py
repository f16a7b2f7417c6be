"""The tables of what is usual."""

from _ivflow.schemas.tables.declaration import ARRAYS, CELL, Column, Table

_NUMBER, _OPTIONAL = Column("DOUBLE", finite=True), Column("DOUBLE", nullable=True, finite=True)

TABLES = {
    "baseline": Table(
        {
            **CELL,
            "usual_lower": Column(
                "DOUBLE", "The lower bound that is usual for the unit's entity at its time."
            ),
            "usual_upper": Column("DOUBLE", "The usual upper bound."),
            "scale": Column("DOUBLE", "How far the interval's centre usually strays from the usual one."),
            "holiday": Column("VARCHAR", "The name of the bucket's holiday, if it has one.", nullable=True),
            "usual_mean": Column(
                "DOUBLE",
                "The usual mean of the values; NULL for a single number, or if the source holds intervals.",
                nullable=True,
                shown_as="usual_average",
            ),
            "whose": Column("VARCHAR"),  # the values of baseline.by, joined
            "excluded": Column("BOOLEAN"),
            # The fields of ivcore's `Usual`, and what they make of the cell; NULL if it is missing.
            **dict.fromkeys(("center", "range", "center_scale", "range_scale"), _NUMBER),
            **dict.fromkeys(("knee", "residual_center", "residual_range"), _OPTIONAL),
            **dict.fromkeys(("mean_scale", "residual_mean", "unchanged", "jump"), _OPTIONAL),
            # Only the search for neighbours uses these, and its points have single precision too.
            **dict.fromkeys(
                ("center_season", "range_season", "mean_season"), Column("FLOAT", nullable=True, finite=True)
            ),
        },
        list(CELL),
        lambda col: {
            "usual lower ≤ upper": col("usual_lower") <= col("usual_upper"),
            "scale ≥ 0": col("scale") >= 0,
        },
        about="What is usual for each cell. Empty without [baseline].",
    ),
    "measures": Table(
        {
            **CELL,
            "value": Column(
                "DOUBLE",
                "The share of the records; for extremes, the ranges beyond the interval.",
                finite=True,
            ),
            "usual": Column(
                "DOUBLE", "The value that is usual for the unit's entity at its time.", finite=True
            ),
            "n_records": Column("BIGINT", "The records that it is a share of."),
            "score": Column("DOUBLE", "How far it is from the usual value, in squared scales.", finite=True),
            "text": Column("VARCHAR", "What happened, in words."),
            "sql_filter": Column("VARCHAR", "The condition that selects the records from the view assigned."),
            "condition": Column("VARCHAR", nullable=True),  # the same for any unit; repeats have none
            "waits": Column("BOOLEAN"),  # whether it is of a kind that goes on changing
        },
        list(CELL),
        about="The columns' measures that stand out, and so add to a distance.",
        order="unit, score DESC",
    ),
    # ivcore's `Profile`s, for runs that are pinned to this one.
    "baseline_arrays": ARRAYS,
}

"""The tables that say what the data are: sources, units, variables, intervals and what lies inside them."""

from _ivflow.schemas.tables.declaration import (
    CELL,
    PAIR,
    ROUNDING,
    UNIT,
    VARIABLE,
    Column,
    Table,
)

_OPTIONAL_TIME = Column("TIMESTAMP", nullable=True)
# What a unit's records were like, by which a later run tells whether they have changed, and how.
_SUMMARY = {
    **dict.fromkeys(("first", "last"), _OPTIONAL_TIME),
    "records": Column("BIGINT", nullable=True),  # counting those that source.where leaves out
    "digest": Column("BIGINT", nullable=True),  # the sum of their hashes
    "slots": Column("INTEGER[]", nullable=True),  # how many fall in each equal part of the bucket
    **dict.fromkeys(
        ("head", "tail"), Column("BIGINT", nullable=True)
    ),  # the hashes of the first and the last
}

TABLES = {
    "sources": Table(
        {
            "path": Column("VARCHAR", "The source's path, as the config gives it."),
            "sha256": Column("VARCHAR", "The SHA-256 hash of its content."),
            "bytes": Column("BIGINT", "Its size."),
        },
        ["path"],
        about="The sources that were read.",
        order="path",
    ),
    # The parts of ingest's records, in order, each with its first and last bucket.
    "parts": Table(
        {
            **dict.fromkeys(("number", "rows"), Column("BIGINT")),
            **dict.fromkeys(("first", "last"), _OPTIONAL_TIME),
        },
        ["number"],
        is_temporary=True,
    ),
    # With a time column: each unit's records in each piece of a source.
    "times": Table(
        {
            **dict.fromkeys(("unit", "entity", "file"), Column("VARCHAR")),
            "bucket": Column("TIMESTAMP"),
            **_SUMMARY,
            "kept": Column("BIGINT"),  # by source.where
            "at_edge": Column("BOOLEAN"),  # whether its file begins or ends in this bucket
        },
        [],
        lambda col: {"bucket ≤ first ≤ last": col("first").is_between(col("bucket"), col("last"))},
        is_temporary=True,
    ),
    # The units whose rows take the place of stored ones. One that has not changed keeps its judgment.
    "renewed": Table({**UNIT, "has_changed": Column("BOOLEAN")}, ["unit"], is_temporary=True),
    "removed": Table(UNIT, ["unit"], is_temporary=True),
    # A run learns from an entity's buckets since `learnt_from`. If older ones need a score, they get a model
    # of their own, from the buckets since `start`.
    "scopes": Table(
        {"entity": Column("VARCHAR"), **dict.fromkeys(("start", "learnt_from"), Column("TIMESTAMP"))},
        ["entity"],
    ),
    "units": Table(
        {
            **UNIT,
            "entity": Column("VARCHAR", "The label without its bucket; all if there is only a time column."),
            "bucket": Column(
                "TIMESTAMP", "The start of the unit's time bucket; NULL without a time column.", nullable=True
            ),
            "n_records": Column(
                "BIGINT",
                "The unit's records, blank or not; 0 if it is silent; NULL if the source holds intervals.",
                nullable=True,
            ),
            "complete": Column("BOOLEAN", "Whether the unit's bucket is finished."),
            # The values of the source's unit columns, which the view shows under their own names.
            "keys": Column("VARCHAR[]"),
            **_SUMMARY,
            "has_values": Column("BOOLEAN", nullable=True),
            # Left behind by a file with a wrong date, and ignored until the source gets that far.
            "is_misdated": Column("BOOLEAN", nullable=True),
        },
        ["unit"],
        lambda col: {"n_records ≥ 0": col("n_records") >= 0},
    ),
    # A missing cell has NULL bounds, or no row if its variable is newer than the unit.
    "intervals": Table(
        {
            **CELL,
            "lower": Column("DOUBLE", "The smallest value left after trimming.", nullable=True, finite=True),
            "upper": Column("DOUBLE", "The largest value left after trimming.", nullable=True, finite=True),
            "n_records": Column(
                "BIGINT",
                "The values present before trimming, or for an aggregate the unit's records; NULL if the"
                " source holds intervals.",
                nullable=True,
            ),
            "lower_record": Column(
                "VARCHAR", "The _record of the first record with the lower bound.", nullable=True
            ),
            "upper_record": Column(
                "VARCHAR", "The _record of the first record with the upper bound.", nullable=True
            ),
            "source_lower": Column(
                "DOUBLE",
                "For a variable that transforms one column: that column's value at the lower bound.",
                nullable=True,
            ),
            "source_upper": Column(
                "DOUBLE",
                "For a variable that transforms one column: that column's value at the upper bound.",
                nullable=True,
            ),
            "mean": Column(
                "DOUBLE",
                "The mean of the values left after trimming, or an aggregate's value;"
                " NULL if the source holds intervals.",
                nullable=True,
                shown_as="average",  # `latent` has a mean
            ),
            # The runners-up among those values, counting ties, if there are three or more.
            **dict.fromkeys(("second_lowest", "second_highest"), Column("DOUBLE", nullable=True)),
            "largest_jump": Column("DOUBLE", nullable=True),  # from one record to the next in time
            # Which meaning of the variable it was worked out with, as in `AggregateNotes.tags`.
            "tag": Column("VARCHAR"),
            # A cell of an earlier meaning is kept out of sight, in case that one comes back.
            "is_hidden": Column("BOOLEAN"),
        },
        ["unit", "tag"],
        lambda col: {
            "lower ≤ upper": col("lower") <= col("upper"),
            "lower ≤ mean ≤ upper": col("mean").is_between(col("lower"), col("upper")),
            "a cell has both bounds or neither": col("lower").is_null() == col("upper").is_null(),
            "bounds come from records": col("lower").is_null() | (col("n_records") > 0),
            # An aggregate has no record behind its bounds, and may be missing although there are records.
            "a bound's record has a bound": col("lower_record").is_null() | col("lower").is_not_null(),
        },
    ),
    # How many of a column's cells have each key of `tasks/wording/measures.py`. A key with none is left out.
    "profiles": Table(
        {
            **UNIT,
            "column": Column("VARCHAR"),
            "n_records": Column("BIGINT"),
            "keys": Column("VARCHAR[]"),
            "counts": Column("BIGINT[]"),
        },
        ["unit", "column"],
    ),
    "variables": Table(
        {
            **VARIABLE,
            "expression": Column(
                "VARCHAR",
                "Its expression, with words for a counter's increase; NULL if it is a column as it is.",
                nullable=True,
            ),
            "source_column": Column(
                "VARCHAR", "The column that it comes from; NULL if there are several.", nullable=True
            ),
            "measured_in": Column(
                "VARCHAR", "Its unit of measurement, if the source gives one.", nullable=True
            ),
            "measure": Column(
                "VARCHAR",
                "What its column is watched for, such as missing; NULL for your own.",
                nullable=True,
            ),
        },
        ["variable"],
        lambda col: {
            "it comes from somewhere": col("expression").is_not_null() | col("source_column").is_not_null()
        },
        about="How each variable is made from the source.",
    ),
    "latent_counts": Table(
        {**VARIABLE, "counts": Column("BIGINT[]")},
        ["variable"],
        lambda col: {"counts ≥ 0": col("counts").list.min() >= 0},
    ),
    "latent": Table(
        {
            **VARIABLE,
            "family": Column("VARCHAR", "The latent distribution."),
            "mean": Column("DOUBLE", "Its mean, E U."),
            "second_moment": Column("DOUBLE", "E U²."),
            "parameters": Column("JSON", "The family's parameters, given or estimated, as JSON."),
        },
        ["variable"],
        lambda col: {
            "mean² ≤ second moment ≤ 1": col("second_moment").is_between(col("mean") ** 2 - ROUNDING, 1)
        },
        about="How values are spread inside the intervals, on a scale from -1 to 1.",
    ),
    "latent_cross": Table(
        {
            **PAIR,
            "moment": Column("DOUBLE", "The integral of the product of the two quantile functions."),
        },
        list(PAIR),
        lambda col: {"|moment| ≤ 1": col("moment").abs() <= 1},
        about="The matrix E of latent cross moments.",
    ),
}

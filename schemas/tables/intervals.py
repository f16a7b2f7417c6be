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
    # The parts of ingest's records, in order. A name stands for a part's content, and the times are buckets.
    "parts": Table(
        {
            "number": Column("BIGINT"),
            "name": Column("VARCHAR"),
            "rows": Column("BIGINT"),
            **dict.fromkeys(("first", "last"), Column("TIMESTAMP", nullable=True)),
        },
        ["number"],
    ),
    # The units that aggregate worked out anew, if it took the others from an earlier output.
    "renewed": Table({"unit": Column("VARCHAR")}, ["unit"]),
    # With settled buckets: the stored units that are not kept if aggregate's output lacks them,
    "removed": Table({"unit": Column("VARCHAR")}, []),
    # the times before which an entity's buckets are settled, and older than baseline.history,
    "horizons": Table(
        {
            "entity": Column("VARCHAR"),
            **dict.fromkeys(("settled_before", "learnt_from"), Column("TIMESTAMP", nullable=True)),
        },
        ["entity"],
    ),
    # and the readings that counters' next increases start from. Text holds any whole number exactly.
    "readings": Table(
        {**dict.fromkeys(("entity", "counter", "total"), Column("VARCHAR")), "time": Column("TIMESTAMP")}, []
    ),
    # With [alerts]: how much of a bucket an entity's records cover, in each piece of a source.
    "times": Table(
        {
            **dict.fromkeys(("bucket", "first", "last"), Column("TIMESTAMP")),
            "records": Column("BIGINT"),
            "entity": Column("VARCHAR", nullable=True),  # format 2 lacks it
        },
        [],
        lambda col: {"bucket ≤ first ≤ last": col("first").is_between(col("bucket"), col("last"))},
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
            # With settled buckets: the unit's row of `times`, and whether the source still has its records.
            **dict.fromkeys(("first", "last"), Column("TIMESTAMP", nullable=True)),
            "records": Column("BIGINT", nullable=True),
            "has_records": Column("BOOLEAN", nullable=True),
        },
        ["unit"],
        lambda col: {"n_records ≥ 0": col("n_records") >= 0},
    ),
    # Every unit has a row for every variable; a missing cell has NULL bounds.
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
                "The mean of the values left after trimming, or an aggregate's value; NULL without [baseline]"
                " or if the source holds intervals.",
                nullable=True,
                shown_as="average",  # `latent` has a mean
            ),
            # With [baseline], the runners-up among those values, counting ties, if there are three or more.
            **dict.fromkeys(("second_lowest", "second_highest"), Column("DOUBLE", nullable=True)),
        },
        list(CELL),
        lambda col: {
            "lower ≤ upper": col("lower") <= col("upper"),
            "lower ≤ mean ≤ upper": col("mean").is_between(col("lower"), col("upper")),
            "a cell has both bounds or neither": col("lower").is_null() == col("upper").is_null(),
            "bounds come from records": col("lower").is_null() | (col("n_records") > 0),
            # An aggregate has no record behind its bounds, and may be missing although there are records.
            "a bound's record has a bound": col("lower_record").is_null() | col("lower").is_not_null(),
        },
        stored_as="bounds",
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
        },
        ["variable"],
        lambda col: {
            "it comes from somewhere": col("expression").is_not_null() | col("source_column").is_not_null()
        },
        about="How each variable is made from the source.",
    ),
    "latent_counts": Table(
        {
            **VARIABLE,
            "counts": Column("BIGINT[]"),
            "settled": Column("BIGINT[]", nullable=True),  # the part of them from settled buckets
        },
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

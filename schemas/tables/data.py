"""The tables that say what the data are: records, sources, units, intervals and what lies inside them."""

from dataclasses import replace

from _ivflow.schemas.tables.declaration import Column, bigint, boolean, double, finite, table, text, timestamp

ROUNDING = 1e-6
"""What a rule allows for, relatively: Σ may be ill-conditioned, and a real fault is far larger."""

# The keys of most tables.
UNIT = text("unit", "The unit's label.", key=True)
VARIABLE = text("variable", "The variable's name.", key=True)
CELL = UNIT, VARIABLE
PAIR = (
    text("variable_a", "The first variable of the pair.", key=True),
    text("variable_b", "The second variable of the pair.", key=True),
)
ENTITY_AND_BUCKET = (
    text("entity", "The label without its bucket; all if there is only a time column."),
    timestamp("bucket", "The start of the unit's time bucket; NULL without a time column.", nullable=True),
)
_ORIGIN = text("_file"), bigint("_row")
_AT_BOUND = "For a variable that transforms one column: that column's value at the {} bound."
_FIRST_AND_LAST = timestamp("first", nullable=True), timestamp("last", nullable=True)
# What a unit's records were like, by which a later run tells whether they have changed, and how.
_SUMMARY = (
    *_FIRST_AND_LAST,
    bigint("records", nullable=True),  # counting those that source.where leaves out
    bigint("digest", nullable=True),  # the sum of their hashes
    Column("INTEGER[]", "slots", nullable=True),  # how many fall in each equal part of the bucket
    bigint("head", nullable=True),  # the hash of the first
    bigint("tail", nullable=True),  # and of the last
)

# These have up to a row for each record. Their columns follow the source, so each output is stored apart.
OF_RECORDS = {
    "records": table(
        text("_unit"),
        *_ORIGIN,
        rules=lambda col: {
            "the unit has a label": col("_unit") != "",
            "each record comes once, in the source's order": (col("_row").diff() > 0)
            | (col("_file") != col("_file").shift()),
        },
        has_source_columns=True,
    ),
    "dropped": table(
        text("_reason"), text("_file", key=True), bigint("_row", key=True), has_source_columns=True
    ),
    # The records of recent buckets that the source has lost, so that later ones can be added exactly.
    "held": table(text("_unit"), *_ORIGIN, has_source_columns=True, is_temporary=True),
    "assignments": table(
        text("item"),
        text("unit", key=True),
        double("distance2"),
        boolean("chosen"),
        bigint("_item", key=True),
        rules=lambda col: {
            "distance2 ≥ 0": col("distance2") >= 0,
            "an item goes to one unit": col("chosen").sum().over("_item") == 1,
            "an item goes to its nearest unit": ~col("chosen")
            | (col("distance2") == col("distance2").min().over("_item")),
        },
    ),
    "rejects": table(
        text("file", key=True),
        bigint("line", key=True),
        text("column", nullable=True, key=True),
        text("text"),
        text("reason"),
        rules=lambda col: {"lines count from 1": col("line") >= 1},
    ),
}

TABLES = {
    "sources": table(
        text("path", "The source's path, as the config gives it.", key=True),
        text("sha256", "The SHA-256 hash of its content."),
        bigint("bytes", "Its size."),
        about="The sources that were read.",
        order="path",
    ),
    # The parts of ingest's records, in order, each with its first and last bucket.
    "parts": table(bigint("number", key=True), bigint("rows"), *_FIRST_AND_LAST, is_temporary=True),
    # With a time column: each unit's records in each piece of a source.
    "times": table(
        *map(text, ("unit", "entity", "file")),
        timestamp("bucket"),
        *_SUMMARY,
        bigint("kept"),  # by source.where
        boolean("at_edge"),  # whether its file begins or ends in this bucket
        rules=lambda col: {"bucket ≤ first ≤ last": col("first").is_between(col("bucket"), col("last"))},
        is_temporary=True,
    ),
    # The units whose rows take the place of stored ones. One that has not changed keeps its judgment.
    "renewed": table(UNIT, boolean("has_changed"), is_temporary=True),
    "removed": table(UNIT, is_temporary=True),
    # A run learns from an entity's buckets since `learnt_from`. If older ones need a score, they get a model
    # of their own, from the buckets since `start`.
    "scopes": table(text("entity", key=True), timestamp("start"), timestamp("learnt_from")),
    "units": table(
        UNIT,
        *ENTITY_AND_BUCKET,
        bigint(
            "n_records",
            "The unit's records, blank or not; 0 if it is silent; NULL if the source holds intervals.",
            nullable=True,
        ),
        boolean("complete", "Whether the unit's bucket is finished."),
        # The values of the source's unit columns, which the view shows under their own names.
        Column("VARCHAR[]", "keys"),
        *_SUMMARY,
        boolean("has_values", nullable=True),
        # Left behind by a file with a wrong date, and ignored until the source gets that far.
        boolean("is_misdated", nullable=True),
        rules=lambda col: {"n_records ≥ 0": col("n_records") >= 0},
    ),
    # A missing cell has NULL bounds, or no row if its variable is newer than the unit.
    "intervals": table(
        UNIT,
        replace(VARIABLE, key=False),
        finite("lower", "The smallest value left after trimming.", nullable=True),
        finite("upper", "The largest value left after trimming.", nullable=True),
        bigint(
            "n_records",
            "The values present before trimming, or for an aggregate the unit's records; NULL if the"
            " source holds intervals.",
            nullable=True,
        ),
        text("lower_record", "The _record of the first record with the lower bound.", nullable=True),
        text("upper_record", "The _record of the first record with the upper bound.", nullable=True),
        double("source_lower", _AT_BOUND.format("lower"), nullable=True),
        double("source_upper", _AT_BOUND.format("upper"), nullable=True),
        # The views call it average, as `latent` has a mean too.
        double(
            "mean",
            "The mean of the values left after trimming, or an aggregate's value;"
            " NULL if the source holds intervals.",
            nullable=True,
            shown_as="average",
        ),
        # The runners-up among those values, counting ties, if there are three or more.
        double("second_lowest", nullable=True),
        double("second_highest", nullable=True),
        double("largest_jump", nullable=True),  # from one record to the next in time
        # Which meaning of the variable it was worked out with, as in `AggregateNotes.tags`.
        text("tag", key=True),
        # A cell of an earlier meaning is kept out of sight, in case that one comes back.
        boolean("is_hidden"),
        rules=lambda col: {
            "lower ≤ upper": col("lower") <= col("upper"),
            "lower ≤ mean ≤ upper": col("mean").is_between(col("lower"), col("upper")),
            "a cell has both bounds or neither": col("lower").is_null() == col("upper").is_null(),
            "bounds come from records": col("lower").is_null() | (col("n_records") > 0),
            # An aggregate has no record behind its bounds, and may be missing although there are records.
            "a bound's record has a bound": col("lower_record").is_null() | col("lower").is_not_null(),
        },
    ),
    # How many of a column's cells have each key of `tasks/wording/measures.py`. A key with none is left out.
    "profiles": table(
        UNIT,
        text("column", key=True),
        bigint("n_records"),
        Column("VARCHAR[]", "keys"),
        Column("BIGINT[]", "counts"),
    ),
    "variables": table(
        VARIABLE,
        text(
            "expression",
            "Its expression, with words for a counter's increase; NULL if it is a column as it is.",
            nullable=True,
        ),
        text("source_column", "The column that it comes from; NULL if there are several.", nullable=True),
        text("measured_in", "Its unit of measurement, if the source gives one.", nullable=True),
        text("measure", "What its column is watched for, such as missing; NULL for your own.", nullable=True),
        rules=lambda col: {
            "it comes from somewhere": col("expression").is_not_null() | col("source_column").is_not_null()
        },
        about="How each variable is made from the source.",
    ),
    "latent_counts": table(
        VARIABLE,
        Column("BIGINT[]", "counts"),
        rules=lambda col: {"counts ≥ 0": col("counts").list.min() >= 0},
    ),
    "latent": table(
        VARIABLE,
        text("family", "The latent distribution."),
        double("mean", "Its mean, E U."),
        double("second_moment", "E U²."),
        Column("JSON", "parameters", "The family's parameters, given or estimated, as JSON."),
        rules=lambda col: {
            "mean² ≤ second moment ≤ 1": col("second_moment").is_between(col("mean") ** 2 - ROUNDING, 1)
        },
        about="How values are spread inside the intervals, on a scale from -1 to 1.",
    ),
    "latent_cross": table(
        *PAIR,
        double("moment", "The integral of the product of the two quantile functions."),
        rules=lambda col: {"|moment| ≤ 1": col("moment").abs() <= 1},
        about="The matrix E of latent cross moments.",
    ),
}

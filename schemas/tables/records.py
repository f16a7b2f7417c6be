"""Tables with up to a row for each record.

Their columns follow the source, so each output is stored apart.
"""

from _ivflow.schemas.tables.declaration import (
    Column,
    Table,
)

_ORIGIN = {"_file": Column("VARCHAR"), "_row": Column("BIGINT")}

TABLES = {
    "records": Table(
        {
            "_unit": Column("VARCHAR"),
            **_ORIGIN,
        },
        [],
        lambda col: {
            "the unit has a label": col("_unit") != "",
            "each record comes once, in the source's order": (col("_row").diff() > 0)
            | (col("_file") != col("_file").shift()),
        },
        has_source_columns=True,
    ),
    "dropped": Table(
        {
            "_reason": Column("VARCHAR"),
            **_ORIGIN,
        },
        list(_ORIGIN),
        has_source_columns=True,
    ),
    # The records of recent buckets that the source has lost, so that later ones can be added exactly.
    "held": Table({"_unit": Column("VARCHAR"), **_ORIGIN}, [], has_source_columns=True, is_temporary=True),
    "assignments": Table(
        {
            "item": Column("VARCHAR"),
            "unit": Column("VARCHAR"),
            "distance2": Column("DOUBLE"),
            "chosen": Column("BOOLEAN"),
            "_item": Column("BIGINT"),
        },
        ["_item", "unit"],
        lambda col: {
            "distance2 ≥ 0": col("distance2") >= 0,
            "an item goes to one unit": col("chosen").sum().over("_item") == 1,
            "an item goes to its nearest unit": ~col("chosen")
            | (col("distance2") == col("distance2").min().over("_item")),
        },
    ),
    "rejects": Table(
        {
            "file": Column("VARCHAR"),
            "line": Column("BIGINT"),
            "column": Column("VARCHAR", nullable=True),
            "text": Column("VARCHAR"),
            "reason": Column("VARCHAR"),
        },
        ["file", "line", "column"],
        lambda col: {"lines count from 1": col("line") >= 1},
    ),
}

"""The tables that say which of a unit's records account for a variable's move."""

from _ivflow.schemas.tables import intervals
from _ivflow.schemas.tables.declaration import CELL, UNIT, VARIABLE, Column, Table

_UNITS = intervals.TABLES["units"].columns

TABLES = {
    "segments": Table(
        {
            **UNIT,
            **{name: _UNITS[name] for name in ("entity", "bucket")},
            **VARIABLE,
            "rank": Column("INTEGER", "1 for the segment that best accounts for the variable's move."),
            "segment": Column("VARCHAR", "Its conditions in words, with long values cut short."),
            "conditions": Column("JSON", "An object of column to value, as text or null."),
            "share": Column("DOUBLE", "Its part of the move; 1 is all of it.", nullable=True),
            "value": Column("DOUBLE", "The statistic of its records; NULL if there is none.", nullable=True),
            "usual": Column("DOUBLE", "The same in the usual units.", nullable=True),
            "n_records": Column("BIGINT", "Its records in the unit; 0 if it is gone."),
            "statistic": Column("VARCHAR", "count, sum, mean, lower, upper, or aggregate for any other."),
            "sql_filter": Column("VARCHAR", "The condition that selects its records from the view assigned."),
        },
        [*CELL, "rank"],
        lambda col: {"n_records ≥ 0": col("n_records") >= 0},
        about="The parts of flagged units that account for their moves. Empty without [segments].",
        order="unit, variable, rank",
    ),
    # A row for each cell that was searched: the sentence, and the leading segment if there is one.
    "segment_summaries": Table(
        {
            **dict.fromkeys((*CELL, "text"), Column("VARCHAR")),
            "segment": Column("VARCHAR", nullable=True),
            "is_private": Column("BOOLEAN", nullable=True),  # whether an alert may not name its values
        },
        list(CELL),
    ),
}

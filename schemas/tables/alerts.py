"""The monitor stage's tables. `tasks/store/alert_history.py` keeps those of an alerting run."""

from _ivflow.schemas.tables.declaration import Column, Table

_TEXT, _OPTIONAL, _TIME = (
    Column("VARCHAR"),
    Column("VARCHAR", nullable=True),
    Column("TIMESTAMP", nullable=True),
)

TABLES = {
    "incidents": Table(
        {
            "incident_id": Column("VARCHAR", "An id that lasts across runs once the incident has been told."),
            "entity": Column("VARCHAR", "Whom it concerns; NULL for the whole source.", nullable=True),
            "kind": Column("VARCHAR", "outlier, silent, stale, schema, or failed for a skipped file."),
            "started": Column(
                "TIMESTAMP", "Its first bucket; without a time column, when it was first seen."
            ),
            "ended": Column("TIMESTAMP", "Its last bucket; NULL while it goes on.", nullable=True),
            "buckets": Column("BIGINT", "How many buckets it spans."),
            "peak_unit": Column(
                "VARCHAR", "Its farthest unit, as of its latest alert if it has had one.", nullable=True
            ),
            "top_variable": Column(
                "VARCHAR", "That unit's top variable, of those that are in no other incident.", nullable=True
            ),
            "status": Column("VARCHAR", "open, closed, or muted if it is open and muted."),
            "verdict": Column("VARCHAR", "The verdict on its farthest unit.", nullable=True),
            "distance2": Column("DOUBLE", "That unit's squared distance.", nullable=True),
            "text": Column("VARCHAR", "What is off, in words."),
            "segment": Column(
                "VARCHAR", "With [segments], the leading segment of that unit's top variable.", nullable=True
            ),
            "event_id": Column(
                "VARCHAR", "Shared by the incidents of many entities that start together.", nullable=True
            ),
            "new_level": Column(
                "BOOLEAN", "Whether it closed because its level had lasted, and became usual.", nullable=True
            ),
            "moves": _OPTIONAL,
            "fault": _OPTIONAL,
            "through": _TIME,
            # As of its last alert; NULL if it has had none.
            "told_through": _TIME,
            "told_verdict": _OPTIONAL,
            "told_variable": _OPTIONAL,
            "told_in_event": Column("BOOLEAN", nullable=True),
            "awaits_end": Column("BOOLEAN", nullable=True),
            "is_withdrawn": Column("BOOLEAN", nullable=True),
            # Its flagged units, and for each the run whose judgment it rests on.
            "units": Column("VARCHAR[]", nullable=True),
            "scored_in": Column("INTEGER[]", nullable=True),
        },
        ["incident_id"],
        lambda col: {"it starts before it ends": col("started") <= col("ended")},
        about="Flagged or silent buckets of one entity that follow each other. Empty without [alerts].",
        order="status = 'closed', started DESC, entity",
    ),
    "raised": Table(
        {
            "alert_id": _TEXT,
            "incident_id": _OPTIONAL,
            "kind": _TEXT,
            "entity": _OPTIONAL,
            "bucket": _TIME,
            "text": _TEXT,
            "details": _OPTIONAL,
        },
        ["alert_id"],
    ),
}

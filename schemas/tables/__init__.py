"""Every table that a stage writes. Its contract, its place in the store and its view follow from here."""

from _ivflow.schemas.tables import alerts, baseline, explanations, intervals, model, records, segments

RECORD_TABLES = records.TABLES
UNIT_TABLES = (
    intervals.TABLES | baseline.TABLES | model.TABLES | explanations.TABLES | segments.TABLES | alerts.TABLES
)
"""In the store, each of these holds the rows of all outputs, told apart by `output_id`."""
TABLES = RECORD_TABLES | UNIT_TABLES

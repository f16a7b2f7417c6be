"""Every table that a stage writes. Its contract, its place in the store and its view follow from here."""

from _ivflow.schemas.tables import alerts, baseline, explanations, intervals, model, records, segments

_OF_UNITS = (
    intervals.TABLES | baseline.TABLES | model.TABLES | explanations.TABLES | segments.TABLES | alerts.TABLES
)
TABLES = records.TABLES | _OF_UNITS
RECORD_TABLES = {name: table for name, table in records.TABLES.items() if not table.is_temporary}
UNIT_TABLES = {name: table for name, table in _OF_UNITS.items() if not table.is_temporary}
"""In the store, each of these holds the rows of all outputs, told apart by `output_id`."""

LEDGER_TABLES = {
    **dict.fromkeys(("units", "intervals", "profiles"), "aggregate"),
    **dict.fromkeys(("baseline", "measures"), "baseline"),
    "distances": "fit",
    "verdicts": "detect",
    **dict.fromkeys(("shapley", "cells", "neighbours", "explanations"), "explain"),
    "stability": "stability",
    **dict.fromkeys(("segments", "segment_summaries"), "segments"),
}
"""The tables whose rows are about one unit, by the stage whose column in the ledger leads to them."""
JUDGING_STAGES = ("latent", "baseline", "fit", "detect", "explain", "stability", "segments")
"""A unit's rows from these are its judgment, and always come from one run."""

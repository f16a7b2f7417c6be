"""Every table that a stage writes. Its contract, its place in the store and its view follow from here."""

from _ivflow.schemas.tables import data, results

_OF_UNITS = data.TABLES | results.TABLES
TABLES = data.OF_RECORDS | _OF_UNITS
RECORD_TABLES = {name: table for name, table in data.OF_RECORDS.items() if not table.is_temporary}
UNIT_TABLES = {name: table for name, table in _OF_UNITS.items() if not table.is_temporary}
"""In the store, each of these holds the rows of all outputs, told apart by `output_id`."""
del UNIT_TABLES["sources"]  # which runs share; see sources.sql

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

"""An upgrade by itself sends no alert."""

import polars as pl

from _ivflow.method import MONITORING_METHOD
from _ivflow.schemas.notes import MonitorNotes
from _ivflow.tasks.context import Context
from _ivflow.tasks.store import ledger


def already_judged(context: Context, last_run: MonitorNotes, units: pl.DataFrame) -> set[str]:
    """The units that another version of the method has judged with the same intervals, or may have."""
    if context.pinned or not last_run.at or last_run.method == MONITORING_METHOD:
        return set()
    columns = ["unit", "variable", "lower", "upper"]
    then = ledger.read(context.catalog, last_run.run_id, "intervals", columns)
    if then.is_empty():  # that run is no longer kept
        return set(units["unit"])
    return set(then["unit"]) - set(
        context.results.table("intervals", *columns).join(then, columns, "anti", nulls_equal=True)["unit"]
    )

"""An upgrade by itself sends no alert. With a time column, that is because judgments stand."""

import polars as pl

from _ivflow.method import MONITORING_METHOD
from _ivflow.schemas.notes import MonitorNotes
from _ivflow.tasks.context import Context
from _ivflow.tasks.store import ledger


def already_judged(context: Context, last_run: MonitorNotes, units: pl.DataFrame) -> set[str]:
    """The units that another version of the method has judged with the same intervals, or may have."""
    settings = context.settings
    is_monitoring = settings.baseline or settings.fit.shrinkage or settings.detect.rule == "alert"
    if not is_monitoring or context.pinned or not last_run.at or last_run.method == MONITORING_METHOD:
        return set()
    columns = ["unit", "variable", "lower", "upper"]
    then = ledger.read(context.catalog, last_run.run_id, "intervals", columns)
    if then.is_empty():  # that run is no longer kept
        return set(units["unit"])
    return set(units["unit"]) - set(
        context.results.table("intervals", *columns).join(then, columns, "anti", nulls_equal=True)["unit"]
    )

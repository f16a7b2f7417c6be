"""An upgrade by itself sends no alert: what an earlier method had already judged is taken over silently."""

from datetime import datetime, timedelta

import polars as pl

from _ivflow.method import MONITORING_METHOD
from _ivflow.schemas.notes import MonitorNotes
from _ivflow.tasks.context import Context
from _ivflow.tasks.store.results import Results

_CLOCK_SLACK = timedelta(days=1)  # the time of a run is in UTC, and buckets may be in any zone


def method_changed(context: Context, last_run: MonitorNotes) -> bool:
    """Since the last alerting run. The papers' method and a pinned model keep their scores."""
    settings = context.settings
    is_monitoring = settings.baseline or settings.fit.shrinkage or settings.detect.rule == "alert"
    return bool(is_monitoring and not context.pinned and last_run.at and last_run.method != MONITORING_METHOD)


def last_seen_bucket(last_run: MonitorNotes, units: pl.DataFrame) -> datetime | None:
    """A wrong clock can date a record in the future, which must not silence all buckets until then."""
    if not (last_run.through and last_run.at):
        return None
    limit = last_run.at + _CLOCK_SLACK
    return min(last_run.through, limit) if (units["bucket"] <= limit).any() else last_run.through


def unchanged_units(context: Context, last_run: MonitorNotes, units: pl.DataFrame) -> set[str]:
    """The units whose intervals are as the last alerting run saw them; all, if that run is no longer kept."""
    outputs = context.catalog.outputs_of(last_run.run_id)
    if "aggregate" not in outputs or context.catalog.is_thin(outputs["aggregate"]):
        return set(units["unit"])
    columns = ["unit", "variable", "lower", "upper"]
    now, then = (
        each.table("intervals", *columns) for each in (context.results, Results(context.catalog, outputs))
    )
    return set(units["unit"]) - set(now.join(then, columns, "anti", nulls_equal=True)["unit"])

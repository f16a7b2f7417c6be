"""The incidents of archived buckets, which cannot be found again from a run's own units."""

from collections.abc import Sequence
from datetime import datetime

import polars as pl

from _ivflow.schemas.contracts import polars_schema
from _ivflow.schemas.notes import MonitorNotes
from _ivflow.tasks.context import Context
from _ivflow.tasks.stages.monitor.group import Group
from _ivflow.tasks.store.alert_history import Incident


def incidents(
    context: Context, units: pl.DataFrame, bucketing: str | None, told: Sequence[Incident]
) -> list[Incident]:
    """The last run's, and those of this run's old periods. Those in `told` are left out."""
    if not context.base:
        return []
    assert context.run
    found, read = polars_schema("incidents").to_frame(), context.catalog.read
    last = context.base.run.outputs.get("monitor")
    if last and last.noted(MonitorNotes).buckets == bucketing and context.has_same_source:
        starts = units.group_by("entity").agg(start=pl.min("bucket"))
        rows = read(last, "incidents").drop_nulls(["entity", "ended"]).join(starts, "entity", "left")
        rows = rows.filter((pl.col("started") < pl.col("start")).fill_null(True)).drop("start")
        found = pl.concat([found, rows], how="diagonal")
    for period in (each for each in context.run.periods if "monitor" in each):
        own = read(period["aggregate"], "units").join(read(period["aggregate"], "renewed"), "unit", "semi")
        own, key = own.select("entity", started="bucket"), ["entity", "started"]
        rows = read(period["monitor"], "incidents").join(own, key, "semi")
        rows = rows.with_columns(ended=pl.col("through"), status=pl.lit("closed"))
        found = pl.concat([found.join(own, key, "anti"), rows], how="diagonal")
    spans: dict[tuple[str | None, str], list[Incident]] = {}
    for each in told:
        spans.setdefault((each.entity, each.kind), []).append(each)
    return [
        each
        for each in (Incident(**row) for row in found.sort("entity", "started").to_dicts())
        if not any(
            each.started <= other.through and other.started <= each.through
            for other in spans.get((each.entity, each.kind), ())
        )
    ]


def apart_from(groups: list[Group], old: Sequence[Incident]) -> list[Group]:
    """Without what is left of an `old` incident, which would seem a new one as its first buckets go."""
    ends = {(each.entity, each.kind): each.through for each in old}
    return [
        each
        for each in groups
        if each.incident.told_through
        or not each.incident.ended
        or each.incident.started > ends.get((each.incident.entity, each.incident.kind), datetime.min)
    ]

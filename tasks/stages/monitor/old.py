"""The incidents that are older than a run's scope, and so cannot be found again from its units."""

from collections.abc import Sequence
from datetime import datetime

import polars as pl

from _ivflow.tasks.context import Context
from _ivflow.tasks.stages.monitor.group import Group
from _ivflow.tasks.store import ledger
from _ivflow.tasks.store.alert_history import Incident


def incidents(
    context: Context, last: pl.DataFrame, units: pl.DataFrame, told: Sequence[Incident]
) -> list[Incident]:
    """Those of the `last` run's. Those in `told` are left out."""
    base, starts = context.base, units.group_by("entity").agg(start=pl.min("bucket"))
    found = last.drop_nulls(["entity", "ended"])
    found = found.join(starts, "entity", "left").filter((pl.col("started") < pl.col("start")).fill_null(True))
    if base and base.forgotten:
        stored = ledger.read(context.catalog, base.run.run_id, "units", ["entity", "bucket"])
        found = found.join(stored.rename({"bucket": "started"}), ["entity", "started"], "semi")
    spans: dict[tuple[str | None, str, str | None], list[Incident]] = {}
    for each in told:
        spans.setdefault((each.entity, each.kind, each.fault), []).append(each)
    return [
        each
        for each in (Incident(**row) for row in found.sort("entity", "started").to_dicts())
        if not any(
            each.started <= other.through and other.started <= each.through
            for other in spans.get((each.entity, each.kind, each.fault), ())
        )
    ]


def apart_from(groups: list[Group], old: Sequence[Incident]) -> list[Group]:
    """Without what is left of an `old` incident, which would seem a new one as its first buckets go."""
    ends = {(each.entity, each.kind, each.fault): each.through for each in old}
    return [
        each
        for each in groups
        if each.incident.told_through
        or not each.incident.ended
        or each.incident.started
        > ends.get((each.incident.entity, each.incident.kind, each.incident.fault), datetime.min)
    ]

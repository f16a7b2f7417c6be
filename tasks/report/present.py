"""Incidents as they are now. The store keeps each as it was told, and as the last run left it."""

from dataclasses import dataclass
from datetime import datetime

import polars as pl

from _ivflow import duck
from _ivflow.tasks.report.cells import read_drivers
from _ivflow.tasks.store.journal import Entries

_REGULAR = "Since it was marked, its buckets count as regular."


@dataclass(frozen=True)
class Present:
    connection: duck.Connection
    run_id: int
    entries: Entries
    now: datetime
    """On the clock of the buckets."""

    def update(self, incidents: pl.DataFrame, flagged: pl.DataFrame) -> pl.DataFrame:
        """Sets `status` by today's mutes, and adds `mark`, `note` and the columns of `_with_latest`."""
        marks = pl.DataFrame(
            [(each.incident_id, each.mark, each.note) for each in self.entries.active_marks()],
            dict.fromkeys(("incident_id", "mark", "note"), pl.String),
            orient="row",
        )
        incidents = self._with_latest(incidents, flagged).join(marks, "incident_id", "left")
        mutes = self.entries.mutes_in_force(self.now)

        def status(stored: str, entity: str | None, variables: list[str] | None) -> str:
            """As in the monitor stage, mutes must cover all of the latest main variables."""
            if stored == "closed":
                return stored
            covered = (any(each.covers(entity, name) for each in mutes) for name in variables or (None,))
            return "muted" if all(covered) else "open"

        rows = incidents.select("status", "entity", "latest_variables").rows()
        statuses = pl.Series([status(*row) for row in rows], dtype=pl.String)
        return incidents.with_columns(status=statuses).drop("latest_variables")

    def with_marked(self, incidents: pl.DataFrame, units: pl.DataFrame) -> pl.DataFrame:
        """An incident that raised no alert is no longer found once a mark has made it regular."""
        known, about = set(incidents["incident_id"]), {"incident_id", "entity", "kind", "started", "through"}
        rows = [
            each.model_dump(include=about) | {"status": "closed", "text": _REGULAR, "buckets": buckets}
            for each in self.entries.active_marks()
            if each.is_regular and each.incident_id not in known
            if (
                buckets := units.filter(
                    pl.col("bucket").is_between(each.started, each.through), entity=each.entity
                ).height
            )
        ]
        return pl.concat([incidents, pl.DataFrame(rows, incidents.schema)])

    def _with_latest(self, incidents: pl.DataFrame, flagged: pl.DataFrame) -> pl.DataFrame:
        """An outlier that goes on gets its latest flagged unit, and its top variable now and at its peak."""
        incidents = incidents.with_row_index("number")
        lasting = incidents.filter(pl.col("status") != "closed", kind="outlier")
        latest = (
            lasting.select("number", "entity", "started", "through", "peak_unit", "top_variable")
            .join(flagged, "entity")
            .filter(pl.col("bucket").is_between("started", "through"))
            .sort("bucket")
            .unique("number", keep="last")
        )
        units = flagged.join(pl.concat([latest["unit"], latest["peak_unit"]]).to_frame(), "unit", "semi")
        drivers = read_drivers(self.connection, self.run_id, units.rename({"state": "verdict"}))
        main = drivers.group_by("unit").agg(main="variable")
        latest = latest.join(main, "unit", "left").join(
            main.select(peak_unit="unit", peak_main="main"), "peak_unit", "left"
        )
        latest = latest.select(
            "number",
            pl.col("unit", "bucket", "distance2").name.prefix("latest_"),
            latest_verdict="state",
            latest_variables="main",
            latest_variable=pl.col("main").list.first(),
            peak_variable=pl.coalesce("top_variable", pl.col("peak_main").list.first()),
        )
        return incidents.join(latest, "number", "left").drop("number")

"""Which buckets count as recent. The other steps take this from here, for each entity by `Window.of`."""

from dataclasses import dataclass, field
from datetime import datetime

import polars as pl

from _ivflow.config.schedule import duration
from _ivflow.schemas.notes import MonitorNotes

# Late records and a refit may still change the verdicts of this many buckets.
_RECENT_BUCKETS = 3


@dataclass(frozen=True)
class Window:
    every: str
    """The size of a bucket."""
    newest: datetime
    """The newest complete bucket."""
    newest_before: datetime
    """The newest that an earlier alerting run has seen. On the first run, this is `newest`."""
    open_from: datetime
    """An incident whose last bucket is older than this is closed."""
    alert_from: datetime
    """Buckets older than this raise no alert."""
    taken_over: datetime
    """The last bucket that an earlier version of the method had judged, or `datetime.min`."""
    entities: dict[str, "Window"] = field(default_factory=dict)

    def of(self, entity: str | None) -> "Window":
        """The entity's own window, or the source's if it has none."""
        return self.entities.get(entity or "", self)

    def is_taken_over(self, kind: str, bucket: datetime) -> bool:
        """Silence does not depend on the method, so this holds only for outliers."""
        return kind == "outlier" and bucket <= self.taken_over


def alert_window(units: pl.DataFrame, every: str, last_run: MonitorNotes, limit: str | None) -> Window:
    """Alerts may come from the buckets that are new since `last_run`, and from the three before them.

    `limit`, which is `alerts.window`, can shorten that.
    """
    buckets: list[datetime] = units["bucket"].drop_nulls().unique().sort().to_list()
    newest, newest_before = buckets[-1], last_run.through or buckets[-1]
    seen = sum(bucket <= newest_before for bucket in buckets)
    alert_from = buckets[max(seen - _RECENT_BUCKETS, 0)]
    if limit:
        alert_from = max(alert_from, next(bucket for bucket in buckets if bucket > newest - duration(limit)))
    return Window(
        every,
        newest,
        newest_before,
        buckets[-_RECENT_BUCKETS:][0],
        alert_from,
        last_run.taken_over or datetime.min,
    )

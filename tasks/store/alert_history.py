"""What the monitor stage needs to know of earlier alerting runs. None of it is ever pruned."""

from dataclasses import dataclass, field, replace
from datetime import datetime

from pydantic import BaseModel

from _ivflow import duck
from _ivflow.schemas.notes import MonitorNotes
from _ivflow.tasks.store import journal
from _ivflow.tasks.store.catalog import Catalog


class Incident(BaseModel):
    """A row of the table `incidents`."""

    incident_id: str
    entity: str | None
    kind: str
    started: datetime
    ended: datetime | None = None
    buckets: int = 1
    peak_unit: str | None = None
    top_variable: str | None = None
    status: str = "open"
    verdict: str | None = None
    distance2: float | None = None
    text: str = ""
    segment: str | None = None
    event_id: str | None = None
    new_level: bool | None = False
    moves: str | None = None
    """As JSON, how far the bounds of that unit's main variables are from the usual ones."""
    fault: str | None = None
    """If it began during another incident of its entity, the column that went wrong."""
    through: datetime
    """Its last bucket so far."""
    main_variables: list[str] | None = None
    """Those of its latest anomaly. It is muted if all of them are."""
    told_through: datetime | None = None
    """Its last bucket at the time of its latest alert; None if it has had no alert."""
    told_verdict: str | None = None
    told_variable: str | None = None
    told_in_event: bool | None = None
    """Whether the alert of its event stands for it."""
    awaits_end: bool | None = None
    """Whether an alert has told of it as open, and its end is still to be told."""
    is_withdrawn: bool | None = None
    """Whether its buckets turned out to be misdated, or were forgotten. It then covers no later fault."""
    units: list[str] | None = None
    scored_in: list[int] | None = None
    """For each of its flagged `units`, the run whose judgment it rests on."""

    @property
    def judgments(self) -> dict[str, int]:
        return dict(zip(self.units or (), self.scored_in or (), strict=True))

    def set_judgments(self, judgments: dict[str, int]) -> None:
        self.units, self.scored_in = list(judgments), list(judgments.values())

    def set_end(self, time: datetime | None) -> None:
        """Close the incident at `time`, or open it if that is None."""
        self.ended = max(time, self.started) if time else None
        self.status = "closed" if time else "open"


@dataclass(frozen=True)
class AlertHistory:
    last_run: MonitorNotes = field(default_factory=MonitorNotes)
    incidents: list[Incident] = field(default_factory=list)
    """Those that have had an alert. Without a time column, all: they could not be found again."""
    mutes: list[journal.Mute] = field(default_factory=list)
    last_failure: journal.Alert | None = None

    def for_buckets(self, bucketing: str | None) -> "AlertHistory":
        """If the size or time zone of the buckets has changed, only what concerns no bucket carries over."""
        if bucketing == self.last_run.buckets:
            return self
        return replace(self, last_run=MonitorNotes(), incidents=self.of_kind("failed", "schema"))

    def of_kind(self, *kinds: str) -> list[Incident]:
        """Copies, which the caller may change."""
        return [each.model_copy() for each in self.incidents if each.kind in kinds]


def read_history(catalog: Catalog) -> AlertHistory:
    """Without the run lock, a mute that a run is just publishing may be missed."""
    entries = journal.read(catalog.connection, journal.waiting(catalog.folder))
    incidents = list(map(Incident.model_validate_json, catalog.column("FROM _store.told")))
    failure = entries.last_failed_run()
    return AlertHistory(last_alerting_run(catalog.connection), incidents, entries.active_mutes(), failure)


def last_alerting_run(connection: duck.Connection | None) -> MonitorNotes:
    notes = connection and duck.scalar(connection, "FROM _store.memory")
    return MonitorNotes.model_validate_json(notes or "{}")

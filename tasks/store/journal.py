"""Alerts, delivery attempts, mutes and marks, which cannot wait for a run to publish them.

Any process may add a file of entries at any time, without the run lock. The next publish moves them into
the database. A file's name ends in its checksum.
"""

import json
import re
import zlib
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from uuid import uuid4

from pydantic import BaseModel, Field, ValidationError

from _ivflow import duck
from _ivflow.errors import IvflowError
from _ivflow.tasks.store.access import restrict
from _ivflow.tasks.store.alert_details import Details, severity_of
from _ivflow.tasks.store.folder import Folder, sync

MARKS = ("real", "expected", "new-normal", "false-alarm")
EVERYTHING = "*"
"""As the entity of a mute, this stands for all entities and for the source itself."""
RENEWAL = "renewal"
"""As the alert of a delivery, this stands for the open incidents, which each run sends an Alertmanager."""
END_FOR_PAGER = "an end would page someone; use alertmanager_env to resolve pages"
"""Why a pager is not sent a message that holds only ends. That is as intended, so it needs no warning."""


def utc_now() -> datetime:
    return datetime.now(UTC).replace(tzinfo=None)


class Alert(BaseModel, frozen=True):
    alert_id: str
    raised_in: int | None = None
    incident_id: str | None = None
    kind: str
    entity: str | None = None
    bucket: datetime | None = None
    text: str
    raised_at: datetime = Field(default_factory=utc_now)
    destinations: tuple[str, ...] = ()
    """The names of environment variables, as the config had them then."""
    details: str | None = None
    """`Details` as JSON; None for a failed run."""

    @property
    def is_failed_run(self) -> bool:
        """A skipped file is of the same kind, but has an incident."""
        return self.kind == "failed" and not self.incident_id

    def read_details(self) -> Details:
        if self.details:
            return Details.model_validate_json(self.details)
        return Details(severity=severity_of(self.kind, None))


class Delivery(BaseModel, frozen=True):
    alert_id: str
    destination: str
    tried_at: datetime = Field(default_factory=utc_now)
    error: str | None = None
    final: bool | None = None
    """The alert is not tried again, despite the error."""
    retry_at: datetime | None = None
    """The destination asked not to be tried before then."""


class Mute(BaseModel, frozen=True):
    entity: str
    variable: str | None = None
    until: datetime | None = None
    """In the time zone of the buckets."""
    note: str | None = None
    made_at: datetime = Field(default_factory=utc_now)
    lifted: bool = False
    """An unmute. Without a variable it lifts all of the entity's mutes."""


def muted_variables(mutes: list[Mute], entity: str | None, time: datetime) -> set[str | None]:
    """None stands for all variables."""
    own = (each for each in mutes if each.entity in (entity, EVERYTHING))
    return {each.variable for each in own if not each.until or time < each.until}


def is_muted(mutes: list[Mute], entity: str | None, variables: list[str] | None, time: datetime) -> bool:
    """Whether an incident is: its whole entity, or each of its latest main `variables`."""
    muted = muted_variables(mutes, entity, time)
    return None in muted or bool(variables and muted.issuperset(variables))


class Mark(BaseModel, frozen=True):
    """What a person found an incident to be. The other fields are the incident's, as they were then."""

    incident_id: str
    entity: str | None
    kind: str
    started: datetime
    through: datetime
    moves: str | None = None
    mark: str | None
    """One of `MARKS`, or None to take the mark back."""
    note: str | None = None
    marked_at: datetime = Field(default_factory=utc_now)

    @property
    def is_regular(self) -> bool:
        """Whether it declares flagged buckets to be no fault."""
        return self.kind == "outlier" and self.mark in ("expected", "new-normal")

    @property
    def has_effect(self) -> bool:
        return self.is_regular or (self.kind == "outlier" and self.mark == "real")

    def __str__(self) -> str:
        return f"{self.mark} ({self.entity}, {self.started} to {self.through})"


class Entries(BaseModel):
    """Each field is a table of the store."""

    alerts: list[Alert] = []
    deliveries: list[Delivery] = []
    mutes: list[Mute] = []
    marks: list[Mark] = []

    def active_marks(self) -> list[Mark]:
        latest = {each.incident_id: each for each in sorted(self.marks, key=lambda each: each.marked_at)}
        return [each for each in latest.values() if each.mark]

    def active_mutes(self) -> list[Mute]:
        active: dict[tuple[str, str | None], Mute] = {}
        for mute in sorted(self.mutes, key=lambda each: each.made_at):
            if not mute.lifted:
                active[mute.entity, mute.variable] = mute
            elif mute.variable is None:
                active = {key: each for key, each in active.items() if each.entity != mute.entity}
            else:
                active.pop((mute.entity, mute.variable), None)
        return list(active.values())

    def mutes_in_force(self, now: datetime) -> list[Mute]:
        return [each for each in self.active_mutes() if not each.until or each.until > now]

    def last_failed_run(self) -> Alert | None:
        return next((each for each in reversed(self.alerts) if each.is_failed_run), None)

    def pending(self, destination: str) -> list[Alert]:
        """The alerts for this destination that it has not taken, and that are not given up, oldest first."""
        own = [each for each in self.deliveries if each.destination == destination]
        taken = {each.alert_id for each in own if each.final or not each.error}
        meant = (each for each in self.alerts if destination in each.destinations)
        return [each for each in meant if each.alert_id not in taken]


_KINDS: dict[str, type[BaseModel]] = {"alerts": Alert, "deliveries": Delivery, "mutes": Mute, "marks": Mark}


def _folder(folder: Folder) -> Path:
    return folder.root / "journal"


def append(folder: Folder, entries: Entries) -> None:
    _folder(folder).mkdir(parents=True, exist_ok=True)
    restrict(folder.root, folder.root.with_suffix(""))
    data = entries.model_dump_json().encode()
    draft = _folder(folder) / f"{uuid4().hex}_{zlib.crc32(data):08x}.tmp"
    try:
        draft.write_bytes(data)
        sync(draft)
        draft.rename(draft.with_suffix(".json"))
    finally:
        draft.unlink(missing_ok=True)
    sync(_folder(folder))


def _files(folder: Folder) -> dict[Path, Entries | None]:
    """None for a damaged file."""
    found: dict[Path, Entries | None] = {}
    for path in _folder(folder).glob("*.json"):
        with suppress(FileNotFoundError, ValidationError):  # a run has just published it; or it is not ours
            data, ours = path.read_bytes(), re.fullmatch("[0-9a-f]{32}_([0-9a-f]{8})", path.stem)
            if ours:
                found[path] = None
            if not ours or ours[1] == f"{zlib.crc32(data):08x}":
                found[path] = Entries.model_validate_json(data)
    return found


def waiting(folder: Folder) -> dict[Path, Entries]:
    """The entries that are not in the database yet, by file."""
    return {path: entries for path, entries in _files(folder).items() if entries is not None}


def faults(folder: Folder) -> list[IvflowError]:
    """Nothing can make a damaged file again, so it stays until a person has seen it."""
    hint = "read it as text, repeat any mute or mark in it, and remove it; an alert in it may be sent twice"
    return [
        IvflowError(f"{path} is damaged, and its alerts, deliveries, mutes or marks are left out", hint)
        for path, entries in _files(folder).items()
        if entries is None
    ]


def read(connection: duck.Connection | None, journal: Mapping[Path, Entries]) -> Entries:
    """All entries. Without the run lock, get the `journal` before opening the database, to miss none."""
    tables = {}
    for name, kind in _KINDS.items():
        rows = [row for entries in journal.values() for row in getattr(entries, name)]
        if connection:
            stored = duck.column(connection, f"SELECT to_json(t) FROM _store.{name} t")
            rows = [*map(kind.model_validate_json, stored), *rows]
        tables[name] = list(dict.fromkeys(rows))
    tables["alerts"].sort(key=lambda alert: alert.raised_at)
    return Entries.model_validate(tables)


def store(connection: duck.Connection, entries: Entries) -> None:
    """Skips rows that are there already, as after a kill between publishing and clearing the journal."""
    for name in _KINDS:
        if rows := [row.model_dump_json() for row in getattr(entries, name)]:
            table = connection.sql(f"FROM _store.{name}")
            types = json.dumps(dict(zip(table.columns, map(str, table.types), strict=True)))
            connection.execute(
                f"INSERT INTO _store.{name} SELECT unnest(from_json(row, {duck.text(types)}))"
                f" FROM unnest(?::VARCHAR[]) rows(row) EXCEPT FROM _store.{name}",
                [rows],
            )

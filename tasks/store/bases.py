"""The run that a run with a time column builds on."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from _ivflow.config.loading import with_defaults
from _ivflow.config.source import Source
from _ivflow.schemas.notes import AggregateNotes
from _ivflow.tasks.store.catalog import Catalog
from _ivflow.tasks.store.model import Output


@dataclass(frozen=True)
class StoredRun:
    run_id: int
    started_at: datetime
    config: Mapping[str, Any]
    outputs: Mapping[str, Output]

    @classmethod
    def read(cls, catalog: Catalog, run_id: int) -> "StoredRun":
        query = "SELECT started_at, config FROM _store.runs WHERE run_id = ?"
        ((started_at, config),) = catalog.rows(query, run_id)
        return cls(run_id, started_at, with_defaults(json.loads(config)), catalog.outputs_of(run_id))

    @property
    def notes(self) -> AggregateNotes:
        return self.outputs["aggregate"].noted(AggregateNotes)


@dataclass(frozen=True)
class Base:
    """No run with --set is a base. A failed one may be, since it may have the only copy of its buckets."""

    run: StoredRun
    scored: StoredRun | None
    """The last such run that succeeded."""
    forgotten: int
    """How often `ivflow forget` has been used."""


def bucketing_of(source: Source) -> str:
    """Runs that differ in this have different units, even where the labels are the same."""
    return json.dumps([source.every, source.timezone, source.unit], ensure_ascii=False, separators=(",", ":"))


def times_forgotten(catalog: Catalog) -> int:
    return int(catalog.scalar("SELECT count(*) FROM _store.forgotten"))


def latest_base(catalog: Catalog) -> StoredRun | None:
    """However its buckets were made."""
    run_id = catalog.scalar("SELECT max(run_id) FROM _store.bases")
    return StoredRun.read(catalog, run_id) if run_id else None


def base_for(source: Source, catalog: Catalog) -> Base | None:
    """Failing a run with today's unit columns, one with as many: they may only have been renamed."""
    alike = [
        (unit == source.unit, run_id, scored)
        for bucketing, run_id, scored in catalog.rows("FROM _store.bases")
        for every, timezone, unit in [json.loads(bucketing)]
        if (every, timezone, len(unit)) == (source.every, source.timezone, len(source.unit))
    ]
    if not (source.time and alike):
        return None
    _, run_id, scored = max(alike)
    forgotten = times_forgotten(catalog)
    return Base(StoredRun.read(catalog, run_id), scored and StoredRun.read(catalog, scored), forgotten)

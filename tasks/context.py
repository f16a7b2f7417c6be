"""What a stage's function is given, and what it hands back."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cached_property
from typing import Any

import polars as pl
from pydantic import BaseModel

from _ivflow.config.selection import Selection
from _ivflow.config.settings import Settings
from _ivflow.config.source import Source
from _ivflow.errors import InputError
from _ivflow.schemas.contracts import polars_schema
from _ivflow.schemas.notes import Notes
from _ivflow.tasks.records.engine import Engine
from _ivflow.tasks.records.parts import Part, Records
from _ivflow.tasks.sources.files import SourceFile
from _ivflow.tasks.sources.inference.layout import Layout
from _ivflow.tasks.store import ledger
from _ivflow.tasks.store.alert_history import AlertHistory
from _ivflow.tasks.store.bases import Base
from _ivflow.tasks.store.catalog import Catalog
from _ivflow.tasks.store.draft import Draft
from _ivflow.tasks.store.journal import Mark
from _ivflow.tasks.store.model import Output, last_records
from _ivflow.tasks.store.results import Results
from ivcore import DataError, DataWarning


@dataclass(frozen=True)
class Result:
    rows_in: int
    rows_out: int
    notes: BaseModel = field(default_factory=Notes)


@dataclass(frozen=True)
class RunInfo:
    """The run that is under way. Only a stage that is never reused may depend on it."""

    monitor: str
    """Its name, which keeps the ids of incidents apart from those of other monitors."""
    run_id: int
    now: datetime
    """In the time zone of the buckets."""
    alerting: bool
    history: AlertHistory
    older: Mapping[str, Output] = field(default_factory=dict)
    """As in `Run`."""


@dataclass(frozen=True)
class Context:
    settings: Settings
    sources: Sequence[SourceFile]
    inputs: Mapping[str, Output]
    """The outputs of the stages that this one builds on, directly or not, in the graph's order."""
    catalog: Catalog
    engine: Engine
    draft: Draft
    pinned: Mapping[str, Output]
    """The outputs that hold the model of `fit.from_run`, if it is set."""
    definition: Any
    """The stage's version and keys, for a stage that keeps results of its own."""
    warnings: list[str] = field(default_factory=list)
    run: RunInfo | None = None
    marks: Sequence[Mark] = ()
    base: Base | None = None
    """With a time column, the run that this one builds on."""
    asked: Sequence[Selection] = ()
    """The stored units that the stage must redo, although their records are the same."""
    has_overrides: bool = False
    """Whether the run has overrides, so that no other will build on it."""
    as_of: datetime | None = None
    """In a backtest, the time of the run that is replayed."""
    with_older: bool = False
    """As in `Results`."""

    @property
    def now(self) -> datetime:
        return self.as_of or self.settings.source.now()

    @property
    def is_asked(self) -> pl.Expr:
        """Of a table of units: whether each is among the `asked` ones."""
        return pl.any_horizontal(False, *(each.covers(self.settings.source.every) for each in self.asked))

    @property
    def source(self) -> Source:
        """The section [source], with the time zone that the offsets in the data have shown."""
        clock, source = self.layout.clock, self.settings.source
        return source.model_copy(update={"timezone": clock.zones[0]}) if clock else source

    def quiet(self) -> "Context":
        """For work that is done again, and has warned already."""
        return replace(self, warnings=[])

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    @cached_property
    def results(self) -> Results:
        """What the earlier stages stored."""
        return Results(self.catalog, self.inputs, with_older=self.with_older)

    @cached_property
    def pinned_results(self) -> Results:
        """The model of `fit.from_run`, with its variables in today's order."""
        return Results(self.catalog, {"aggregate": self.inputs["aggregate"], **self.pinned})

    @cached_property
    def scored(self) -> pl.Series | None:
        """The units that get their judgment from this run. None, for all, without a time column."""
        return self.results.table("scored")["unit"] if self.layout.time else None

    @cached_property
    def standing(self) -> pl.DataFrame:
        """The base's judgments of the units that have not changed, as `ledger.judgments` gives them."""
        if not self.base:
            types = {"scored_in": pl.Int32, "verdict": str, "method": pl.Int32, "is_pooled": bool}
            return pl.DataFrame(schema={"unit": str, **types})
        judged = ledger.judgments(self.catalog, self.base.run.run_id, self.results.units()["unit"])
        if self.base.run.outputs["aggregate"] == self.inputs["aggregate"]:
            return judged
        return judged.join(self.results.table("renewed").filter("has_changed"), "unit", "anti")

    @property
    def judging(self) -> list[Mapping[str, Output]]:
        """With a time column, the outputs that score this run's units, and any that score its older ones."""
        older = [self.run.older] if self.run and self.run.older else []
        return [self.inputs, *older] if self.layout.time else []

    def judged(self, table: str, *columns: str, units: pl.Series | None = None) -> pl.DataFrame:
        """Like `Results.table`, but with each unit's rows from the run that scored it."""
        if not self.layout.time:
            return self.results.table(table, *columns, units=units)
        found, others = [], self.standing["unit"] if units is None else units
        for outputs in self.judging:
            results = Results(self.catalog, outputs)
            scored = results.table("scored", units=units)["unit"]
            found.append(results.table(table, *columns, units=scored))
            others = others.filter(~others.is_in(scored.implode()))
        if self.base and len(others):
            found.append(ledger.read(self.catalog, self.base.run.run_id, table, columns, others))
        return pl.concat(found, how="diagonal")

    def last_incidents(self) -> pl.DataFrame:
        """All that the last run with these buckets listed, told or not."""
        last = self.base.scored.outputs.get("monitor") if self.base and self.base.scored else None
        found = [self.catalog.read(last, "incidents")] if last else []
        return pl.concat([polars_schema("incidents").to_frame(), *found], how="diagonal_relaxed")

    def records(self) -> Records:
        """The records as the latest stage left them."""
        output, rows = last_records(self.inputs), None
        if self.catalog.folder.parts(output.fingerprint, "parts"):
            rows = self.catalog.read(output, "parts").sort("number")["rows"].to_list()
        return Records.of(self.catalog.parts(output, "records"), self.catalog.folder.scratch(), rows)

    def parts_with(self, records: Records, buckets: pl.Series) -> Sequence[Part]:
        """Those that may hold records of these buckets."""
        paths = set(self.catalog.parts_with(last_records(self.inputs), records.paths, buckets))
        return [part for part in records.parts if part.path in paths]

    @cached_property
    def layout(self) -> Layout:
        """What `ingest` found out about the source's columns."""
        return self.inputs["ingest"].noted(Layout)


@contextmanager
def relayed(warn: Callable[[str], None]) -> Iterator[None]:
    """Turn what ivcore raises and warns of into the pipeline's errors and stored warnings."""
    with warnings.catch_warnings():
        show_others = warnings.showwarning
        warnings.simplefilter("always", DataWarning)
        warnings.showwarning = lambda message, category, *place: (
            warn(str(message))
            if issubclass(category, DataWarning)
            else show_others(message, category, *place)
        )
        try:
            yield
        except DataError as error:
            raise InputError(str(error)) from None

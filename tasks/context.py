"""What a stage's function is given, and what it hands back."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from typing import Any

import polars as pl
from pydantic import BaseModel

from _ivflow.config.settings import Settings
from _ivflow.errors import InputError
from _ivflow.schemas.notes import AggregateNotes, Notes
from _ivflow.tasks.records.engine import Engine
from _ivflow.tasks.records.parts import Part, Records
from _ivflow.tasks.sources.files import SourceFile
from _ivflow.tasks.sources.inference.layout import Layout
from _ivflow.tasks.store.alert_history import AlertHistory
from _ivflow.tasks.store.archive import Base
from _ivflow.tasks.store.catalog import Catalog
from _ivflow.tasks.store.draft import Draft
from _ivflow.tasks.store.journal import Mark
from _ivflow.tasks.store.model import Output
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

    run_id: int
    now: datetime
    """In the time zone of the buckets."""
    alerting: bool
    history: AlertHistory
    periods: Sequence[Mapping[str, Output]] = ()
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
    earlier: Mapping[str, Output] = field(default_factory=dict)
    """This stage's last output and its inputs, if they differ in the sources alone and may be built on."""
    marks: Sequence[Mark] = ()
    base: Base | None = None
    """What the run builds on, if buckets can settle."""

    @property
    def needs_times(self) -> bool:
        """Whether `ingest` must note how much of each bucket the records cover."""
        return bool(self.settings.watches_time or self.base)

    @property
    def has_same_source(self) -> bool:
        """Whether the run that this one builds on was of the same data."""
        before = self.base.run.notes if self.base else None
        return bool(before and before.dataset == self.inputs["aggregate"].noted(AggregateNotes).dataset)

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    @cached_property
    def results(self) -> Results:
        """What the earlier stages stored."""
        return Results(self.catalog, self.inputs)

    @cached_property
    def pinned_results(self) -> Results:
        """The model of `fit.from_run`, with its variables in today's order."""
        return Results(self.catalog, {"aggregate": self.inputs["aggregate"], **self.pinned})

    def records(self) -> Records:
        """The records as the latest stage left them."""
        output = [output for output in self.inputs.values() if "records" in output.tables][-1]
        paths, rows = self.catalog.parts(output, "records"), None
        if len(paths) == output.tables.get("parts"):
            rows = self.catalog.read(output, "parts").sort("number")["rows"].to_list()
        return Records.of(paths, self.catalog.folder.scratch(), rows)

    def parts_with(self, records: Records, buckets: pl.Series) -> Sequence[Part]:
        """Those that may hold records of these buckets. Only `ingest` notes the times in each part."""
        output = [output for output in self.inputs.values() if "records" in output.tables][-1]
        is_stored = records.parts[0].path.is_relative_to(self.catalog.folder.outputs)
        if buckets.has_nulls() or not is_stored or output.tables.get("parts") != len(records.parts):
            return records.parts
        spans, buckets = self.catalog.read(output, "parts").sort("number"), buckets.unique().sort()
        holds_some = buckets.search_sorted(spans["first"], "left") < buckets.search_sorted(
            spans["last"], "right"
        )
        holds_some |= spans["first"].is_null() | spans["last"].is_null()
        return [part for part, is_needed in zip(records.parts, holds_some, strict=True) if is_needed]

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

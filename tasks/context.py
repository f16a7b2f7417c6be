"""What a stage's function is given, and what it hands back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any
from uuid import uuid4

import polars as pl

from _ivflow.config.settings import Settings
from _ivflow.schemas.contracts import validate
from _ivflow.tasks.records.engine import Engine
from _ivflow.tasks.records.parts import Records, count_rows, write_parquet
from _ivflow.tasks.sources.files import SourceFile
from _ivflow.tasks.sources.layout import Layout
from _ivflow.tasks.store.catalog import Catalog
from _ivflow.tasks.store.model import Output


@dataclass(frozen=True)
class Draft:
    """The tables of a stage that is still running. Any worker may add a part."""

    folder: Path

    def path(self, table: str, part: int) -> Path:
        (self.folder / table).mkdir(exist_ok=True)
        return self.folder / table / f"{part:09d}.parquet"

    def write(self, table: str, frame: pl.DataFrame, part: int = 0) -> None:
        validate(table, frame)
        # By way of another name, since a worker may die while it writes, and another take over.
        write_parquet(frame, unfinished := self.folder.with_name(uuid4().hex))
        unfinished.replace(self.path(table, part))

    def row_counts(self) -> dict[str, int]:
        return {table.name: sum(map(count_rows, table.iterdir())) for table in sorted(self.folder.iterdir())}


@dataclass(frozen=True)
class Result:
    rows_in: int
    rows_out: int
    notes: dict[str, Any] = field(default_factory=dict)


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
    recipe: Any
    """The stage's version and keys, for a stage that keeps results of its own."""
    warnings: list[str] = field(default_factory=list)

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    def read(self, stage: str, table: str, columns: Sequence[str] | None = None) -> pl.DataFrame:
        return self.catalog.read(self.inputs[stage], table, columns)

    def records(self) -> Records:
        """The records as the latest stage left them."""
        output = [output for output in self.inputs.values() if "records" in output.tables][-1]
        return Records.of(self.catalog.parts(output, "records"), self.catalog.folder.scratch())

    @cached_property
    def layout(self) -> Layout:
        """What `ingest` found out about the source's columns."""
        return Layout.model_validate(self.inputs["ingest"].notes)

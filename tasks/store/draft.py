"""Where a running stage writes its tables, each checked against its contract."""

import os
import shutil
from dataclasses import dataclass, field
from pathlib import Path
from uuid import uuid4

import polars as pl

from _ivflow import checksums
from _ivflow.schemas.contracts import polars_schema, validate
from _ivflow.schemas.tables import TABLES
from _ivflow.tasks.records.parts import count_rows, write_parquet


@dataclass(frozen=True)
class Draft:
    """The tables of a stage that is still running. Any worker may add a part."""

    folder: Path
    _rows: dict[Path, int] = field(default_factory=dict)
    """Those of the parts that this process has added."""

    def path(self, table: str, part: int) -> Path:
        (self.folder / table).mkdir(exist_ok=True)
        return self.folder / table / f"{part:09d}.parquet"

    def write(self, table: str, frame: pl.DataFrame, part: int = 0) -> None:
        columns, types = TABLES[table].columns.items(), polars_schema(table)
        frame = frame.with_columns(  # an optional column may simply be left out
            pl.lit(None, types[name]).alias(name)
            for name, column in columns
            if column.nullable and name not in frame
        )
        validate(table, frame)
        # Written under another name first, since a worker may die halfway and another may take over.
        write_parquet(frame, unfinished := self.folder.with_name(uuid4().hex))
        self._rows[unfinished.replace(self.path(table, part))] = frame.height

    def link(self, table: str, source: Path, part: int, rows: int) -> None:
        """Add a part that has passed its contract before. It keeps its checksum, and is not read."""
        self._rows[target := self.path(table, part)] = rows
        try:
            os.link(source, target)
        except OSError:  # a file system without hard links
            shutil.copyfile(source, target)
        checksums.pass_on(source, target)

    def row_counts(self) -> dict[str, int]:
        def rows(part: Path) -> int:
            return self._rows[part] if part in self._rows else count_rows(part)

        tables = filter(Path.is_dir, sorted(self.folder.iterdir()))
        return {table.name: sum(map(rows, table.iterdir())) for table in tables}

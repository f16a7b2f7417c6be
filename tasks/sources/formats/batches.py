"""What every format's reader is given, and what it yields."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from uuid import uuid4

import polars as pl

from _ivflow.config.source import Source
from _ivflow.errors import InputError
from _ivflow.tasks.records.columns import plain
from _ivflow.tasks.records.parts import scan, write_parquet
from _ivflow.tasks.sources.findings import Findings, Proposal
from _ivflow.tasks.sources.values.labels import as_text
from _ivflow.tasks.sources.values.numbers import as_shown, without_mark

CELLS_IN_A_PIECE = 6_000_000
ROWS_IN_A_FILE = 1 << 32
REPEATED_HEADER, COMMENT, TOTAL, NO_VARIABLE = "repeated header", "comment", "a total", "no variable"
NOT_RECORDS = (REPEATED_HEADER, COMMENT, TOTAL, NO_VARIABLE)
"""Reasons to set a line aside that do not count towards `source.max_bad_share`."""


@dataclass(frozen=True)
class BadLine:
    """A line that cannot be read as a record."""

    row: int
    text: str
    reason: str


@dataclass(frozen=True)
class Piece:
    """Consecutive unconverted records that fit in memory, in a Parquet file: the source, or a saved batch."""

    path: Path
    schema: dict[str, tuple[int, pl.DataType]]
    """Each column's place in the file, and its type."""
    rows: int
    offset: int | None = None
    """The rows before it in a Parquet source. None for a saved batch, which has a `_row` column."""
    bad_lines: Sequence[BadLine] = ()
    decimal: str | None = None
    """The decimal mark to assume if no number shows it, where the format itself makes that safe."""
    files: Sequence[str] = ()
    """The small files that were joined, if any. `_row` then has ROWS_IN_A_FILE added for each earlier one."""

    def load(self, names: Sequence[str], most: int | None = None) -> pl.DataFrame:
        count = self.rows if most is None else min(most, self.rows)
        chosen = [pl.nth(self.schema[name][0]).alias(name) for name in names]
        if self.offset is None:
            return scan(self.path).head(count).select(*chosen, "_row").collect()
        rows = pl.int_range(self.offset + 1, self.offset + count + 1, dtype=pl.Int64).alias("_row")
        return scan(self.path).slice(self.offset, count).select(*chosen, rows).collect()

    def whole(self) -> pl.DataFrame:
        return self.load(list(self.schema))

    def text(self, name: str) -> pl.Series:
        """A column's cells as text. They are all NULL if this piece has no such column."""
        if name not in self.schema:
            return pl.repeat(None, self.rows, dtype=pl.String, eager=True).alias(name)
        return as_text(self.load([name])[name])


@dataclass(frozen=True)
class ReadJob:
    """One file to read, the settings to read it with, and what reading it has shown so far."""

    path: Path
    name: str
    """The source as messages name it."""
    settings: Source
    scratch: Path
    """The folder for its pieces, and for unpacked copies."""
    warnings: list[str] = field(default_factory=list)
    findings: Findings = field(default_factory=Findings)
    others: Sequence[str] = ()
    """The small files that are joined to it."""

    def warn(self, message: str) -> None:
        self.warnings.append(f"{self.name}: {message}")

    def propose(self, seen: str, key: str, value: object, effect: str, otherwise: str | None = None) -> None:
        self.findings.proposals.append(Proposal(f"{self.name}: {seen}", key, value, effect, otherwise))

    def number_writer(self, column: str) -> Callable[[float], str]:
        """For a column of both numbers and text. Labels must look as typed; elsewhere the value matters."""
        return as_shown if plain(column) in map(plain, self.settings.labels) else without_mark

    def with_header(self, row: int) -> "ReadJob":
        return replace(self, settings=self.settings.model_copy(update={"header_row": row}))

    def error(self, cause: str, hint: str = "", line: int | None = None) -> InputError:
        return InputError(f"{self.name}{f', line {line}' if line else ''}: {cause}", hint)

    def save(self, frame: pl.DataFrame, bad: Sequence[BadLine] = (), decimal: str | None = None) -> Piece:
        """`frame` has the names that `names.column_names` gives, and `_row` (Int64): the line or row, from 1.

        Text stays exactly as typed, with NULL for an empty cell; what it means is decided later, from the
        whole column. Pieces of one source may differ in their columns and types.
        """
        write_parquet(frame, path := self.scratch / f"{uuid4().hex}.parquet")
        schema = {name: (place, dtype) for place, (name, dtype) in enumerate(frame.schema.items())}
        del schema["_row"]
        return Piece(path, schema, frame.height, None, bad, decimal)

    def rewrite(self, piece: Piece, frame: pl.DataFrame, set_aside: Sequence[BadLine] = ()) -> Piece:
        """The piece with these records in place of its own."""
        return self.save(frame, [*piece.bad_lines, *set_aside], piece.decimal)

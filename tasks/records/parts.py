"""Records as a list of Parquet parts, in the source's order."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from uuid import uuid4

import polars as pl

from _ivflow import checksums
from _ivflow.tasks.records.columns import TIME
from _ivflow.tasks.records.engine import checkpoint

POSITION = "_position"
REASON = "_reason"


def write_parquet(frame: pl.DataFrame, path: Path, *, statistics: bool = False) -> None:
    frame.write_parquet(path, compression="lz4", statistics=statistics)


def scan(paths: Path | Sequence[Path]) -> pl.LazyFrame:
    """Stored parts are compared with their checksums first, so name only those that are needed."""
    files = [paths] if isinstance(paths, Path) else list(paths)
    checksums.verify(files)
    return pl.scan_parquet(files, glob=False, hive_partitioning=False)


def count_rows(path: Path) -> int:
    return int(scan(path).select(pl.len()).collect().item())


def columns(names: Iterable[str]) -> list[pl.Expr]:
    """Each named column, once."""
    return [pl.col(name) for name in dict.fromkeys(names)]


@dataclass(frozen=True)
class Part:
    """One Parquet file of consecutive records."""

    number: int
    path: Path
    start: int
    """The position of its first record among all records."""
    rows: int


@dataclass(frozen=True)
class Records:
    """Stored records, less those marked for removal so far.

    A step does not copy the records that it keeps. It marks the positions of the others, with a reason.
    """

    parts: tuple[Part, ...]
    schema: pl.Schema
    scratch: Path
    marks: tuple[Path, ...] = ()
    """Files that list the records to remove, by position and with a reason."""
    rename: Mapping[str, str] = field(default_factory=dict)
    """New labels for units."""

    @classmethod
    def of(cls, paths: Sequence[Path], scratch: Path, rows: Sequence[int] | None = None) -> "Records":
        """`rows` are those of each part, if they are known."""
        parts, start = [], 0
        for number, path in enumerate(paths):
            parts.append(Part(number, path, start, rows[number] if rows else count_rows(path)))
            start += parts[-1].rows
        return cls(tuple(parts), scan(paths[-1]).collect_schema(), scratch)

    @property
    def rows(self) -> int:
        """The number of stored records, marked or not."""
        return sum(part.rows for part in self.parts)

    @property
    def source_columns(self) -> list[str]:
        return [name for name in self.schema if name not in ("_unit", "_file", "_row", TIME)]

    @property
    def paths(self) -> list[Path]:
        return [part.path for part in self.parts]

    def temporary(self) -> Path:
        return self.scratch / f"{uuid4().hex}.parquet"

    def save(self, frame: pl.DataFrame, *, statistics: bool = False) -> Path:
        write_parquet(frame, path := self.temporary(), statistics=statistics)
        return path

    def mark(self, positions: pl.Series, reason: str) -> list[Path]:
        """Save the positions of records to remove, with the reason. Pass the result to `without`."""
        if positions.is_empty():
            return []
        marked = positions.sort().to_frame(POSITION).with_columns(pl.lit(reason).alias(REASON))
        return [self.save(marked, statistics=True)]

    def without(self, marks: Iterable[list[Path]]) -> "Records":
        return replace(self, marks=(*self.marks, *(path for paths in marks for path in paths)))

    def marked(self, part: Part) -> pl.DataFrame:
        """The positions in `part` that are marked, with their reasons."""
        if not self.marks:
            return pl.DataFrame(schema={POSITION: pl.Int64, REASON: pl.String})
        inside = pl.col(POSITION).is_between(part.start, part.start + part.rows, closed="left")
        return scan(self.marks).filter(inside).collect().sort(POSITION)

    def read_all(self, part: Part, names: Iterable[str]) -> pl.DataFrame:
        """Columns of a part, marked records included. `names` may include POSITION."""
        checkpoint()
        position = pl.int_range(part.start, part.start + part.rows, dtype=pl.Int64).alias(POSITION)
        chosen = {name: position if name == POSITION else pl.col(name) for name in names}
        frame = scan(part.path).select(chosen.values()).collect()
        if self.rename and "_unit" in chosen:
            frame = frame.with_columns(pl.col("_unit").replace(dict(self.rename)))
        return frame

    def kept(self, part: Part, marked: pl.DataFrame) -> pl.Series:
        return pl.repeat(True, part.rows, eager=True).scatter(marked[POSITION] - part.start, False)

    def read(self, part: Part, names: Iterable[str]) -> pl.DataFrame:
        frame = self.read_all(part, names)
        return frame.filter(self.kept(part, self.marked(part))) if self.marks else frame

"""Hash partitions: all records with the same key meet in one, still in the source's order."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import polars as pl

from _ivflow.tasks.records.engine import Engine
from _ivflow.tasks.records.parts import Part, Records, columns, scan, write_parquet


@dataclass(frozen=True)
class Partition:
    number: int
    records: Records
    files: tuple[Path, ...] | None = None
    """None for the only partition, which reads the parts where they are."""

    def pieces(self, names: Iterable[str]) -> Iterator[pl.DataFrame]:
        names = list(names)
        if self.files is None:
            return (self.records.read(part, names) for part in self.records.parts)
        return (scan(path).select(columns(names)).collect() for path in self.files)

    def read(self, names: Iterable[str]) -> pl.DataFrame:
        return pl.concat(self.pieces(names))


def partition(records: Records, key: Sequence[str], names: Sequence[str], engine: Engine) -> list[Partition]:
    """Split the columns `key` and `names` by the hash of `key`, into partitions that fit the budget."""
    names = list(dict.fromkeys([*key, *names]))
    count = math.ceil(records.rows * _row_bytes(records, names) / engine.budget)
    if count <= 1:
        return [Partition(0, records)]
    split = engine.map(partial(_split, records, key, names, count), records.parts)
    files = [tuple(pieces[number] for pieces in split if number in pieces) for number in range(count)]
    return [Partition(number, records, paths) for number, paths in enumerate(files) if paths]


def _row_bytes(records: Records, names: Sequence[str]) -> float:
    largest = max(records.parts, key=lambda part: part.rows)
    stored = [name for name in names if name in records.schema]
    sample = scan(largest.path).select(columns(stored)).head(10_000).collect()
    views = 16 * sum(dtype == pl.String for dtype in sample.dtypes)
    return float(sample.estimated_size()) / max(sample.height, 1) + views + 8


def _split(
    records: Records, key: Sequence[str], names: Sequence[str], count: int, part: Part
) -> dict[int, Path]:
    frame = records.read(part, names)
    bucket = (frame.select(columns(key)).hash_rows() % count).alias("_bucket")
    paths: dict[int, Path] = {}
    for (number,), piece in (
        frame.with_columns(bucket).partition_by("_bucket", as_dict=True, include_key=False).items()
    ):
        write_parquet(piece, paths.setdefault(number, records.temporary()))
    return paths

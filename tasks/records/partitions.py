"""Hash partitions: all records with the same key meet in one, still in the source's order."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from pathlib import Path

import numpy as np
import polars as pl
from numpy.typing import NDArray

from _ivflow.tasks.records.engine import Engine, checkpoint
from _ivflow.tasks.records.parts import Part, Records, columns, scan

_MOST_PARTITIONS = 4_096
_WORKING_COPIES = 6  # sorting and hashing a frame take this many times its size
_WORKING_BYTES = 64  # needed for each record, when the work takes one column at a time
_BYTES_OF_TEXT = 48  # assumed for a cell that is not a number
_PREFERRED_ROWS = 2_000_000  # if records must be split at all, partitions this small are quicker


@dataclass(frozen=True)
class Partition:
    number: int
    records: Records
    rows: int
    """An upper bound: it may count records that are marked for removal."""
    files: tuple[Path, ...] | None = None
    """Its records, copied out. None if they were not split, and are read from the original parts."""
    giant: str | None = None
    """The label of its only unit, if that unit is too large to be held in memory."""
    frames: tuple[pl.DataFrame, ...] = ()
    """The columns that `held` has loaded into memory."""

    @classmethod
    def whole(cls, records: Records) -> "Partition":
        return cls(0, records, records.rows)

    @classmethod
    def of(cls, records: Records, frame: pl.DataFrame) -> "Partition":
        return cls(0, records, frame.height, frames=(frame,))

    def pieces(self, names: Iterable[str]) -> Iterator[pl.DataFrame]:
        names = list(dict.fromkeys(names))
        if self.frames and set(names) <= set(self.frames[0].columns):
            yield from (pl.DataFrame([frame[name] for name in names]) for frame in self.frames)
            return
        if self.files is None:
            yield from (self.records.read(part, names) for part in self.records.parts)
        for path in self.files or ():
            checkpoint()
            yield scan(path).select(columns(names)).collect()

    def placed_pieces(self, names: Iterable[str]) -> Iterator[tuple[slice, pl.DataFrame]]:
        """Each piece, after its rows in the partition."""
        start = 0
        for piece in self.pieces(names):
            yield slice(start, start := start + piece.height), piece

    def held(self, names: Iterable[str], budget: int) -> "Partition":
        """This partition with these columns in memory, if they fit `budget`, for work that rereads them."""
        names = list(dict.fromkeys(names))
        numeric = sum(self.records.schema[name].is_numeric() for name in names)
        row_bytes = 8 * numeric + _BYTES_OF_TEXT * (len(names) - numeric) + _WORKING_BYTES
        small = self.rows * row_bytes <= budget
        return replace(self, frames=tuple(self.pieces(names))) if small else self

    def read(self, names: Iterable[str]) -> pl.DataFrame:
        return pl.concat(self.pieces(names))

    def coded_units(self) -> tuple[pl.Series, NDArray[np.unsignedinteger]]:
        """Its units in sort order, and each record's code: the index of its unit in that list."""
        units = pl.concat(piece["_unit"].unique() for piece in self.pieces(["_unit"])).unique().sort()
        code = pl.col("_unit").cast(pl.Enum(units)).to_physical()
        return units, pl.concat(piece.select(code) for piece in self.pieces(["_unit"]))["_unit"].to_numpy()


def discard(partitions: Iterable[Partition]) -> None:
    """Delete the partitions' files, so that the next step has the disk space."""
    for partition in partitions:
        for path in partition.files or ():
            path.unlink()


def rows_that_fit(records: Records, names: Sequence[str], engine: Engine) -> int:
    """How many records of these columns can be worked on as one frame."""
    return max(int(engine.budget / (_row_bytes(records, names) * _WORKING_COPIES)), 1)


def by_unit(records: Records, names: Sequence[str], engine: Engine) -> list[Partition]:
    """Partitions of whole units, small enough for one column at a time to fit in memory.

    A unit that is too large for that, a giant, gets a partition to itself and is read in pieces.
    """
    capacity = max(engine.budget // _WORKING_BYTES, 1)
    if records.rows <= capacity:
        return [Partition.whole(records)]
    # Counting every unit could itself fill the memory, so each part reports only the units that make up
    # more than a fraction capacity / (2 * rows) of it. That misses at most capacity / 2 records of any unit,
    # so a unit with more than `capacity` records still gets a count above capacity / 2.
    count_common = partial(_common_units, records, capacity / records.rows / 2)
    common = sum(engine.map("counting", count_common, records.parts), Counter[str]())
    giants = {unit: size for unit, size in common.items() if size > capacity / 2}
    count = math.ceil((records.rows - sum(giants.values())) / min(capacity / 2, _PREFERRED_ROWS))
    return Split(records, ["_unit"], ["_unit", *names], sorted(giants)).into(count, engine)


def _common_units(records: Records, least_fraction: float, part: Part) -> Counter[str]:
    counts = records.read(part, ["_unit"])["_unit"].value_counts()
    return Counter(dict(counts.filter(pl.col("count") > least_fraction * part.rows).rows()))


def _row_bytes(records: Records, names: Sequence[str]) -> float:
    largest = max(records.parts, key=lambda part: part.rows)
    stored = [name for name in dict.fromkeys(names) if name in records.schema]
    sample = scan(largest.path).select(columns(stored)).head(10_000).collect()
    views = 16 * sum(dtype == pl.String for dtype in sample.dtypes)  # polars's header for each string
    return float(sample.estimated_size()) / max(sample.height, 1) + views + 8


@dataclass(frozen=True)
class Split:
    """Copies the columns `names` to partitions, by the hash of those in `key`."""

    records: Records
    key: Sequence[str]
    names: Sequence[str]
    giants: Sequence[str] = ()
    """The units that get a partition each, beside the others. They come first, as they take longest."""
    mask: Callable[[Part], pl.Series] | None = None
    """Which of a part's records to copy, if not all."""

    def into(self, count: int, engine: Engine) -> list[Partition]:
        records, count = self.records, min(max(count, 1), _MOST_PARTITIONS)
        # Each call to `_write` makes a file per partition. To keep them few, it takes all the parts that fit.
        rows = engine.budget / (_row_bytes(records, self.names) * 4)
        batches = [list(parts) for _, parts in groupby(records.parts, lambda part: part.start // rows)]
        written = engine.map("partitioning", partial(self._write, count), batches)
        without_parts, partitions = replace(records, parts=(), marks=()), []
        for number, giant in enumerate([*self.giants, *[None] * count]):
            if pieces := [each[number] for each in written if number in each]:
                paths, sizes = zip(*pieces, strict=True)
                partitions.append(Partition(number, without_parts, sum(sizes), paths, giant))
        return partitions

    def _write(self, count: int, parts: Sequence[Part]) -> dict[int, tuple[Path, int]]:
        """The file and the number of records, for each partition that these parts add to."""
        records, giants = self.records, self.giants
        pieces: dict[int, list[pl.DataFrame]] = {}
        for part in parts:
            if self.mask is None:
                frame = records.read(part, self.names)
            elif (wanted := self.mask(part) & records.kept(part, records.marked(part))).any():
                frame = records.read_all(part, self.names).filter(wanted)
            else:
                continue
            target = (frame.select(columns(self.key)).hash_rows() % count + len(giants)).cast(pl.UInt32)
            if giants:
                own = range(len(giants))
                target = frame["_unit"].replace_strict(giants, own, default=target, return_dtype=pl.UInt32)
            frame = frame.with_columns(_bucket=target)
            for (number,), piece in frame.partition_by("_bucket", as_dict=True, include_key=False).items():
                pieces.setdefault(number, []).append(piece)
        written = {}
        for number in list(pieces):
            piece, path = pl.concat(pieces.pop(number), rechunk=True), records.temporary()
            piece.write_parquet(path, compression="uncompressed", statistics=False, row_group_size=len(piece))
            written[number] = (path, piece.height)
        return written

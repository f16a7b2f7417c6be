"""Finds the records that repeat a key, and marks all but the best of them for removal.

Where they do not fit in memory, the search starts from one 64-bit number for each record. That has the key's
hash in its high bits and the record's position in the low ones, so that sorting brings equal hashes together.
Equal hashes prove nothing, so the values of those records are then compared.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from _ivflow.tasks.records.engine import Engine
from _ivflow.tasks.records.partitions import Partition, Split, discard, rows_that_fit
from _ivflow.tasks.records.parts import POSITION, Part, Records, columns

_WORKING_BYTES = 48  # for each number, while a range of them is sorted and compared
_MOST_RANGES = 256


@dataclass(frozen=True)
class Repeats:
    """The records that share their hash with another, as files of sorted positions."""

    within: tuple[Path, ...]
    """For each part, those that share it with a record of that part."""
    across: tuple[Path, ...]
    """For each range of hashes, those that share it with a record of another part."""
    rows: int
    """An upper bound, since a record may be in both."""

    def mask(self, part: Part) -> pl.Series:
        found = np.zeros(part.rows, dtype=bool)
        for path in (self.within[part.number], *self.across):
            found[_between(path, part.start, part.start + part.rows - 1) - part.start] = True
        return pl.Series(found)


@dataclass(frozen=True)
class Key:
    """The columns in which two records must agree to be repeats."""

    names: Sequence[str]
    item: Sequence[str] = ()
    """Some of them. A record in which these are all empty names no item, so it repeats nothing."""
    repeats: Repeats | None = None
    """The records that may repeat it, if they have been looked for already."""

    def keyed(self, frame: pl.DataFrame) -> pl.DataFrame:
        has_item = (part.is_not_null() for part in columns(self.item))
        return frame.filter(pl.any_horizontal(has_item)) if self.item else frame

    def may_repeat(self, frame: pl.DataFrame) -> pl.DataFrame:
        """The records whose key has the hash of another's. Comparing only those is several times quicker."""
        return frame.filter(frame.select(columns(self.names)).hash_rows().is_duplicated())


def keep_best(records: Records, key: Key, highest: str | None, reason: str, engine: Engine) -> Records:
    """Keep one record for each value of `key`."""
    names = [*key.names, POSITION, *filter(None, [highest])]
    partitions = by_key(records, key, names, engine)
    capacity = records.rows if partitions[0].files is None else rows_that_fit(records, names, engine)
    step = partial(_mark_outranked, names, key, highest, reason, capacity)
    marks = engine.map("comparing", step, partitions)
    discard(partitions)
    return records.without(marks)


def _mark_outranked(
    names: Sequence[str], key: Key, highest: str | None, reason: str, capacity: int, partition: Partition
) -> list[Path]:
    held: list[pl.DataFrame] = []
    marks, added = [], 0
    for piece in partition.pieces(names):
        if added > capacity:  # a key with very many records overfills its partition: keep the best so far
            frame = pl.concat(held)
            losers = outranked(frame, key, highest)
            marks += partition.records.mark(losers, reason)
            held, added = [frame.filter(~pl.col(POSITION).is_in(losers.implode()))], 0
        held.append(key.keyed(piece))
        added += held[-1].height
    return marks + partition.records.mark(outranked(pl.concat(held), key, highest), reason)


def outranked(frame: pl.DataFrame, key: Key, highest: str | None) -> pl.Series:
    """The positions of all but each key's best record: highest in `highest`, then first in the source."""
    frame = key.may_repeat(frame)
    if highest:
        rank = pl.col(highest).fill_nan(None) if frame.schema[highest].is_float() else pl.col(highest)
        frame = frame.sort(rank, descending=True, nulls_last=True, maintain_order=True)
    return frame.filter(~pl.struct(columns(key.names)).is_first_distinct())[POSITION]


def by_key(records: Records, key: Key, names: Sequence[str], engine: Engine) -> list[Partition]:
    """Partitions of the columns `names`, the key's among them. They may lack records that repeat nothing."""
    capacity = rows_that_fit(records, names, engine)
    if key.repeats is None and records.rows <= capacity:
        return [Partition.whole(records)]
    repeats = key.repeats or find_repeats(records, key, engine)
    count = math.ceil(min(repeats.rows, records.rows) / capacity)
    if partitions := Split(records, key.names, names, mask=repeats.mask).into(count, engine):
        return partitions
    # One without records, so that a stage still writes its tables.
    return [Partition(0, records, 0, (records.save(records.read_all(records.parts[0], names).clear()),))]


def find_repeats(records: Records, key: Key, engine: Engine) -> Repeats:
    hashed = engine.map("hashing", partial(_hash_part, records, key), records.parts)
    numbers, within, counts = zip(*hashed, strict=True)
    # A power of two, so that no range ends among the numbers of one hash.
    needed = min(max(records.rows * _WORKING_BYTES / engine.budget, 1), _MOST_RANGES)
    width = 2**64 >> math.ceil(math.log2(needed))
    across = engine.map("matching", partial(_match, records, numbers, width), range(0, 2**64, width))
    for path in numbers:
        path.unlink()
    return Repeats(within, tuple(path for path, _ in across), sum(counts) + sum(n for _, n in across))


def _hash_part(records: Records, key: Key, part: Part) -> tuple[Path, Path, int]:
    """Files with a number for each distinct hash and with the positions that repeat, and their count."""
    frame = key.keyed(records.read(part, [*key.names, POSITION]))
    numbers = frame.select(columns(key.names)).hash_rows().to_numpy() & ~_position_bits(records)
    numbers |= frame[POSITION].to_numpy().view(np.uint64)
    first, positions = _sort_and_compare(records, numbers)
    return _save(records, numbers[first]), _save(records, positions), len(positions)


def _match(records: Records, paths: Sequence[Path], width: int, start: int) -> tuple[Path, int]:
    numbers = np.concatenate([_between(path, start, start + width - 1) for path in paths])
    _, positions = _sort_and_compare(records, numbers)
    return _save(records, positions), len(positions)


def _position_bits(records: Records) -> np.uint64:
    return np.uint64((1 << records.rows.bit_length()) - 1)


def _sort_and_compare(
    records: Records, numbers: NDArray[np.uint64]
) -> tuple[NDArray[np.bool_], NDArray[np.int64]]:
    """Sorts in place. Returns which numbers are the first of their hash, and the positions that share one."""
    numbers.sort()
    low = _position_bits(records)
    first = np.ones(len(numbers) + 1, dtype=bool)
    first[1:-1] = (numbers[1:] ^ numbers[:-1]) > low
    alone = first[:-1] & first[1:]
    return first[:-1], np.sort(numbers[~alone] & low).view(np.int64)


def _save(records: Records, values: NDArray[Any]) -> Path:
    np.save(path := records.temporary().with_suffix(".npy"), values)
    return path


def _between(path: Path, least: int, most: int) -> NDArray[Any]:
    """Reads only these values of a sorted file."""
    values = np.load(path, mmap_mode="r")
    number = values.dtype.type  # or NumPy would compare as floats
    return np.array(values[values.searchsorted(number(least)) : values.searchsorted(number(most), "right")])

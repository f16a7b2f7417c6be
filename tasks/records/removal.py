"""Chooses one record for each key, and marks the others for removal."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import polars as pl

from _ivflow.tasks.records.engine import Engine
from _ivflow.tasks.records.partitions import Partition, by_key, discard, rows_that_fit
from _ivflow.tasks.records.parts import POSITION, Records, columns
from _ivflow.tasks.records.repeats import Repeats


def has_key(key: Sequence[str]) -> pl.Expr:
    """A record whose key is all empty names no item, so it duplicates nothing."""
    return pl.any_horizontal(part.is_not_null() for part in columns(key))


def may_repeat(frame: pl.DataFrame, key: Sequence[str]) -> pl.DataFrame:
    """The records whose key has the hash of another's. Comparing only those is several times quicker."""
    return frame.filter(frame.select(columns(key)).hash_rows().is_duplicated())


def outranked(frame: pl.DataFrame, key: Sequence[str], highest: str | None) -> pl.Series:
    """The positions of all but each key's best record: highest in `highest`, then first in the source."""
    frame = may_repeat(frame, key)
    if highest:
        rank = pl.col(highest).fill_nan(None) if frame.schema[highest].is_float() else pl.col(highest)
        frame = frame.sort(rank, descending=True, nulls_last=True, maintain_order=True)
    return frame.filter(~pl.struct(columns(key)).is_first_distinct())[POSITION]


def keep_best(
    records: Records,
    key: Sequence[str],
    highest: str | None,
    reason: str,
    engine: Engine,
    *,
    among: pl.Expr | None = None,
    repeats: Repeats | None = None,
) -> Records:
    """Keep one record for each value of `key`, of those that meet the condition `among`."""
    names = [*key, POSITION, *([highest] if highest else [])]
    partitions = by_key(records, key, names, engine, among=among, repeats=repeats)
    capacity = records.rows if partitions[0].files is None else rows_that_fit(records, names, engine)
    step = partial(_mark_outranked, names, key, among, highest, reason, capacity)
    marks = engine.map("comparing", step, partitions)
    discard(partitions)
    return records.without(marks)


def _mark_outranked(
    names: list[str],
    key: Sequence[str],
    among: pl.Expr | None,
    highest: str | None,
    reason: str,
    capacity: int,
    partition: Partition,
) -> list[Path]:
    held: list[pl.DataFrame] = []
    marks, added = [], 0
    for piece in partition.pieces(names):
        if added > capacity:  # a key with very many records overfills its partition: keep the best so far
            frame = pl.concat(held)
            losers = outranked(frame, key, highest)
            marks += partition.records.mark(losers, reason)
            held, added = [frame.filter(~pl.col(POSITION).is_in(losers.implode()))], 0
        held.append(piece if among is None else piece.filter(among))
        added += held[-1].height
    return marks + partition.records.mark(outranked(pl.concat(held), key, highest), reason)

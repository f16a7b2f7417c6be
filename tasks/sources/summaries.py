"""Sums up each unit's records, so that a later run can tell whether they have changed, and how."""

import numpy as np
import polars as pl

from _ivflow.schemas.contracts import polars_schema
from _ivflow.schemas.notes import SourceNotes
from _ivflow.tasks.records.columns import TIME
from _ivflow.tasks.store.units import entity_of

SLOTS = 24
"""A bucket is cut into this many equal parts, in each of which the records are counted."""


def slot_of(time: pl.Expr, every: str) -> pl.Expr:
    """Of a table that has the `bucket` of each time."""
    start = pl.col("bucket")
    length = (start.dt.offset_by(every) - start).dt.total_microseconds()
    return (time - start).dt.total_microseconds() * SLOTS // length


def summarise(
    records: pl.DataFrame, source: SourceNotes, every: str, kept: pl.Series | bool = True
) -> pl.DataFrame:
    """The table `times` for these records. `kept` says which of them pass `source.where`."""
    file, content = pl.col("_file"), pl.col("content")
    rows = records.select(
        unit="_unit",
        file=file,
        time=TIME,
        bucket=pl.col(TIME).dt.truncate(every),
        kept=kept,
        content=records.drop("_unit", "_file", "_row").hash_rows().reinterpret(signed=True),
        origin=(file.hash() ^ pl.col("_row").hash()).reinterpret(signed=True),
        is_end=file.ne_missing(file.shift()) | file.ne_missing(file.shift(-1)),
    )
    rows = rows.with_columns(slot=slot_of(pl.col("time"), every))
    units = rows.group_by("unit", "file", maintain_order=True).agg(
        pl.min("bucket"),
        pl.sum("kept"),
        "slot",
        first=pl.min("time"),
        last=pl.max("time"),
        records=pl.len(),
        digest=(content ^ pl.col("origin")).sum(),
        head=content.first(),
        tail=content.last(),
    )
    places = np.repeat(np.arange(units.height) * SLOTS, units["records"]) + units["slot"].explode().to_numpy()
    slots = np.bincount(places.astype(np.int64), minlength=units.height * SLOTS).reshape(-1, SLOTS)
    units = units.with_columns(
        entity=entity_of(pl.col("unit"), source),
        slots=pl.Series(slots).arr.to_list(),
        at_edge=pl.col("bucket").is_in(rows.filter("is_end")["bucket"].implode()),
    )
    return units.drop("slot").cast(polars_schema("times"))


def summed(times: pl.DataFrame) -> pl.DataFrame:
    """A row for each unit, from those of all pieces. `times` may lack some columns, but not `unit`."""
    sums = [
        *(pl.first(name) for name in ("entity", "bucket", "head")),
        *(pl.sum(name) for name in ("records", "kept", "digest")),
        *(pl.min("first"), pl.max("last"), pl.last("tail"), pl.col("at_edge").any()),
    ]
    possible = [each for each in sums if each.meta.output_name() in times]
    units = times.group_by("unit", maintain_order=True).agg(possible)
    if "slots" not in times:
        return units
    slots = np.zeros((units.height, SLOTS), np.int32)
    code = times["unit"].cast(pl.Enum(units["unit"])).to_physical().to_numpy()
    np.add.at(slots, code, times["slots"].list.to_array(SLOTS).to_numpy().reshape(-1, SLOTS))
    return units.with_columns(slots=pl.Series(slots).arr.to_list())

"""The table `units`: each label taken apart into entity, bucket and the unit columns' values."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import polars as pl

from _ivflow.schemas.notes import SourceNotes
from _ivflow.tasks.records.engine import checkpoint
from _ivflow.tasks.records.parts import scan

_SEPARATOR = " / "
_BUCKET = r"\d{4}(?:-Q[1-4]|-\d\d(?:-\d\d(?: \d\d:\d\d)?)?)?"
REPEATED = r"[+-]\d\d:\d\d"
"""The offset that ends the label of a bucket whose hour has come for the second time."""
_QUARTERS = {"Q1": "01", "Q2": "04", "Q3": "07", "Q4": "10"}


def unit_table(cells: pl.LazyFrame, records: Sequence[Path], source: SourceNotes) -> pl.DataFrame:
    """The units of the table of intervals `cells`, which were made from these `records`, sorted."""
    units = cells.group_by("unit").agg(pl.col("n_records").max()).collect(engine="streaming").sort("unit")
    has_counts = units["n_records"].count()  # a source of intervals has none
    if has_counts and units["n_records"].sum() < scan(records).select(pl.len()).collect().item():
        units = units.with_columns(n_records=_count_records(units["unit"], records))
    entity, bucket = entity_of(pl.col("unit"), source), bucket_of(pl.col("unit"), source)
    units = units.select("unit", entity.alias("entity"), bucket.alias("bucket"), "n_records")
    units = units.with_columns(complete=True, keys=_keys_in_entity(len(source.unit)))
    if not units["keys"].has_nulls():
        return units
    unclear = units.filter(pl.col("keys").is_null()).select("unit", "entity")
    return units.update(_keys_in_records(unclear, scan(records), source.unit), on="entity")


def _count_records(units: pl.Series, records: Sequence[Path]) -> pl.Series:
    """Counts one part at a time, since with many units polars's grouping holds most records in memory."""
    code = pl.col("_unit").cast(pl.Enum(units)).to_physical()
    counts = np.zeros(len(units), np.int64)
    for part in records:
        checkpoint()
        counts += np.bincount(scan(part).select(code).collect().to_series(), minlength=len(units))
    return pl.Series(counts)


def _ending(source: SourceNotes) -> str:
    """A pattern for the bucket at the end of a label."""
    return f"{_SEPARATOR if source.unit else '^'}({_BUCKET})(?:{REPEATED})?$"


def bucket_of(label: pl.Expr, source: SourceNotes) -> pl.Expr:
    """The start of a label's bucket. Null if the unit was renamed to a label without one."""
    if not source.time:
        return pl.lit(None, pl.Datetime("us"))
    start = label.str.extract(_ending(source)).str.replace_many(_QUARTERS)
    start += pl.lit("0000-01-01 00:00").str.slice(start.str.len_bytes().fill_null(0))
    return start.str.to_datetime("%Y-%m-%d %H:%M", time_unit="us", strict=False)


def entity_of(label: pl.Expr, source: SourceNotes) -> pl.Expr:
    if not source.time:
        return label
    return label.str.replace(_ending(source), "") if source.unit else pl.lit("all")


def _keys_in_entity(count: int) -> pl.Expr:
    """Null unless there is just one way to cut the entity into `count` values."""
    entity = pl.col("entity")
    if count < 2:
        return pl.concat_list(entity).list.head(count)
    parts = entity.str.split(_SEPARATOR)
    return pl.when(parts.list.len() == count, ~entity.str.contains(" / / ", literal=True)).then(parts)


def _keys_in_records(units: pl.DataFrame, records: pl.LazyFrame, columns: Sequence[str]) -> pl.DataFrame:
    """Each entity's keys. Of several that share a label, prefer those that spell it, then the first."""
    values = {f"key{place}": pl.col(name) for place, name in enumerate(columns)}
    keys = records.select(unit="_unit", **values).join(units.lazy(), on="unit").select("entity", *values)
    found = keys.unique().collect(engine="streaming").with_columns(pl.col(*values).str.normalize("NFC"))
    renamed = pl.concat_str(*values, separator=_SEPARATOR) != pl.col("entity")
    first = found.sort(renamed, *values).unique("entity", keep="first")
    return first.select("entity", keys=pl.concat_list(*values))


def within(units: pl.DataFrame, scopes: pl.DataFrame, since: str = "start") -> pl.Series:
    """Whether each unit is no older than that column of `scopes`. One without a bucket passes."""
    starts = units.select("entity").join(scopes, "entity", "left", maintain_order="left")[since]
    return (units["bucket"] >= starts).fill_null(False) | units["bucket"].is_null()

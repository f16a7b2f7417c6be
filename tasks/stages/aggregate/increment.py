"""Finds what an earlier output of aggregate lacks: the units that a new, changed or removed file touches."""

from dataclasses import dataclass
from pathlib import Path

import polars as pl

from _ivflow.schemas.notes import AggregateNotes, SourceNotes
from _ivflow.tasks.context import Context
from _ivflow.tasks.records.parts import Records, scan, write_parquet
from _ivflow.tasks.store.results import SILENT, Results
from _ivflow.tasks.store.units import bucket_of

_MOST_CHANGED = 0.3  # of the records; touched units are worked out twice, so beyond this little is saved


@dataclass(frozen=True)
class Increment:
    earlier: Results
    units: pl.Series
    """The touched ones."""
    before: Records | None
    """Their records as they were, if they had any."""
    now: Records | None


def find_increment(context: Context, records: Records, variables: list[str]) -> Increment | None:
    """None if it is as well to start from nothing."""
    if context.layout.counters:  # a reading changes the increases beside it, in whichever file they are
        return None
    earlier = Results(context.catalog, context.earlier)
    if not (earlier.has("parts") and context.results.has("parts") and earlier.has("latent_counts")):
        return None
    if context.earlier["aggregate"].noted(AggregateNotes).variables != variables:
        return None
    old, new = (_parts(context, each) for each in (earlier, context.results))
    if old is None or new is None:
        return None
    changed = pl.concat([old.join(new, "name", "anti"), new.join(old, "name", "anti")])
    if changed["rows"].sum() > _MOST_CHANGED * records.rows:
        return None
    touched = [
        scan(Path(path)).select(unit=pl.col("_unit").unique()).collect() for path in changed["path"].to_list()
    ]
    # A blank unit that was marked as silent has lost its count of records.
    touched.append(earlier.units().filter(SILENT).select("unit"))
    units = pl.concat(touched)["unit"].unique()
    source = context.inputs["ingest"].noted(SourceNotes)
    before, now = (_records_of(context, units, parts, source) for parts in (old, new))
    if now and now.rows > _MOST_CHANGED * records.rows:
        return None
    return Increment(earlier, units, before, now)


def _parts(context: Context, results: Results) -> pl.DataFrame | None:
    paths = context.catalog.folder.parts(results.outputs["ingest"].fingerprint, "records")
    parts = results.table("parts").sort("number")
    return (
        parts.with_columns(path=pl.Series(map(str, paths), dtype=pl.String))
        if len(paths) == parts.height
        else None
    )


def _records_of(
    context: Context, units: pl.Series, parts: pl.DataFrame, source: SourceNotes
) -> Records | None:
    """With a time column, only the parts whose buckets reach theirs are opened."""
    if source.time:
        buckets = units.to_frame("unit").select(bucket_of(pl.col("unit"), source)).to_series().unique().sort()
        parts = parts.drop_nulls("first")
        parts = parts.filter(
            buckets.search_sorted(parts["first"]) < buckets.search_sorted(parts["last"], "right")
        )
    folder, paths = context.catalog.folder.scratch(), []
    for number, path in enumerate(parts["path"].to_list()):
        if (rows := scan(Path(path)).filter(pl.col("_unit").is_in(units.implode())).collect()).height:
            paths.append(folder / f"{number}.parquet")
            write_parquet(rows, paths[-1])
    return Records.of(paths, folder) if paths else None

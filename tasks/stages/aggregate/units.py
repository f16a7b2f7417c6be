"""Stores each unit's entity, bucket and number of records."""

from collections.abc import Sequence

import polars as pl

from _ivflow.errors import listed
from _ivflow.schemas.notes import AggregateNotes, SourceNotes
from _ivflow.tasks.context import Context
from _ivflow.tasks.records.parts import Records, scan
from _ivflow.tasks.sources.values.buckets import bucket_labels
from _ivflow.tasks.stages.aggregate.completeness import complete_buckets
from _ivflow.tasks.store.draft import Draft
from _ivflow.tasks.store.units import unit_table
from ivcore._baseline.silence import silent_buckets


def cells_of(draft: Draft) -> pl.LazyFrame:
    return scan(sorted((draft.folder / "intervals").iterdir()))


def units_of(context: Context, draft: Draft, records: Records) -> pl.DataFrame:
    """Those of the intervals that `draft` has so far, which were made from `records`."""
    source = context.inputs["ingest"].noted(SourceNotes)
    return unit_table(cells_of(draft), [part.path for part in records.parts], source)


def write_units(context: Context, units: pl.DataFrame, notes: AggregateNotes, heard: Sequence[str]) -> None:
    """The units in `heard` are not silent, whatever their cells hold."""
    if context.settings.watches_time:
        # A count has a value even where every record is blank.
        measured = [name for name in notes.variables if name not in notes.aggregates] or notes.variables
        filled = cells_of(context.draft).filter(
            pl.col("variable").is_in(measured), pl.col("lower").is_not_null()
        )
        labels = filled.select("unit").unique().collect(engine="streaming")["unit"]
        units = _watched(context, units, pl.concat([labels, pl.Series(heard, dtype=pl.String)]))
    context.draft.write("units", units)


def _watched(context: Context, units: pl.DataFrame, filled: pl.Series) -> pl.DataFrame:
    """With the unfinished buckets marked, and a unit without records for each silence."""
    source = context.settings.source
    buckets = complete_buckets(context.results.table("times"), source)
    units = units.with_columns(complete=pl.col("bucket").is_in(buckets.implode()).fill_null(True))
    if len(unfinished := units.filter(~pl.col("complete"))["bucket"].unique().sort()):
        context.warn(f"not complete, and so not scored: {listed(bucket_labels(unfinished, source.every))}")
    present = units.filter("complete", pl.col("unit").is_in(filled.implode())).select("entity", "bucket")
    silent = _silent(present, buckets).join(units.select("entity", "keys").unique("entity"), "entity")
    label = bucket_labels(silent["bucket"], source.every)
    silent = silent.with_columns(
        unit=silent["entity"] + " / " + label if context.layout.unit else label,
        n_records=pl.lit(0, pl.Int64),
        complete=True,
    )
    return pl.concat([units.join(silent, "unit", "anti"), silent.select(units.columns)]).sort("unit")


def _silent(present: pl.DataFrame, buckets: pl.Series) -> pl.DataFrame:
    """Entity and bucket. `present` has those with values, and `buckets` are all complete ones, in order."""
    present = present.drop_nulls("bucket").sort("entity", "bucket")
    entity, place = silent_buckets(
        present["entity"].rle_id().cast(pl.Int64).to_numpy(),
        buckets.search_sorted(present["bucket"]).cast(pl.Int64).to_numpy(),
        buckets.dt.epoch("s").to_numpy(),
    )
    names = present["entity"].unique(maintain_order=True)
    return pl.DataFrame({"entity": names.gather(entity), "bucket": buckets.gather(place)})

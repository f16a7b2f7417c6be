"""Stores each unit's entity, bucket and number of records."""

from collections.abc import Mapping, Sequence
from datetime import datetime

import polars as pl

from _ivflow.errors import listed
from _ivflow.schemas.notes import AggregateNotes, SourceNotes
from _ivflow.tasks.context import Context
from _ivflow.tasks.records.parts import Records, scan
from _ivflow.tasks.sources.values.buckets import bucket_labels
from _ivflow.tasks.stages.aggregate.completeness import Coverage
from _ivflow.tasks.store.draft import Draft
from _ivflow.tasks.store.units import unit_table
from ivcore._baseline.silence import silent_buckets


def cells_of(draft: Draft) -> pl.LazyFrame:
    return scan(sorted((draft.folder / "intervals").iterdir()))


def units_of(context: Context, draft: Draft, records: Records) -> pl.DataFrame:
    """Those of the intervals that `draft` has so far, which were made from `records`."""
    source = context.inputs["ingest"].noted(SourceNotes)
    return unit_table(cells_of(draft), [part.path for part in records.parts], source)


def watched(
    context: Context,
    units: pl.DataFrame,
    notes: AggregateNotes,
    heard: Sequence[str],
    covered: Coverage,
    settled: pl.DataFrame,
) -> pl.DataFrame:
    """With the unfinished buckets marked, and a unit without records for each silence.

    The units in `heard` are not silent, whatever their cells hold.
    The `settled` ones stay as complete as they were.
    """
    source = context.settings.source
    # A count has a value even where every record is blank.
    measured = [name for name in notes.variables if name not in notes.aggregates] or notes.variables
    cells = cells_of(context.draft).filter(pl.col("variable").is_in(measured), pl.col("lower").is_not_null())
    labels = cells.select("unit").unique().collect(engine="streaming")["unit"]
    filled = pl.concat([labels, pl.Series(heard, dtype=pl.String)])
    spans = covered.spans.select("entity", "bucket", "wild", finished="complete")
    # A unit that `assign` has made need not be among the spans.
    elsewhere = pl.col("bucket").is_in(spans.filter("finished")["bucket"].unique().implode())
    marked = units.join(spans, ["entity", "bucket"], "left", maintain_order="left").with_columns(
        pl.col("wild").fill_null(False), complete=pl.coalesce("finished", elsewhere, True)
    )
    marked = marked.update(settled.select("unit", "complete"), "unit")
    if len(wild := marked.filter("wild")["unit"]):
        context.warn(f"dated far from the other records, and so set aside: {listed(wild)}")
    if len(unfinished := marked.filter(~pl.col("complete"), ~pl.col("wild"))["bucket"].unique().sort()):
        context.warn(f"not complete, and so not scored: {listed(bucket_labels(unfinished, source.every))}")
    due = {entity: max(reached, covered.through) for entity, reached in covered.reached.items()}
    return with_silences(context, marked.select(units.columns), filled, covered.buckets, due)


def with_silences(
    context: Context, units: pl.DataFrame, filled: pl.Series, buckets: pl.Series, due: Mapping[str, datetime]
) -> pl.DataFrame:
    """Adds a unit without records for each silent one of `buckets`, up to the one `due` from each entity.

    `filled` are the units that have values.
    """
    present = units.filter("complete", pl.col("unit").is_in(filled.implode()))
    silent = (
        _silent(present, buckets, due)
        .join(units.filter(~pl.col("complete")), ["entity", "bucket"], "anti")
        .join(units.select("entity", "keys").unique("entity"), "entity")
    )
    label = bucket_labels(silent["bucket"], context.settings.source.every)
    silent = silent.with_columns(
        unit=silent["entity"] + " / " + label if context.layout.unit else label,
        n_records=pl.lit(0, pl.Int64),
        complete=True,
    )
    return pl.concat([units.join(silent, "unit", "anti"), silent.select(units.columns)]).sort("unit")


def _silent(present: pl.DataFrame, buckets: pl.Series, due: Mapping[str, datetime]) -> pl.DataFrame:
    """Entity and bucket."""
    present = present.filter(pl.col("bucket").is_in(buckets.implode())).sort("entity", "bucket")
    names = present["entity"].unique(maintain_order=True)
    ends = pl.Series([due.get(name, datetime.min) for name in names], dtype=buckets.dtype)
    entity, place = silent_buckets(
        present["entity"].rle_id().cast(pl.Int64).to_numpy(),
        buckets.search_sorted(present["bucket"]).cast(pl.Int64).to_numpy(),
        present["n_records"].fill_null(1).to_numpy(),
        buckets.dt.epoch("s").to_numpy(),
        buckets.search_sorted(ends, "right").cast(pl.Int64).to_numpy(),
    )
    return pl.DataFrame({"entity": names.gather(entity), "bucket": buckets.gather(place)})

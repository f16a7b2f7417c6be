"""Marks the buckets that are not finished, and adds a unit for each silence."""

from collections.abc import Mapping
from datetime import datetime

import polars as pl

from _ivflow.errors import listed
from _ivflow.tasks.context import Context
from _ivflow.tasks.sources.values.buckets import bucket_labels
from _ivflow.tasks.stages.aggregate.completeness import coverage
from _ivflow.tasks.store.results import SILENT
from _ivflow.tasks.store.units import REPEATED
from ivcore._baseline.silence import silent_buckets


def with_completeness(context: Context, units: pl.DataFrame) -> pl.DataFrame:
    """A unit that has a `scored_in` stays complete, since its judgment stands."""
    source, has_records = context.source, pl.col("records").is_not_null()
    # A silence before an entity's first records here began before them, and could not be found again.
    is_early = (pl.col("bucket") < pl.col("bucket").filter(~SILENT).min().over("entity")).fill_null(False)
    early, units = units.filter(SILENT & is_early), units.filter(~SILENT | (has_records & ~is_early))
    if units.filter(has_records).is_empty():
        return pl.concat([early, units])
    covered = coverage(units.filter(has_records), source, context.now)
    spans = covered.spans.select("entity", "bucket", "wild", finished="complete")
    # A unit that `assign` has made need not be among the spans.
    elsewhere = pl.col("bucket").is_in(spans.filter("finished")["bucket"].unique().implode())
    hour = pl.col("bucket").dt.truncate("1h")
    is_repeating = pl.col("unit").str.contains(f"{REPEATED}$") & (hour == hour.max().over("entity"))
    is_finished = pl.coalesce("finished", elsewhere, True) & ~is_repeating
    marked = units.join(spans, ["entity", "bucket"], "left").with_columns(
        pl.col("wild").fill_null(False),
        complete=is_finished | pl.col("scored_in").is_not_null(),
        n_records=pl.when(SILENT).then("records").otherwise("n_records"),
    )
    if len(wild := marked.filter("wild", ~pl.col("complete"))["unit"].sort()):
        context.warn(f"dated in the future or far from the other records, and so set aside: {listed(wild)}")
    if len(unfinished := marked.filter(~pl.col("complete"), ~pl.col("wild"))["bucket"].unique().sort()):
        context.warn(f"not complete, and so not scored: {listed(bucket_labels(unfinished, source.every))}")
    due = {entity: max(reached, covered.through) for entity, reached in covered.reached.items()}
    filled = marked.filter("has_values")["unit"]
    units = with_silences(context, marked.select(units.columns), filled, covered.buckets, due)
    return pl.concat([early, units])


def with_silences(
    context: Context, units: pl.DataFrame, filled: pl.Series, buckets: pl.Series, due: Mapping[str, datetime]
) -> pl.DataFrame:
    """Adds a unit without records for each silent one of `buckets`, up to the one `due` from each entity.

    `filled` are the units that have values.
    """
    present = units.filter("complete", pl.col("unit").is_in(filled.implode()))
    unfinished, keys = units.filter(~pl.col("complete")), units.select("entity", "keys").unique("entity")
    silent = _silent(present, buckets, due).join(unfinished, ["entity", "bucket"], "anti")
    silent = silent.join(keys, "entity")
    label = bucket_labels(silent["bucket"], context.settings.source.every)
    unit, none = silent["entity"] + " / " + label if context.layout.unit else label, pl.lit(0, pl.Int64)
    silent = silent.with_columns(unit=unit, n_records=none, complete=True, is_misdated=False)
    silent = silent.select(name for name in silent.columns if name in units)
    # A unit whose records are all blank is silent too, and keeps what is known of them.
    blank = units.join(silent, "unit", "semi").with_columns(n_records=none)
    rest = units.join(silent, "unit", "anti"), blank, silent.join(blank, "unit", "anti")
    return pl.concat(rest, how="diagonal").sort("unit")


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

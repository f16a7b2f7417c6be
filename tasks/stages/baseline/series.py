"""From the units' column profiles to series of rates: one for each entity, column and key."""

import polars as pl

from _ivflow.schemas.contracts import polars_schema
from _ivflow.schemas.notes import AggregateNotes
from _ivflow.tasks.context import Context
from _ivflow.tasks.stages.aggregate.profiles import counts_of, series_key

SERIES = "number"
_OTHER = "values"  # the key of whichever value that has no series of its own is the most common
_ESTABLISHED = 0.2  # a value has a series of its own if this share of its entity's units have it
_LEAST_SHARE = 0.01  # profiles leave out rarer values, so a lower share cannot be told from this one
_LINE = ["whose", "column", "key"]


def series_of(context: Context, units: pl.DataFrame) -> pl.DataFrame:
    """A row for each unit of each series, which `SERIES` numbers, with its `value` among `n_records`."""
    notes = context.inputs["aggregate"].noted(AggregateNotes)
    units = units.select("unit", "entity", "bucket", "whose", "learnt", "n_records").with_row_index("place")
    profiles = _profiles(context, units, notes)
    counts = counts_of(profiles.select("place", "whose", "bucket", "column", "keys", "counts"))
    if counts.is_empty():
        return counts
    parts = pl.col("key").str.splitn(":", 2).struct
    counts = counts.with_columns(
        measure=parts[0], detail=parts[1], key=series_key(), is_new=pl.lit(None, pl.Boolean)
    )
    missing = counts.filter(key="missing").select("place", "column", missing="count")
    sizes = profiles.drop("keys", "counts").join(missing, ["place", "column"], "left").fill_null(0)
    sizes = _while_there(sizes, context)

    revised = [
        f"{name} {key}" for name, each in notes.changing.items() for key in (*each.rising, *each.falling)
    ]
    is_revised = pl.format("{} {}", "column", "key").is_in(revised)
    counts = _with_other_values(counts, sizes, is_revised)
    series = counts.select(*_LINE, "measure").unique().sort(_LINE).with_row_index(SERIES)
    is_mix = pl.col("measure").is_in(["values", "length"])  # whose shares add up to the whole
    family = pl.struct("whose", "column", kind=pl.when(is_mix).then("measure").otherwise("key"))
    cells = series.with_columns(is_revised=is_revised, family=family.rank("dense"))
    cells = cells.join(sizes, ["whose", "column"])
    found = counts.join(series, _LINE).select(SERIES, "place", "count", "detail", "is_new")
    cells = cells.join(found, [SERIES, "place"], "left")
    size = pl.col("n_records") - pl.col("missing") * (pl.col("key") != "missing")
    count = pl.col("count").fill_null(0)
    return cells.with_columns(
        pl.coalesce("detail", pl.col("detail").min().over(SERIES), pl.lit("")),
        n_records=size,
        value=pl.when(measure="extremes").then(count).otherwise((count / size).clip(0, 1)),
        floor=_LEAST_SHARE * is_mix,
        only_rises=pl.col("key").is_in([_OTHER, "repeats", "extremes"]),
    ).filter(pl.col("n_records") > 0)


def _profiles(context: Context, units: pl.DataFrame, notes: AggregateNotes) -> pl.DataFrame:
    """A variable whose column has none gets one that says only whether all its values are missing."""
    results = context.results
    found = [results.table("profiles") if results.has("profiles") else polars_schema("profiles").to_frame()]
    spans = [name for name in notes.variables if name not in notes.aggregates and name not in notes.watched]
    if spans:
        cells = results.table("intervals", "unit", "variable", "lower").filter(
            pl.col("variable").is_in(spans)
        )
        is_lost, size = pl.col("lower").is_null(), pl.col("n_records").fill_null(1)
        cells = cells.filter(pl.col("variable").is_in(cells.filter(is_lost)["variable"].unique().implode()))
        lost = cells.join(units, "unit").select(
            "unit", column="variable", n_records=size, keys=["missing"], counts=pl.concat_list(size * is_lost)
        )
        found.append(lost)
    wanted = [*notes.watched, *spans]
    return pl.concat(found).filter(pl.col("column").is_in(wanted)).join(units.drop("n_records"), "unit")


def _while_there(sizes: pl.DataFrame, context: Context) -> pl.DataFrame:
    """A column is not missing before its first value, nor after the source has dropped it."""
    bucket, layout = pl.col("bucket"), context.layout
    filled = bucket.filter(pl.col("missing") < pl.col("n_records"))
    spans = sizes.group_by("column").agg(first=filled.min(), last=filled.max())
    is_there = ~pl.col("column").is_in(layout.absent)
    sizes = sizes.join(spans, "column").filter(
        bucket >= pl.col("first"), is_there | (bucket <= pl.col("last"))
    )
    return sizes.drop("first", "last")


def _with_other_values(counts: pl.DataFrame, sizes: pl.DataFrame, is_revised: pl.Expr) -> pl.DataFrame:
    """Joins a value's spellings, and the values that have no series. Of `extremes`, the farthest stays."""
    is_value, count = pl.col("measure") == "values", pl.col("count")
    total = pl.when(is_value.first()).then(count.sum()).otherwise(count.max())
    cells = counts.sort("count", "detail", descending=[True, False]).group_by("place", "column", "key")
    counts = cells.agg(pl.first("whose", "bucket", "measure", "detail", "is_new"), count=total)
    values = counts.filter(is_value).join(sizes.group_by("whose", "column").len(), ["whose", "column"])
    is_established = (pl.len().over(_LINE) >= _ESTABLISHED * pl.col("len")) | is_revised
    values = values.with_columns(
        key=pl.when(is_established).then("key").otherwise(pl.lit(_OTHER)),
        is_new=pl.when(~is_established).then(pl.col("bucket") == pl.min("bucket").over(_LINE)),
    )
    values = values.sort("count", "detail", descending=[True, False]).unique(
        ["place", "column", "key"], keep="first"
    )
    return pl.concat([counts.filter(~is_value), values.drop("len")])

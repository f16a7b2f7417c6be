"""Warnings about variables whose bounds are probably no measurements."""

from collections.abc import Iterator

import polars as pl

from _ivflow.errors import InputError, listed
from _ivflow.tasks.context import Context
from _ivflow.tasks.records.columns import plain
from _ivflow.tasks.sources.values.stand_ins import could_stand_in, spelt, stand_ins

_FEWEST_BUCKETS, _FEWEST_UNITS = 10, 3


def odd_values(
    context: Context, cells: pl.LazyFrame, units: pl.DataFrame, aggregates: list[str]
) -> Iterator[str]:
    """`cells` are the intervals. A value that trimming has removed does no harm, and is not seen here."""
    trusted = set(map(plain, context.settings.source.numbers))
    low, high = (pl.coalesce(f"source_{end}", end).alias(end) for end in ("lower", "upper"))
    bounds = cells.filter(~pl.col("variable").is_in(aggregates)).select("unit", "variable", low, high)
    ends = bounds.group_by("variable").agg(pl.min("lower"), pl.max("upper")).collect(engine="streaming")
    for name, *extremes in ends.sort("variable").rows():
        if plain(name) not in trusted and any(map(could_stand_in, extremes)):
            own = bounds.filter(variable=name).collect()
            if codes := stand_ins(pl.concat([own["lower"], own["upper"].alias("lower")])):
                written = ", ".join(map(spelt, codes))
                cause = f'{written} in "{name}" may stand for no value'
                hint = f"source.missing = [{written}] reads it so, and source.numbers says it is real"
                # One that is rare, or comes later, is scored like any value: it may be the fault to tell of.
                units_with = own.filter(pl.col("lower").is_in(codes) | pl.col("upper").is_in(codes)).height
                if not context.base and units_with >= _FEWEST_UNITS:
                    raise InputError(cause, hint)
                yield f"{cause}; {hint}"
    rising = _always_rising(bounds, units) if context.layout.time and not context.settings.variables else []
    if names := [name for name in rising if plain(name) not in trusted]:
        yield (
            f"always rising, like a counter or a second time: {listed(names)};"
            " source.counters measures a counter's increase, and [variables] chooses others"
        )


def _always_rising(bounds: pl.LazyFrame, units: pl.DataFrame) -> list[str]:
    """Judged by the first entity."""
    own = units.filter(pl.col("entity") == pl.min("entity")).select("unit", "bucket").lazy()
    rises = pl.col("lower") > pl.col("upper").shift()
    found = (
        bounds.join(own, "unit")
        .sort("bucket")
        .group_by("variable")
        .agg(share=rises.mean(), steps=rises.count())
    )
    rising = found.filter(pl.col("share") > 0.97, pl.col("steps") >= _FEWEST_BUCKETS)
    return sorted(rising.collect(engine="streaming")["variable"])

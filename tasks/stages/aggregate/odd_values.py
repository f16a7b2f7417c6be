"""Warnings about variables whose bounds are probably no measurements."""

from collections.abc import Iterator

import polars as pl

from _ivflow.errors import listed
from _ivflow.tasks.context import Context
from _ivflow.tasks.records.columns import plain
from _ivflow.tasks.sources.values.stand_ins import could_stand_in, spelt, stand_ins

_FEWEST_BUCKETS = 10


def odd_values(context: Context, cells: pl.LazyFrame, units: pl.DataFrame) -> Iterator[str]:
    """`cells` are the intervals. A value that trimming has removed does no harm, and is not seen here."""
    trusted = set(map(plain, context.settings.source.numbers))
    low, high = (pl.coalesce(f"source_{end}", end).alias(end) for end in ("lower", "upper"))
    bounds = cells.select("unit", "variable", low, high)
    ends = bounds.group_by("variable").agg(pl.min("lower"), pl.max("upper")).collect(engine="streaming")
    for name, *extremes in ends.sort("variable").rows():
        if plain(name) not in trusted and any(map(could_stand_in, extremes)):
            own = bounds.filter(variable=name).collect()
            if codes := stand_ins(pl.concat([own["lower"], own["upper"].alias("lower")])):
                written = ", ".join(map(spelt, codes))
                yield (
                    f'{written} in "{name}" may stand for no value; source.missing = [{written}] reads it so,'
                    " and listing the column under source.numbers says that it is real"
                )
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

"""Whether the number of records is worth watching."""

import polars as pl

_CLOCK_CHANGES_A_YEAR = 2


def count_varies(sizes: pl.DataFrame, every: str) -> bool:
    """Whether an entity's buckets differ in their number of records, for a reason other than the calendar.

    `sizes` has each unit's `entity`, `start` and `n`. The first and last bucket may be cut short.
    """
    start, n = pl.col("start"), pl.col("n")
    inner = sizes.filter(start.is_between(start.min().over("entity"), start.max().over("entity"), "none"))
    if inner.select((n == n.min().over("entity")).all()).item():
        return False
    hours = (start.dt.offset_by(every) - start).dt.total_minutes() / 60
    inner = inner.with_columns(hours=hours).with_columns(rate=(n / pl.col("hours")).median().over("entity"))
    excess = (n / pl.col("rate") - pl.col("hours")).abs()  # in hours' worth of records
    odd = inner.with_columns(excess=excess).filter(pl.col("excess") > 1e-6)
    if not odd.select(((pl.col("excess") - pl.col("hours").clip(0, 1)).abs() < 1e-6).all()).item():
        return True
    days = odd.group_by(start.dt.year()).agg(days=start.dt.date().n_unique())
    return bool((days["days"] > _CLOCK_CHANGES_A_YEAR).any())

"""The aggregates worth watching: what happened to a unit's records, which none of its intervals shows."""

from collections.abc import Sequence

import numpy as np
import polars as pl

_CLOCK_CHANGES_A_YEAR = 2
_MOST_RATES = 3
_LEAST_DISPERSION = 3  # the variance of the units' missing shares, over what chance would give
# Columns whose missing shares correlate like this are taken to have one cause, and get one rate.
_SAME_GAPS = 0.9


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


def unevenly_missing(records: pl.LazyFrame, names: Sequence[str]) -> list[str]:
    """The columns whose share of missing values differs among the units by far more than chance."""
    gaps = (pl.col(name).cast(pl.Float64).fill_nan(None).null_count() for name in names)
    table = (
        records.group_by("_unit").agg(pl.len().alias("_row"), *gaps).collect(engine="streaming").sort("_unit")
    )
    n = table["_row"].to_numpy()
    found: dict[str, np.ndarray] = {}
    for name in names:
        shares, usual = table[name].to_numpy() / n, table[name].sum() / n.sum()
        if not 0.001 <= usual <= 0.5:
            continue
        dispersion = np.mean(n * (shares - usual) ** 2) / (usual * (1 - usual))
        if dispersion > _LEAST_DISPERSION and all(
            np.corrcoef(shares, other)[0, 1] < _SAME_GAPS for other in found.values()
        ):
            found[name] = shares
    return list(found)[:_MOST_RATES]

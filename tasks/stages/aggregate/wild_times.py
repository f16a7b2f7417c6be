"""Finds the records that a wrong clock has dated far from all others."""

from datetime import timedelta

import polars as pl

from ivcore._baseline.calendar import window_seconds

FEW_RECORDS = 3
_FEW_OF_ALL = 0.01  # as a share of the source's records
_LONG_GAP = 14  # buckets
MOST_SKEW = timedelta(days=1)
"""A clock in the wrong time zone is off by less than this."""


def is_current() -> pl.Expr:
    """Of a table with each entity's `last` record: whether only a clock's skew may put another ahead."""
    return pl.col("last") > pl.col("last").max() - MOST_SKEW


def wild(spans: pl.DataFrame, every: str) -> pl.Series:
    """For each row of `spans`, which has one for each entity and bucket, sorted by both."""
    far = spans["bucket"].is_in(_far_from_the_source(spans, every).implode())
    ahead = _ahead_of_their_entity(spans.with_row_index("row").filter(~far), every)
    return far.scatter(ahead, True)


def left_behind(units: pl.DataFrame, source: pl.DataFrame, every: str) -> pl.DataFrame:
    """Sets `is_misdated` for the units that lie beyond the `source`'s newest, and beyond an unusual gap.

    Their file has been removed, so it had a wrong date. The silences in that gap go, since there were none.
    """
    bucket, newest = pl.col("bucket"), source["bucket"].max()
    if newest is None:
        return units
    has_records = pl.col("records").is_not_null()
    seen = units.filter(has_records, ~pl.col("is_misdated")).select(bucket.unique().sort())
    step = bucket.diff().dt.total_seconds() / window_seconds(every)
    is_jump = step > step.filter(bucket <= newest).quantile(0.95, "higher") + 1.5
    later = pl.len() - pl.int_range(pl.len())
    is_tail = (later < pl.len() / 2) & (later < step)  # more buckets than the gap has are not a slip
    beyond = seen.filter(is_jump & is_tail & (bucket > newest))["bucket"].min()
    if beyond is not None:
        units = units.filter(has_records | (bucket <= seen.filter(bucket < beyond)["bucket"].max()))
    is_misdated = (bucket > newest) & (pl.col("is_misdated") | (bucket >= pl.lit(beyond)))
    return units.with_columns(is_misdated=is_misdated.fill_null(False))


def _far_from_the_source(spans: pl.DataFrame, every: str) -> pl.Series:
    """The buckets at either end that a long gap cuts off, if they hold few records."""
    seen = spans.group_by("bucket").agg(pl.sum("records")).sort("bucket")
    total, records = int(seen["records"].sum()), pl.col("records")
    few = min(max(FEW_RECORDS, _FEW_OF_ALL * total), total / 4)
    long_gap = window_seconds(every) * max(seen.height // 2, _LONG_GAP)
    gap = pl.col("bucket").diff().dt.total_seconds().abs() > long_gap
    is_cut = (gap & (records.cum_sum() - records <= few)).fill_null(False)
    outside = is_cut.shift(-1, fill_value=False).cum_sum(reverse=True) > 0
    return pl.concat([side.filter(outside)["bucket"] for side in (seen, seen.reverse())])


def _ahead_of_their_entity(spans: pl.DataFrame, every: str) -> pl.Series:
    """The rows of an entity's last few records, if an unusual gap comes before them.

    They may also be the end of a silence. So they must fill less than half a bucket, or be later than the
    records of the other entities.
    """
    records, step = pl.col("records"), pl.col("bucket").diff().dt.total_seconds() / window_seconds(every)
    jump = (step > 2 * step.quantile(0.95, "lower") - 0.5) & (records.cum_sum(reverse=True) <= FEW_RECORDS)
    spans = spans.with_columns(
        jumped=(jump.fill_null(False).cum_sum() > 0).over("entity"), usual=records.median().over("entity")
    )
    tails, rest = spans.filter("jumped"), spans.filter(~pl.col("jumped"))
    current = rest.group_by("entity").agg(pl.max("last", "bucket")).filter(is_current())
    is_later = pl.col("bucket") > current["bucket"].sort()[(current.height - 1) // 2]
    are_few = tails.filter(is_later)["entity"].n_unique() * 2 <= current.height
    share = records / pl.col("usual")
    return tails.filter((share < 0.5) | is_later & ((share < 1) | are_few))["row"]

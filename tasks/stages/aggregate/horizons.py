"""Each entity's horizons: its buckets are settled before `settled_before`, and old before `learnt_from`."""

from datetime import datetime, timedelta

import polars as pl

from _ivflow.config.schedule import duration
from _ivflow.config.settings import Settings
from _ivflow.config.source import bucket_size
from _ivflow.schemas.contracts import polars_schema
from _ivflow.tasks.stages.aggregate.wild_times import MOST_SKEW
from ivcore._constants import TREND_DAYS

FEWEST_BUCKETS = 4
"""The lookback covers at least this many."""
_WITNESSES = 3  # this many entities must have moved on, since one or two may have a wrong clock


def is_before(frame: pl.DataFrame, horizons: pl.DataFrame, horizon: str, column: str = "bucket") -> pl.Series:
    """For each row, whether its time is before that horizon of its entity; false if that has none."""
    rows = frame.select("entity", column).join(horizons, "entity", "left", maintain_order="left")
    return (rows[column] < rows[horizon]).fill_null(False)


def advanced(earlier: pl.DataFrame, newest: pl.DataFrame, settings: Settings) -> pl.DataFrame:
    """The horizons once each entity has `reached` its newest complete bucket, and has records up to `last`.

    What is settled stays so. An entity without a bucket in the source's history is old altogether.
    """
    source, history = settings.source, settings.baseline and settings.baseline.history
    if not settings.settles:
        return earlier.with_columns(learnt_from=pl.lit(None, pl.Datetime("us")))
    count, unit = bucket_size(source.every)
    # A clock that is years ahead must not settle the present.
    newest = newest.with_columns(pl.col("reached").clip(upper_bound=source.now() + MOST_SKEW))
    end = pl.col("reached").dt.offset_by(source.every)
    delay = timedelta() if source.delay == "0m" else duration(source.delay)
    settled = pl.min_horizontal(
        end - max(duration(source.lookback or history), delay),
        end.dt.offset_by(f"-{FEWEST_BUCKETS * count}{unit}"),
    ).dt.truncate(source.every)
    learnt = pl.lit(None, pl.Datetime("us"))
    if history:
        present: datetime = newest["reached"].top_k(_WITNESSES).sort()[0]
        is_retired, after = (
            pl.col("last") < present - duration(history),
            pl.col("last").dt.offset_by(source.every),
        )
        learnt = pl.min_horizontal((end - duration(history)).dt.truncate(source.every), settled)
        settled, learnt = (pl.when(is_retired).then(after).otherwise(each) for each in (settled, learnt))
    now = newest.select("entity", settled_before=settled, learnt_from=learnt)
    gone = earlier.join(now, "entity", "anti").with_columns(
        learnt_from=pl.col("settled_before") if history else learnt
    )
    return later_of(pl.concat([now, gone]), earlier)


def later_of(horizons: pl.DataFrame, other: pl.DataFrame) -> pl.DataFrame:
    """`horizons`, with the later `settled_before` of the two."""
    both = horizons.join(other.select("entity", other="settled_before"), "entity", "full", coalesce=True)
    both = both.with_columns(settled_before=pl.max_horizontal("settled_before", "other"))
    return both.select(polars_schema("horizons").names()).sort("entity")


def needed_since(horizons: pl.DataFrame) -> datetime | None:
    """From when a database is asked for rows.

    An entity that has stopped never settles its last buckets. So once it counts as retired it is left out,
    or it would make every query a long one.
    """
    times = horizons["settled_before"].drop_nulls()
    if times.is_empty():
        return None
    usual: datetime = times.top_k(_WITNESSES).sort()[0]
    earliest: datetime = times.filter(times >= usual - timedelta(days=TREND_DAYS)).sort()[0]
    return earliest

"""Which buckets are finished, for each entity by its own records."""

from dataclasses import dataclass
from datetime import datetime, timedelta

import polars as pl

from _ivflow.config.source import Source
from _ivflow.tasks.sources.values.buckets import real_lengths
from _ivflow.tasks.stages.aggregate.wild_times import MOST_SKEW, is_current, wild
from ivcore._baseline.calendar import window_seconds

_LEAST_SHORTFALL = 0.02  # of a bucket
_RARE = 0.05  # the share of buckets that may start as late, or end as early, as a complete one still can
_SPAN = (pl.min("first"), pl.max("last"), pl.sum("records"))


@dataclass(frozen=True)
class Coverage:
    """How far the records go."""

    spans: pl.DataFrame
    """entity, bucket, the `first` and `last` time and the number of its `records`, `wild` and `complete`."""
    reached: dict[str, datetime]
    """The newest bucket that each entity has finished."""
    through: datetime
    """The same for the source: the median among the entities that are current."""
    newest: datetime
    """The newest bucket with records, finished or not, leaving out the entities that are ahead."""
    buckets: pl.Series
    """All that any entity has finished, in order, including those in which no record fell."""

    def buckets_until(self, end: datetime, every: str) -> pl.Series:
        """`buckets`, continued up to `end`."""
        later = pl.datetime_range(self.buckets[-1], end, every, closed="right", time_unit="us", eager=True)
        return pl.concat([self.buckets, later])


def coverage(times: pl.DataFrame, source: Source, now: datetime | None = None) -> Coverage:
    """`times` is ingest's table. Given the time `now`, records from the future are wild too."""
    every, bucket = source.every, pl.col("bucket")
    spans = times.group_by("entity", "bucket").agg(*_SPAN).sort("entity", "bucket")
    spans = spans.with_columns(wild=wild(spans, every))
    if now and not (future := spans["wild"] | (spans["bucket"] > now + MOST_SKEW)).all():
        spans = spans.with_columns(wild=future)
    sound = spans.filter(~pl.col("wild"))
    ends = _ends(sound, every)
    newest = _median(ends.filter(is_current())["bucket"])
    in_step = sound.join(ends.filter(bucket <= newest), "entity", "semi")

    # An entity with few records shows little by itself, so its ends are also judged by the source's.
    pooled = pl.concat([_pooled_ends(each, every) for each in (sound, in_step)])
    late_start = pl.col("late_start") | pl.col("start").is_in(pooled.filter("late_start")["start"].implode())
    early_end = pl.col("early_end") | bucket.is_in(pooled.filter("early_end")["bucket"].implode())
    reached = pl.when(early_end).then(bucket.dt.offset_by(f"-{every}")).otherwise(bucket)
    if delay := source.delay_of():
        waited = pl.max_horizontal("last", pl.lit(in_step["last"].max())) - delay
        reached = pl.min_horizontal(reached, waited.dt.truncate(every).dt.offset_by(f"-{every}"))
    ends = ends.with_columns(reached=reached, late_start=late_start)
    through = _median(ends.filter(is_current())["reached"])

    # The last bucket of an entity that stopped long ago will get no more records.
    is_abandoned = bucket < through - max(2 * MOST_SKEW, 3 * timedelta(seconds=window_seconds(every)))
    is_begun = (bucket > pl.col("start")) | ~pl.col("late_start")
    spans = spans.join(ends.select("entity", "start", "late_start", "reached"), "entity", "left").select(
        *spans.columns, complete=~pl.col("wild") & is_begun & ((bucket <= pl.col("reached")) | is_abandoned)
    )
    buckets = spans.filter("complete")["bucket"].sort()
    if len(buckets):
        last = max(buckets[-1], ends["reached"].sort()[-1])
        buckets = pl.datetime_range(buckets[0], last, every, time_unit="us", eager=True)
        is_seen = buckets.is_in(sound["bucket"].unique().implode())
        buckets = buckets.filter(is_seen | ~_skipped_by_clocks(buckets, sound, source))
    return Coverage(spans, dict(ends.select("entity", "reached").rows()), through, newest, buckets)


def _median(times: pl.Series) -> datetime:
    """Of two, the earlier."""
    median: datetime = times.sort()[(len(times) - 1) // 2]
    return median


def _ends(spans: pl.DataFrame, every: str) -> pl.DataFrame:
    """Each entity's first bucket `start` and last `bucket`, and whether clearly more of them is uncovered
    than is usual."""
    end = pl.col("bucket").dt.offset_by(every)
    spans = spans.with_columns(
        before=(pl.col("first") - pl.col("bucket")).dt.total_seconds(),
        after=(end - pl.col("last")).dt.total_seconds(),
        least=(end - pl.col("bucket")).dt.total_seconds() * _LEAST_SHORTFALL,
    )

    def most(name: str) -> pl.Expr:
        inner = pl.col(name).shift(1).shift(-2)  # without the first and last value
        usual, rare = (inner.quantile(level, "lower") for level in (0.5, 1 - _RARE))
        return rare + pl.max_horizontal(pl.col("least").last(), (rare - usual) / 2)

    has_spans = (pl.col("first") < pl.col("last")).any()
    return spans.group_by("entity").agg(
        pl.col("bucket", "last").last(),
        start=pl.col("bucket").first(),
        late_start=(has_spans & (pl.col("before").first() > most("before"))).fill_null(False),
        early_end=(has_spans & (pl.col("after").last() > most("after"))).fill_null(False),
    )


def _pooled_ends(spans: pl.DataFrame, every: str) -> pl.DataFrame:
    """`_ends` for all entities as one."""
    seen = spans.group_by("bucket").agg(*_SPAN).sort("bucket").with_columns(entity=pl.lit(""))
    ends = _ends(seen, every)
    if (seen["first"] == seen["last"]).all():  # as with dates by the day: only the count can tell
        short = seen["records"] < (seen["records"][1:-1].quantile(_RARE) or 0) / 2
        return ends.with_columns(late_start=short[0], early_end=short[-1])
    return ends


def _skipped_by_clocks(buckets: pl.Series, seen: pl.DataFrame, source: Source) -> pl.Series:
    """The buckets in the hour that does not exist when summer time begins."""
    if source.timezone:
        return real_lengths(buckets, source.every, source.timezone) == 0
    # With no zone to ask: a single empty hour, early on a weekend in spring, in either hemisphere.
    hour, hours = buckets.dt.truncate("1h"), seen["bucket"].dt.truncate("1h").implode()
    alone = ~hour.is_in(hours) & hour.dt.offset_by("1h").is_in(hours) & hour.dt.offset_by("-1h").is_in(hours)
    return alone & (hour.dt.hour() <= 3) & (hour.dt.weekday() >= 5) & hour.dt.month().is_in([3, 4, 9, 10])

"""For a run with a time column: each entity's buckets and incidents."""

from dataclasses import dataclass
from datetime import datetime

import polars as pl

from _ivflow.schemas.notes import AggregateNotes
from _ivflow.tasks.report.packing import minutes
from _ivflow.tasks.report.present import Present
from _ivflow.tasks.store.results import SILENT, ShownResults

FLAGGED = pl.col("state").is_in(["extreme", "mild"])
_RECENT = 3  # buckets, as in the monitor stage
_INCIDENT = (
    *("incident_id", "entity", "kind", "started", "through", "buckets"),
    *("status", "verdict", "distance2", "peak_unit", "top_variable", "text"),
    *("event_id", "new_level", "told_through", "segment"),
)


@dataclass(frozen=True)
class Timeline:
    every: str
    units: pl.DataFrame
    """In order: unit, entity, bucket, end, n_records, is_misdated, distance2, and state, which is a verdict,
    silent or unscored."""
    incidents: pl.DataFrame
    """The columns of `_INCIDENT` and `Present.update`, and `end`; the open ones first, then the latest."""
    entities: pl.Series
    """In the order of their incidents, and then of name."""
    is_monitored: bool
    newest_record: datetime | None


def read_timeline(
    results: ShownResults, scores: pl.DataFrame, every: str, present: Present
) -> Timeline | None:
    """None if no unit has a bucket."""
    unscored = pl.when(SILENT & pl.col("complete")).then(pl.lit("silent")).otherwise(pl.lit("unscored"))
    units = (
        results.table("units", "unit", "entity", "bucket", "n_records", "complete", "is_misdated")
        .drop_nulls("bucket")
        .join(scores.select("unit", "verdict", "distance2"), "unit", "left")
        .select(
            *("unit", "entity", "bucket", "n_records", "is_misdated", "distance2"),
            end=pl.col("bucket").dt.offset_by(every),
            state=pl.coalesce("verdict", unscored),
        )
        .sort("entity", "bucket")
    )
    if units.is_empty():
        return None
    is_monitored = results.has("incidents")
    incidents = results.table("incidents", *_INCIDENT) if is_monitored else _streaks(units)
    incidents = present.update(present.with_marked(incidents, units), units.filter(FLAGGED))
    lasting = pl.col("status") != "closed"
    incidents = incidents.with_columns(end=pl.col("through").dt.offset_by(every)).sort(
        *(lasting, pl.col("status") == "open", pl.when(~lasting).then("through"), "distance2", "entity"),
        descending=[True, True, True, True, False],
    )
    entities = pl.concat([incidents["entity"].drop_nulls(), units["entity"]]).unique(maintain_order=True)
    newest = results.outputs["aggregate"].noted(AggregateNotes).newest_record
    return Timeline(every, units, incidents, entities, is_monitored, newest)


def _streaks(units: pl.DataFrame) -> pl.DataFrame:
    """Without [alerts] no incidents are stored, so flagged buckets that follow each other stand for them."""
    scored = units.filter(pl.col("state") != "unscored", pl.col("is_misdated").ne_missing(True)).with_columns(
        streak=pl.struct("entity", FLAGGED).rle_id(), latest=pl.col("bucket").max().over("entity")
    )
    recent = scored["bucket"].unique().top_k(_RECENT).min()
    lasting = (pl.col("through") == pl.col("latest")) & (pl.col("through") >= recent)
    return (
        scored.filter(FLAGGED)
        .group_by("streak")
        .agg(
            pl.col("entity", "latest", "unit", "state", "distance2").sort_by("distance2", "unit").last(),
            started=pl.col("bucket").min(),
            through=pl.col("bucket").max(),
            buckets=pl.len(),
        )
        .rename({"unit": "peak_unit", "state": "verdict"})
        .with_columns(
            incident_id=pl.lit(None, pl.String),
            event_id=pl.lit(None, pl.String),
            top_variable=pl.lit(None, pl.String),
            text=pl.lit(None, pl.String),
            segment=pl.lit(None, pl.String),
            told_through=pl.lit(None, pl.Datetime("us")),
            new_level=False,
            kind=pl.lit("outlier"),
            status=pl.when(lasting).then(pl.lit("open")).otherwise(pl.lit("closed")),
        )
        .select(_INCIDENT)
    )


def stretches(timeline: Timeline) -> pl.DataFrame:
    """For the map, a row for each entity with lists: the start, end and state of each even stretch.

    `records` is the median number in those of its buckets that have any.
    """
    records = timeline.units.filter(~SILENT).group_by("entity").agg(records=pl.median("n_records").round())
    gaps = (pl.col("bucket") != pl.col("end").shift()).fill_null(True).cum_sum()
    return (
        timeline.units.group_by(pl.struct("entity", "state", gaps).rle_id().alias("id"), maintain_order=True)
        .agg(pl.col("entity", "state").first(), start=minutes("bucket").first(), end=minutes("end").last())
        .group_by("entity")
        .agg("start", "end", "state")
        .join(records, "entity", "left")
        .join(timeline.entities.to_frame(), "entity", maintain_order="right")
    )

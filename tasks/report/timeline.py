"""For a run with a time column: each entity's buckets, and its incidents as they are now.

The store keeps each incident as it was told, and as the last run left it.
"""

from dataclasses import dataclass
from datetime import datetime

import polars as pl

from _ivflow.schemas.contracts import polars_schema
from _ivflow.schemas.notes import AggregateNotes
from _ivflow.tasks.report.account import Account
from _ivflow.tasks.report.cells import read_drivers
from _ivflow.tasks.report.packing import minutes
from _ivflow.tasks.store.journal import Entries, is_muted
from _ivflow.tasks.store.results import SILENT, ShownResults

FLAGGED = pl.col("state").is_in(["extreme", "mild"])
_RECENT = 3  # buckets, as in the monitor stage
_REGULAR = "Since it was marked, its buckets count as regular."
_INCIDENT = (
    *("incident_id", "entity", "kind", "started", "through", "buckets"),
    *("status", "verdict", "distance2", "peak_unit", "top_variable", "text"),
    *("event_id", "new_level", "told_through", "segment", "main_variables"),
)


@dataclass(frozen=True)
class Timeline:
    every: str
    units: pl.DataFrame
    """In order: unit, entity, bucket, end, n_records, is_misdated, distance2, and state, which is a verdict,
    silent or unscored."""
    incidents: pl.DataFrame
    """`_INCIDENT`, the columns of `_with_latest`, mark, note and end; open ones first, then the latest."""
    entities: pl.Series
    """In the order of their incidents, and then of name."""
    is_monitored: bool
    newest_record: datetime | None


def read_timeline(
    account: Account, results: ShownResults, scores: pl.DataFrame, entries: Entries, now: datetime
) -> Timeline | None:
    """None if no unit has a bucket. `now` is on the clock of the buckets."""
    every = account.config["source"]["every"]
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
    incidents = pl.concat([incidents, _made_regular(incidents, units, entries)])
    incidents = _with_latest(account, incidents, units.filter(FLAGGED))
    incidents = _with_marks_and_mutes(incidents, entries, now)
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
    status = pl.when(lasting).then(pl.lit("open")).otherwise(pl.lit("closed"))
    peak = pl.col("entity", "latest", "unit", "state", "distance2").sort_by("distance2", "unit").last()
    span = {"started": pl.min("bucket"), "through": pl.max("bucket"), "buckets": pl.len()}
    streaks = scored.filter(FLAGGED).group_by("streak").agg(peak, **span)
    streaks = streaks.rename({"unit": "peak_unit", "state": "verdict"})
    streaks = streaks.with_columns(new_level=False, kind=pl.lit("outlier"), status=status)
    all_columns = polars_schema("incidents").to_frame()
    return pl.concat([all_columns, streaks], how="diagonal_relaxed").select(_INCIDENT)


def _made_regular(incidents: pl.DataFrame, units: pl.DataFrame, entries: Entries) -> pl.DataFrame:
    """An incident that raised no alert is no longer found once a mark has made it regular."""
    known, rows = set(incidents["incident_id"]), []
    for mark in entries.active_marks():
        if mark.is_regular and mark.incident_id not in known:
            own = units.filter(pl.col("bucket").is_between(mark.started, mark.through), entity=mark.entity)
            about = mark.model_dump(include={"incident_id", "entity", "kind", "started", "through"})
            rows.append(about | {"status": "closed", "text": _REGULAR, "buckets": own.height})
    return pl.DataFrame(rows, incidents.schema).filter(pl.col("buckets") > 0)


def _with_latest(account: Account, incidents: pl.DataFrame, flagged: pl.DataFrame) -> pl.DataFrame:
    """An outlier that goes on gets its latest flagged unit, and its top variable now and at its peak."""
    incidents = incidents.with_row_index("number")
    lasting = incidents.filter(pl.col("status") != "closed", kind="outlier")
    lasting = lasting.select("number", "entity", "started", "through", "peak_unit", "top_variable")
    during = lasting.join(flagged, "entity").filter(pl.col("bucket").is_between("started", "through"))
    latest = during.sort("bucket").unique("number", keep="last")
    units = flagged.join(pl.concat([latest["unit"], latest["peak_unit"]]).to_frame(), "unit", "semi")
    drivers = read_drivers(account, units.rename({"state": "verdict"}))
    main = drivers.group_by("unit").agg(main="variable")
    at_peak = main.select(peak_unit="unit", peak_main="main")
    latest = latest.join(main, "unit", "left").join(at_peak, "peak_unit", "left")
    latest = latest.select(
        "number",
        pl.col("unit", "bucket", "distance2").name.prefix("latest_"),
        latest_verdict="state",
        latest_variable=pl.col("main").list.first(),
        peak_variable=pl.coalesce("top_variable", pl.col("peak_main").list.first()),
    )
    return incidents.join(latest, "number", "left").drop("number")


def _with_marks_and_mutes(incidents: pl.DataFrame, entries: Entries, now: datetime) -> pl.DataFrame:
    """Adds `mark` and `note`, and sets `status` by the mutes that are in force."""
    marks = [(each.incident_id, each.mark, each.note) for each in entries.active_marks()]
    schema = dict.fromkeys(("incident_id", "mark", "note"), pl.String)
    incidents = incidents.join(pl.DataFrame(marks, schema, orient="row"), "incident_id", "left")
    rows, mutes = incidents.select("status", "entity", "main_variables").rows(), entries.active_mutes()
    muted = [status != "closed" and is_muted(mutes, entity, main, now) for status, entity, main in rows]
    unmuted = pl.col("status").replace("muted", "open")
    status = pl.when(pl.Series(muted, dtype=pl.Boolean)).then(pl.lit("muted")).otherwise(unmuted)
    return incidents.with_columns(status=status).drop("main_variables")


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

"""The units that the store has from earlier runs, and how they compare with what the source has now."""

from collections.abc import Mapping
from typing import Any

import polars as pl

from _ivflow import duck
from _ivflow.fingerprints import fingerprint
from _ivflow.schemas.contracts import polars_schema
from _ivflow.schemas.notes import AggregateNotes, BaselineNotes, SourceNotes
from _ivflow.tasks.context import Context
from _ivflow.tasks.records.parts import REASON, Records, scan
from _ivflow.tasks.sources.where import FILTERED
from _ivflow.tasks.store import archive
from _ivflow.tasks.store.results import SILENT, Results
from _ivflow.tasks.store.units import bucket_of, entity_of

KEY = ["entity", "bucket"]
_PLACE = ("paths", "database", "query")
_BUCKETS = ("unit", "time", "every", "timezone", "trim_labels")
_VALUES = ("where", "variable", "value", "bounds", "counters", "missing", "missing_in", "units", "percent")


def source_spans(context: Context, records: Records) -> pl.DataFrame:
    """For each entity and bucket, the `first` and `last` time and the number of its `records`."""
    spans = (
        context.results.table("times").group_by(KEY).agg(pl.min("first"), pl.max("last"), pl.sum("records"))
    )
    if not {"dedupe", "assign"} & context.inputs.keys():
        return spans
    counts = (
        scan(part.path).group_by("_unit").agg(records=pl.len().cast(pl.Int64)).collect()
        for part in records.parts
    )
    source = context.inputs["ingest"].noted(SourceNotes)
    left = keyed(source, pl.concat(counts)).drop_nulls("bucket").group_by(KEY).agg(pl.sum("records"))
    return _with_times(left.join(spans.drop("records"), KEY, "left"), context.settings.source.every)


def keyed(source: SourceNotes, labels: pl.DataFrame) -> pl.DataFrame:
    """With the entity and the bucket of each `_unit`."""
    label = pl.col("_unit")
    return labels.with_columns(entity=entity_of(label, source), bucket=bucket_of(label, source))


def _with_times(spans: pl.DataFrame, every: str) -> pl.DataFrame:
    """Records whose times are not known are taken to cover their bucket."""
    start = pl.when(pl.col("records").is_not_null()).then("bucket")
    end = start.dt.offset_by(every).dt.offset_by("-1us")
    return spans.with_columns(first=pl.coalesce("first", start), last=pl.coalesce("last", end))


def dataset_of(context: Context, notes: AggregateNotes, spans: pl.DataFrame) -> str:
    """That of the latest stored run whose source is today's, or else a new one.

    At the same place, it need only have the same time column or share a variable. At another, it must have
    the same unit and time columns, and share a variable and an entity.
    """
    assert context.base
    base, connection = context.base, context.catalog.connection
    if base.run.notes and not base.rereads:
        return base.run.notes.dataset
    now, entities = context.settings.source.model_dump(mode="json"), spans["entity"].unique().implode()
    archived = sorted(archive.archived_runs(connection) if connection else [], key=lambda each: each.run_id)
    latest = {
        run.notes.dataset: (run.config["source"], run.notes.variables)
        for run in (*archived, base.run)
        if run.notes and run.config["source"]["time"]
    }
    for dataset, (source, variables) in reversed(latest.items()):
        has_time, has_variable = source["time"] == now["time"], bool({*variables} & {*notes.variables})
        if all(source.get(key) == now[key] for key in _PLACE) and (has_time or has_variable):
            return dataset
        if has_time and has_variable and source["unit"] == now["unit"]:
            stored = (of_last_run(context, dataset), of_archive(context, dataset, "entity"))
            if any(each["entity"].is_in(entities).any() for each in stored):
                return dataset
    return fingerprint([now, list(latest)]) if latest else ""


def of_last_run(context: Context, dataset: str) -> pl.DataFrame:
    """Its table `units`, and a null `archived_from`. It is empty if that run had another source."""
    assert context.base
    run, units = context.base.run, polars_schema("units").to_frame()
    run = run if run.notes and run.notes.dataset == dataset else archive.ScoringRun()
    results = Results(context.catalog, run.outputs)
    if run.recipe:
        units = pl.concat([units, results.table("units")], how="diagonal")
    elif run.notes and run.config["source"]["time"]:  # it was made before any bucket could settle
        units = pl.concat([units, results.units().drop_nulls("bucket")], how="diagonal")
        units = units.with_columns(records=pl.when(~SILENT).then(pl.col("n_records").fill_null(1)))
        if results.has("times") and "entity" in (times := results.table("times")):
            units = units.update(times.group_by(KEY).agg(pl.min("first"), pl.max("last")), KEY)
        units = _with_times(units, run.config["source"]["every"])
    return units.with_columns(archived_from=pl.lit(None, pl.Int32))


def of_archive(context: Context, dataset: str, columns: str = "* EXCLUDE (output_id)") -> pl.DataFrame:
    """The same for the archive, where `archived_from` is the run that scored the unit."""
    if not archive.exists(connection := context.catalog.connection):
        return polars_schema("units").to_frame().with_columns(archived_from=pl.lit(None, pl.Int32))
    assert connection
    return duck.frame(
        connection,
        f"SELECT {columns}, output_id AS archived_from FROM _archive.units WHERE {archive.is_of(dataset)}",
    )


def with_kinds(context: Context, stored: pl.DataFrame, notes: AggregateNotes) -> pl.DataFrame:
    """Adds whether each unit `is_comparable`, being bucketed as today, and `is_usable` for today's model."""
    assert context.base
    connection, config = context.catalog.connection, context.settings.model_dump(mode="json")
    runs = {run.run_id: run for run in archive.archived_runs(connection)} if connection else {}
    needs_means = context.settings.baseline or "baseline" in context.pinned
    kinds = []
    for number, run in [*runs.items(), (None, context.base.run)]:
        if not run.notes:
            continue
        is_comparable = _bucketing(run.config) == _bucketing(config)
        has_means = "baseline" in run.outputs and run.outputs["baseline"].noted(BaselineNotes).method > 1
        has_variables = notes.definitions.variables.items() <= run.notes.definitions.variables.items()
        is_alike = has_variables and _measuring(run.config) == _measuring(config)
        kinds.append((number, is_comparable, is_comparable and is_alike and (has_means or not needs_means)))
    schema = {"archived_from": pl.Int32, "is_comparable": pl.Boolean, "is_usable": pl.Boolean}
    return stored.join(pl.DataFrame(kinds, schema, orient="row"), "archived_from", nulls_equal=True)


def is_bucketed_as_before(context: Context) -> bool:
    assert context.base
    before = context.base.run.config
    return bool(before) and _bucketing(before) == _bucketing(context.settings.model_dump(mode="json"))


def _bucketing(config: Mapping[str, Any]) -> list[Any]:
    return [config["source"].get(key) or None for key in _BUCKETS] + [config["dedupe"]["rename"]]


def _measuring(config: Mapping[str, Any]) -> list[Any]:
    """The settings that change an interval. Those that say how a file was saved do not."""
    sections = [config.get(name) or {} for name in ("dedupe", "assign", "aggregate")]
    sections.append({key: config["source"].get(key) for key in _VALUES})
    return [{key: value for key, value in each.items() if value} for each in sections]


def lacking(context: Context, stored: pl.DataFrame, spans: pl.DataFrame) -> pl.DataFrame:
    """Those of the settled units in `stored` whose records the source has lost, wholly or in part.

    Records that today's settings leave out, or put in other units, are not lost.
    """
    if stored.is_empty():
        return stored
    starts = spans.group_by("entity").agg(start=pl.min("bucket"))
    now = spans.rename({name: f"{name}_now" for name in ("first", "last", "records")})
    rows = stored.join(now, KEY, "left").join(starts, "entity", "left")
    reasons = _left_out(context)
    is_absent = pl.col("records_now").is_null() & ~pl.col("unit").is_in(reasons["_unit"].implode())
    # Files are seldom cut where buckets end, so the first bucket that is left may have lost some records.
    is_edge = (pl.col("bucket") == pl.col("start")) & (
        pl.col("bucket") > pl.col("bucket").min().over("entity")
    )
    has_shrunk = (pl.col("first_now") > pl.col("first")) | (pl.col("last_now") < pl.col("last"))
    is_cut = (pl.col("records_now") < pl.col("records")) & (has_shrunk | is_edge)
    if context.layout.counters:  # its first increase needs the reading before
        is_cut |= is_edge
    is_cut &= ~pl.col("unit").is_in(reasons.filter(pl.col(REASON) == FILTERED)["_unit"].implode())
    is_rebucketed = (pl.coalesce("first", "bucket") >= spans["first"].min()) & (
        pl.coalesce("first", "bucket")
        .dt.truncate(context.settings.source.every)
        .is_in(spans["bucket"].unique().implode())
    )
    is_lost = pl.when("is_comparable").then(is_absent | is_cut).otherwise(~is_rebucketed).fill_null(False)
    # A silence is found again wherever the records on both sides of it are left.
    has_values = pl.col("records").is_not_null()
    lost_until = pl.col("bucket").filter(is_lost & has_values).max().over("entity")
    is_among_lost = lost_until.is_not_null() & (pl.col("bucket") < pl.col("start")).fill_null(True)
    return rows.filter(is_lost & (has_values | is_among_lost)).select(stored.columns)


def _left_out(context: Context) -> pl.DataFrame:
    """Each `_unit` that has records in the view `dropped`, with their reasons."""
    outputs = [each for each in context.inputs.values() if each.tables.get("dropped")]
    parts = [
        scan(part).select("_unit", REASON)
        for each in outputs
        for part in context.catalog.parts(each, "dropped")
    ]
    nothing = pl.LazyFrame(schema={"_unit": pl.String, REASON: pl.String})
    return pl.concat([nothing, *parts]).drop_nulls().unique().collect(engine="streaming")


def cells_of_stored(context: Context, units: pl.DataFrame, variables: list[str]) -> pl.DataFrame:
    """The intervals of stored units, for today's variables."""
    assert context.base
    found = [polars_schema("intervals").to_frame()]
    if units["archived_from"].has_nulls():
        found.append(Results(context.catalog, context.base.run.outputs).table("intervals"))
    if runs := units["archived_from"].drop_nulls().unique().to_list():
        assert context.catalog.connection
        query = "SELECT * EXCLUDE (output_id) FROM _archive.intervals WHERE output_id IN ?"
        found.append(duck.frame(context.catalog.connection, query, [runs]))
    is_wanted = pl.col("unit").is_in(units["unit"].implode()) & pl.col("variable").is_in(variables)
    return pl.concat(found, how="diagonal").filter(is_wanted)

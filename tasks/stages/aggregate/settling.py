"""Decides which units a run works out from records, and which settled ones it takes from the store."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import polars as pl

from _ivflow.errors import counted, listed
from _ivflow.schemas.contracts import polars_schema
from _ivflow.schemas.notes import AggregateNotes, SourceNotes
from _ivflow.tasks.context import Context
from _ivflow.tasks.records.parts import Part, Records, scan, write_parquet
from _ivflow.tasks.stages.aggregate import stored_units
from _ivflow.tasks.stages.aggregate.completeness import Coverage, coverage
from _ivflow.tasks.stages.aggregate.horizons import advanced, is_before, later_of
from _ivflow.tasks.stages.aggregate.stored_units import KEY
from _ivflow.tasks.store.results import Results

_SPAN = [*KEY, "first", "last", "records"]


@dataclass(frozen=True)
class Settlement:
    dataset: str
    rereads: bool
    spans: pl.DataFrame
    """What the source has, as `stored_units.source_spans` gives it."""
    fresh: pl.DataFrame
    """Those of them that this run works out."""
    settled: pl.DataFrame
    """The stored units that stay as they are, in this run's output or in the archive."""
    carried: pl.DataFrame
    """Those of them that are in its output, as they are recent enough to learn from."""
    removed: pl.Series
    """The stored units that are not to be archived if the output lacks them."""
    earlier_horizons: pl.DataFrame
    horizons: pl.DataFrame
    covered: Coverage


def settle(context: Context, records: Records, notes: AggregateNotes) -> Settlement:
    """`notes` has today's variables."""
    base, source = context.base, context.settings.source
    assert base
    spans = stored_units.source_spans(context, records)
    dataset = stored_units.dataset_of(context, notes, spans)
    stored = stored_units.of_last_run(context, dataset)
    if base.run.notes and base.run.recipe and base.run.notes.dataset != dataset:
        context.warn("this is another source than the last run's, whose buckets are kept but not shown")
    rereads = base.rereads or not base.run.notes or base.run.notes.variables != notes.variables
    earlier, is_settled = polars_schema("horizons").to_frame(), stored["unit"].is_not_null()
    if stored.height and stored_units.is_bucketed_as_before(context):
        earlier = _with_rotation(_earlier_horizons(context, stored), stored, spans, source.every)
        is_settled = is_before(stored, earlier, "settled_before")
    if rereads:
        archived = stored_units.of_archive(context, dataset)
        stored = pl.concat([stored, archived], how="diagonal")
        candidates = stored.filter(is_settled.extend_constant(True, archived.height))
        if context.run:  # a backtest's night knows nothing of later buckets
            candidates = candidates.filter(pl.col("bucket").dt.offset_by(source.every) <= context.run.now)
        settled = stored_units.lacking(context, stored_units.with_kinds(context, candidates, notes), spans)
        fresh, usable = spans.join(settled.filter("is_comparable"), KEY, "anti"), settled.filter("is_usable")
    else:
        usable = settled = stored.filter(is_settled)
        is_late = is_before(spans, earlier, "settled_before")
        archived = stored_units.of_archive(context, dataset, "entity, bucket, last, records")
        _warn_of_late_records(context, spans.filter(is_late), pl.concat([stored, archived], how="diagonal"))
        fresh = spans.filter(~is_late)

    covered = coverage(
        pl.concat([each.select(_SPAN) for each in (usable.drop_nulls("records"), fresh)]), source
    )
    newest = covered.spans.filter(~pl.col("wild")).group_by("entity").agg(last=pl.max("bucket"))
    reached = pl.col("entity").replace_strict(covered.reached, return_dtype=pl.Datetime("us"))
    horizons = advanced(earlier, newest.with_columns(reached=reached), context.settings)
    carried = usable.filter(~is_before(usable, horizons, "learnt_from"))
    if context.run:  # and it tells only of recent ones
        fresh = fresh.filter(~is_before(fresh, horizons, "learnt_from"))
    _warn_of_unusable(
        context, settled.filter(~pl.col("is_usable")) if rereads else archived, horizons, rereads
    )
    removed = stored.join(settled, "unit", "anti")["unit"]
    return Settlement(dataset, rereads, spans, fresh, settled, carried, removed, earlier, horizons, covered)


def _earlier_horizons(context: Context, stored: pl.DataFrame) -> pl.DataFrame:
    """The last run's or, if it had none, those that it would have had."""
    assert context.base
    results, nothing = (
        Results(context.catalog, context.base.run.outputs),
        polars_schema("horizons").to_frame(),
    )
    if results.has("horizons"):
        return results.table("horizons")
    newest = stored.filter("complete").drop_nulls("records").group_by("entity").agg(reached=pl.max("bucket"))
    return (
        advanced(nothing, newest.with_columns(last="reached"), context.settings) if newest.height else nothing
    )


def _with_rotation(
    horizons: pl.DataFrame, stored: pl.DataFrame, spans: pl.DataFrame, every: str
) -> pl.DataFrame:
    """Also settles an entity's oldest buckets once the source has dropped them, however recent they are.

    Otherwise a source that keeps less than the lookback would never build a history. An entity that
    vanishes before it has any settled bucket was probably a mistake, and is not kept.
    """
    stored = stored.drop_nulls("records")
    had = stored.with_columns(is_settled=is_before(stored, horizons, "settled_before"))
    # An entity whose file is only missing tonight may yet complete its last bucket.
    may_go_on = ~pl.col("complete") & ~pl.col("entity").is_in(spans["entity"].unique().implode())
    had = (
        had.filter(~may_go_on)
        .group_by("entity")
        .agg(pl.any("is_settled"), end=pl.max("bucket").dt.offset_by(every))
    )
    first = spans.filter(pl.col("bucket") == pl.min("bucket").over("entity"))
    first = first.join(stored.select(_SPAN), KEY, "left", suffix="_before")
    is_cut = (pl.col("first") > pl.col("first_before")) | (pl.col("records") < pl.col("records_before"))
    start = pl.when(is_cut).then(pl.col("bucket").dt.offset_by(every)).otherwise("bucket")
    edges = had.join(first.select("entity", start=start), "entity", "left")
    start = pl.coalesce("start", pl.when(~pl.col("is_settled")).then(spans["bucket"].min()))
    edges = edges.select("entity", settled_before=pl.min_horizontal(start, "end"))
    # Where the source still begins with the first stored bucket, nothing was dropped.
    oldest = stored.group_by("entity").agg(oldest=pl.min("bucket"))
    return later_of(
        horizons, edges.join(oldest, "entity").filter(pl.col("settled_before") > pl.col("oldest"))
    )


def _warn_of_late_records(context: Context, spans: pl.DataFrame, stored: pl.DataFrame) -> None:
    rows = spans.join(stored.select(*KEY, "last", "records"), KEY, "left", suffix="_before")
    more = pl.col("records") - pl.col("records_before").fill_null(0)
    goes_on = pl.col("last") > pl.col("last_before")
    late = rows.with_columns(late=pl.when(more > 0).then(more).when(goes_on).then("records")).drop_nulls(
        "late"
    )
    if late.height:
        names = (f"{entity} at {bucket}" for entity, bucket in late.sort(KEY).head(3).select(KEY).rows())
        context.warn(
            f"{counted(int(late['late'].sum()), 'record')} came for {counted(late.height, 'settled unit')},"
            f" such as {listed(names)}, and changed no interval; `ivflow run --force` takes them in,"
            " and a longer source.lookback waits for such records"
        )


def _warn_of_unusable(context: Context, units: pl.DataFrame, horizons: pl.DataFrame, is_new: bool) -> None:
    """After the first time, for as long as they would have been learnt from."""
    units = units.drop_nulls("records")
    if not is_new:
        units = units.join(horizons, "entity", "semi")
        units = units.filter(~is_before(units, horizons, "learnt_from"))
    if units.height:
        context.warn(
            f"the settings have changed, and the source no longer has the records of"
            f" {counted(units.height, 'settled unit')} up to {units['bucket'].max()!s}:"
            " those keep their old rows, and are not learnt from"
        )


def records_in(context: Context, records: Records, spans: pl.DataFrame) -> Records | None:
    """The records of the units in `spans`. Only the parts that may have any are opened."""
    source = context.inputs["ingest"].noted(SourceNotes)
    parts = context.parts_with(records, spans["bucket"])
    job = partial(_of_part, source, spans.select(KEY), replace(records, parts=()))
    kept = [each for each in context.engine.map("choosing", job, parts) if each[1]]
    return (
        Records.of([path for path, _ in kept], records.scratch, [rows for _, rows in kept]) if kept else None
    )


def _of_part(source: SourceNotes, wanted: pl.DataFrame, records: Records, part: Part) -> tuple[Path, int]:
    """A unit that was renamed to a label without a bucket never settles."""
    label = pl.col("_unit")
    labels = stored_units.keyed(source, scan(part.path).select(label.unique()).collect())
    others = labels.drop_nulls("bucket").join(wanted, KEY, "anti")["_unit"]
    if len(others) in (0, labels.height):
        return part.path, 0 if len(others) else part.rows
    rows = scan(part.path).filter(~label.is_in(others.implode())).collect()
    write_parquet(rows, path := records.temporary())
    return path, rows.height

"""With a time column: brings the stored units up to date, and hands on those that the later stages need."""

import polars as pl

from _ivflow.errors import counted
from _ivflow.fingerprints import fingerprint
from _ivflow.schemas.contracts import polars_schema
from _ivflow.schemas.notes import AggregateNotes
from _ivflow.tasks.context import Context
from _ivflow.tasks.records.parts import Records, write_parquet
from _ivflow.tasks.sources.summaries import summed
from _ivflow.tasks.stages.aggregate.definitions import with_tags
from _ivflow.tasks.stages.aggregate.measuring import Measuring, cells_of
from _ivflow.tasks.stages.aggregate.scopes import find_scopes, history_of
from _ivflow.tasks.stages.aggregate.selecting import Selector
from _ivflow.tasks.stages.aggregate.stored import DETAILS, Stored, differing, is_same_source, with_meanings
from _ivflow.tasks.stages.aggregate.touched import work_out
from _ivflow.tasks.stages.aggregate.units import with_completeness
from _ivflow.tasks.stages.aggregate.wild_times import left_behind
from _ivflow.tasks.store.results import SCORED, SILENT
from _ivflow.tasks.store.units import within

_STORED_PART = 999_999_999


def update(measuring: Measuring, records: Records) -> tuple[pl.DataFrame, AggregateNotes, int]:
    """Writes the stage's tables. Gives the units in scope, the notes, and how many records were read."""
    context, notes = measuring.context, measuring.notes
    stored = Stored(context, context.base.run.run_id if context.base else None)
    source, before = _source_units(context), _ended(context, stored.units())
    known = before
    if not is_same_source(context, notes, source, before):
        stored, known = Stored(context, None), before.clear()
    elif context.base:
        notes = with_tags(context, notes, measuring.variables, records, context.base.run)
    tags = list(map(notes.tag, notes.variables))
    # So that a unit is worked out again when its variables change, whenever its records are next there.
    recipe = int(fingerprint([context.definition[0], tags, context.layout.record_id])[:15], 16)
    source = source.with_columns(pl.col("digest") ^ recipe)
    measuring = Measuring(context, measuring.variables, notes, measuring.has_intervals)
    fresh = work_out(measuring, Selector(context, records, notes.renamed), stored, source, known)

    others = known.join(fresh.units, "unit", "anti").filter(~pl.col("unit").is_in(fresh.emptied.implode()))
    others = others.join(_relabelled(context, source, others), "unit", "anti")
    changed, hidden = _compare(context, stored, fresh.units, known, tags)
    has_other_tags = context.base and set(tags) != set(
        map(context.base.run.notes.tag, context.base.run.notes.variables)
    )
    restored = stored.read(
        "intervals",
        ["unit", "tag", "is_hidden"],
        others["unit"] if has_other_tags else others["unit"].clear(),
    )
    changed = pl.concat([changed, restored.filter("is_hidden", pl.col("tag").is_in(tags))["unit"]])
    units = pl.concat([fresh.units.drop(DETAILS), others.drop("scored_in")], how="diagonal")
    scores = known.select("unit", "scored_in").filter(~pl.col("unit").is_in(changed.implode()))
    units, scopes = _in_time(context, units.join(scores, "unit", "left"), source)

    renewed = _renewed(units, known, changed)
    is_in_scope = within(units, scopes) & ~units["is_misdated"]
    handed_on = units.filter(is_in_scope | units["unit"].is_in(renewed["unit"].implode()))
    carried = handed_on.join(others, "unit", "semi")["unit"]
    cells = stored.read("intervals", units=carried)
    cells = with_meanings(cells, tags) if has_other_tags else cells
    write_parquet(
        pl.concat([cells, hidden]), context.draft.path("intervals", _STORED_PART)
    )  # validated before
    details = stored.read("units", ["unit", *DETAILS], renewed.join(others, "unit", "semi")["unit"])
    details = pl.concat([details, fresh.units.select(details.columns)])
    context.draft.write(
        "units", handed_on.join(details, "unit", "left").select(*polars_schema("units")).sort("unit")
    )
    context.draft.write("renewed", renewed)
    context.draft.write(
        "removed", before.join(units if stored.run_id else units.clear(), "unit", "anti").select("unit")
    )
    context.draft.write("scopes", scopes)
    _warn_of_other_meanings(context, notes, cells)
    units = units.filter(is_in_scope)
    newest = units.filter(pl.col("bucket") <= context.now)["last"].max() or units["last"].max()
    return (
        units,
        notes.model_copy(
            update={
                "newest_record": newest,
                "has_older": (scopes["start"] < scopes["learnt_from"]).any(),
                "source_ends": source["bucket"].max(),
            }
        ),
        fresh.records,
    )


def _source_units(context: Context) -> pl.DataFrame:
    """A row for each unit. Of a database, a bucket is left out unless all of its rows were fetched."""
    times = context.results.table("times", "unit", "entity", "bucket", "records", "kept", "digest")
    units, start = summed(_ended(context, times)), pl.col("bucket")
    end = start.dt.offset_by(context.settings.source.every)
    spans = context.sources[0].spans
    return units.filter(pl.any_horizontal((start >= a) & (end <= b) for a, b in spans)) if spans else units


def _ended(context: Context, units: pl.DataFrame) -> pl.DataFrame:
    """A night of a backtest knows nothing of later buckets."""
    end = pl.col("bucket").dt.offset_by(context.settings.source.every)
    return units.filter(end <= context.as_of) if context.as_of else units


def _relabelled(context: Context, source: pl.DataFrame, others: pl.DataFrame) -> pl.DataFrame:
    """The stored units that are absent although no file is: a setting gives their records other labels."""
    catalog, ingest = context.catalog, context.base and context.base.run.outputs["ingest"]
    absent = others.join(source, "unit", "anti")
    if (
        not ingest
        or context.as_of
        or context.layout.skipped
        or not catalog.folder.parts(ingest.fingerprint, "times")
    ):
        return absent.clear()
    read = catalog.rows("SELECT sha256 FROM _store.all_sources WHERE output_id = ?", catalog.id_of(ingest))
    has_all = {sha256 for (sha256,) in read} <= {each.sha256 for each in context.sources}
    if not has_all or absent.is_empty():
        return absent.clear()
    then, now = (
        catalog.read(each, "times", ["unit"], absent["unit"]) for each in (ingest, context.inputs["ingest"])
    )
    return then.join(now, "unit", "anti")


def _compare(
    context: Context, stored: Stored, fresh: pl.DataFrame, known: pl.DataFrame, tags: list[str]
) -> tuple[pl.Series, pl.DataFrame]:
    """The `fresh` units that differ from the stored ones, and the cells of other meanings that they keep."""
    again = fresh.join(known, "unit", suffix="_before")
    cells = stored.read("intervals", units=again["unit"])
    if again.is_empty():
        return again["unit"], cells
    own = cells_of(context.draft).filter(pl.col("unit").is_in(again["unit"].implode())).collect()
    other_values, other_variables = differing(own, cells)
    corrected = pl.concat([other_values, again.filter(pl.col("records") != pl.col("records_before"))["unit"]])
    hidden = cells.filter(~pl.col("tag").is_in(tags), ~pl.col("unit").is_in(corrected.implode()))
    return pl.concat([corrected, other_variables]), hidden.with_columns(is_hidden=True)


def _in_time(
    context: Context, units: pl.DataFrame, source: pl.DataFrame
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The units with their flags and silences, and the table `scopes`."""
    every = context.settings.source.every
    units = left_behind(units, source, every)
    history, is_new = history_of(context.settings, units), pl.col("scored_in").is_null()

    def scopes(is_due: pl.Expr) -> pl.DataFrame:
        return find_scopes(
            units.filter(~pl.col("is_misdated"), ~SILENT).with_columns(is_due=is_due), history, every
        )

    is_due = (is_new | context.is_asked) & SCORED
    if context.settings.watches_time:
        # A fresh unit may turn out to be dated wrongly, so the history before the last judged one counts too.
        last_judged = pl.col("bucket") == pl.col("bucket").filter(~is_new).max().over("entity")
        some = within(units, scopes(is_due | last_judged)) & ~units["is_misdated"]
        units = pl.concat(
            [with_completeness(context, units.filter(some)), units.filter(~some)], how="diagonal"
        )
    else:
        units = units.filter(pl.col("records").is_not_null() | ~SILENT).with_columns(complete=True)
    return units, scopes(is_due)


def _renewed(units: pl.DataFrame, known: pl.DataFrame, changed: pl.Series) -> pl.DataFrame:
    """That table. A unit has changed if it is new, or if its values or its state are other than stored."""
    rows = units.join(known, "unit", "left", suffix="_before")

    def differs(*names: str) -> pl.Expr:
        return pl.any_horizontal(pl.col(name).ne_missing(pl.col(f"{name}_before")) for name in names)

    has_changed = differs("complete", "n_records") | pl.col("unit").is_in(changed.implode())
    is_renewed = has_changed | differs("digest", "is_misdated")
    return rows.filter(is_renewed).select("unit", has_changed=has_changed)


def _warn_of_other_meanings(context: Context, notes: AggregateNotes, cells: pl.DataFrame) -> None:
    tags = list(map(notes.tag, notes.variables))
    old = cells.filter(
        ~pl.col("is_hidden"), ~pl.col("tag").is_in(tags), pl.col("variable").is_in(notes.variables)
    )
    for name, count in old.group_by("variable").len().sort("variable").rows():
        context.warn(
            f'the variable "{name}" had another meaning in {counted(count, "unit")} whose records are gone;'
            " those cells are kept, but are not learnt from"
        )

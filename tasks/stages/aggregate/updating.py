"""With a time column: brings the stored units up to date, and hands on those that the later stages need."""

from dataclasses import replace
from datetime import datetime

import polars as pl

from _ivflow.errors import counted
from _ivflow.fingerprints import fingerprint
from _ivflow.schemas.contracts import polars_schema
from _ivflow.schemas.notes import AggregateNotes
from _ivflow.tasks.context import Context
from _ivflow.tasks.records.parts import Records, write_parquet
from _ivflow.tasks.sources.summaries import summed
from _ivflow.tasks.stages.aggregate.changing import (
    come_to_rest,
    guess,
    moves_between,
    revisions,
    with_changing,
)
from _ivflow.tasks.stages.aggregate.definitions import with_tags
from _ivflow.tasks.stages.aggregate.measuring import Measuring, cells_of
from _ivflow.tasks.stages.aggregate.scopes import find_scopes, history_of
from _ivflow.tasks.stages.aggregate.selecting import Selector
from _ivflow.tasks.stages.aggregate.stored import DETAILS, Stored, differing, is_same_source, with_meanings
from _ivflow.tasks.stages.aggregate.touched import work_out
from _ivflow.tasks.stages.aggregate.units import with_completeness
from _ivflow.tasks.stages.aggregate.wild_times import left_behind
from _ivflow.tasks.store.bases import latest_base
from _ivflow.tasks.store.model import last_records
from _ivflow.tasks.store.results import SCORED, SILENT
from _ivflow.tasks.store.units import within

_STORED_PART = 999_999_999


def update(measuring: Measuring, records: Records) -> tuple[pl.DataFrame, AggregateNotes, int]:
    """Writes the stage's tables. Gives the units in scope, the notes, and how many records were read."""
    context, notes = measuring.context, measuring.notes
    stored = Stored(context, context.base.run.run_id if context.base else None)
    source, before = _source_units(context), _ended(context, stored.units())
    known, last = before, latest_base(context.catalog)
    if last and not is_same_source(context, last, notes, source, before):
        stored, known = Stored(context, None), before.clear()
    elif last:
        notes = notes.model_copy(update={"renamed": last.notes.renamed})  # whatever that run's buckets were
        if context.base:
            notes = with_tags(context, notes, measuring.variables, records, context.base.run)
    # So that a unit is worked out again after its variables change, whenever its records are next there.
    recipe = int(
        fingerprint([context.definition[0], notes.all_tags, notes.record_id, notes.watched])[:15], 16
    )
    source = source.with_columns(pl.col("digest") ^ recipe)
    selector = Selector(context, records, notes.renamed)
    fresh = work_out(replace(measuring, notes=notes), selector, stored, source, known)

    others = known.join(fresh.units, "unit", "anti").join(fresh.emptied, "unit", "anti")
    others = others.join(_relabelled(context, others.join(source, "unit", "anti")), "unit", "anti")
    changed, hidden, moves = _compare(measuring, stored, fresh.units, known, notes.all_tags)
    if context.settings.judges_columns and (newest := source["bucket"].max()):
        assert isinstance(newest, datetime)
        guessed = (
            {}
            if context.base and context.base.run.notes.watched
            else guess(context, records, measuring.watched)
        )
        as_many = fresh.units.join(known, ["unit", "records"], "semi")
        revised = revisions(as_many, moves, source["entity"].n_unique(), newest)
        notes = with_changing(context, notes, measuring.variables, guessed, revised, newest)
        changed = pl.concat([changed, come_to_rest(context, notes, known)])
    if context.base and set(notes.all_tags) != set(context.base.run.notes.all_tags):  # an edit may be undone
        cells = stored.read("intervals", ["unit", "tag", "is_hidden"], others["unit"])
        changed = pl.concat([changed, cells.filter("is_hidden", pl.col("tag").is_in(notes.all_tags))["unit"]])
    standing = known.select("unit", "scored_in").filter(~pl.col("unit").is_in(changed.implode()))
    units = pl.concat([fresh.units.drop(DETAILS), others.drop("scored_in")], how="diagonal")
    units, scopes = _in_time(context, units.join(standing, "unit", "left"), source)

    renewed, in_scope = (
        _renewed(units, known, changed),
        units.filter(within(units, scopes), ~pl.col("is_misdated")),
    )
    rest = units.join(renewed, "unit", "semi").join(in_scope, "unit", "anti")
    _write_units(stored, notes, pl.concat([in_scope, rest]), fresh.units, others, renewed, hidden)
    gone = before.join(units, "unit", "anti") if stored.run_id else before
    for name, table in {"renewed": renewed, "removed": gone.select("unit"), "scopes": scopes}.items():
        context.draft.write(name, table)
    facts = {
        "newest_record": in_scope.filter(pl.col("bucket") <= context.now)["last"].max(),
        "has_older": (scopes["start"] < scopes["learnt_from"]).any(),
        "source_ends": source["bucket"].max(),
    }
    return in_scope, notes.model_copy(update=facts), fresh.records


def _write_units(
    stored: Stored,
    notes: AggregateNotes,
    units: pl.DataFrame,
    fresh: pl.DataFrame,
    others: pl.DataFrame,
    renewed: pl.DataFrame,
    hidden: pl.DataFrame,
) -> None:
    """Completes the tables `units` and `intervals` with what is stored of the `others`."""
    context = stored.context
    cells = stored.read("intervals", units=(kept := units.join(others, "unit", "semi")["unit"]))
    if not cells["tag"].is_in(notes.all_tags).all() or cells["is_hidden"].any():
        cells = with_meanings(cells, notes.all_tags)
        _warn_of_other_meanings(context, notes, cells)
    # These rows have passed their contract before.
    write_parquet(pl.concat([cells, hidden]), context.draft.path("intervals", _STORED_PART))
    if (profiles := stored.read("profiles", units=kept)).height:
        write_parquet(profiles, context.draft.path("profiles", _STORED_PART))
    details = stored.read("units", ["unit", *DETAILS], renewed.join(others, "unit", "semi")["unit"])
    units = units.join(pl.concat([details, fresh.select(details.columns)]), "unit", "left")
    context.draft.write("units", units.select(*polars_schema("units")).sort("unit"))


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


def _relabelled(context: Context, absent: pl.DataFrame) -> pl.DataFrame:
    """Those of the `absent` units that lack no file: a setting has removed or relabelled their records."""
    if not context.base or absent.is_empty() or context.as_of or context.layout.skipped:
        return absent.clear()
    catalog, outputs = context.catalog, context.base.run.outputs
    query = "SELECT sha256 FROM _store.all_sources WHERE output_id = ?"
    read = {sha256 for (sha256,) in catalog.rows(query, catalog.id_of(outputs["ingest"]))}
    is_kept = catalog.folder.parts(last_records(outputs).fingerprint, "times")
    if not (is_kept and read <= {each.sha256 for each in context.sources}):
        return absent.clear()
    then = catalog.read(last_records(outputs), "times", ["unit"], absent["unit"])
    return then.join(context.results.table("times", "unit", units=then["unit"]), "unit", "anti")


def _compare(
    measuring: Measuring, stored: Stored, fresh: pl.DataFrame, known: pl.DataFrame, tags: list[str]
) -> tuple[pl.Series, pl.DataFrame, pl.DataFrame]:
    """The `fresh` units that differ from the stored ones, the cells of other meanings that they keep, and
    what has moved in their columns."""
    again, draft = fresh.join(known, "unit", suffix="_before"), measuring.context.draft
    cells, profiles = (stored.read(table, units=again["unit"]) for table in ("intervals", "profiles"))
    own, own_profiles = (
        cells_of(draft, table).filter(pl.col("unit").is_in(again["unit"].implode())).collect()
        for table in ("intervals", "profiles")
    )
    other_values, other_variables = differing(own, cells)
    columns = {each.name: each.source_column for each in measuring.variables}
    numbers = other_values.select(
        "unit", column=pl.col("variable").replace_strict(columns, default=None, return_dtype=pl.String)
    )
    moves = pl.concat([moves_between(profiles, own_profiles), numbers.drop_nulls()], how="diagonal")
    corrected = pl.concat(
        [other_values["unit"], again.filter(pl.col("records") != pl.col("records_before"))["unit"]]
    )
    hidden = cells.filter(~pl.col("tag").is_in(tags), ~pl.col("unit").is_in(corrected.implode()))
    return pl.concat([corrected, other_variables, moves["unit"]]), hidden.with_columns(is_hidden=True), moves


def _in_time(
    context: Context, units: pl.DataFrame, source: pl.DataFrame
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The units with their flags and silences, and the table `scopes`."""
    every = context.settings.source.every
    units = left_behind(units, source, every)
    history, is_new = history_of(context.settings, units), pl.col("scored_in").is_null()
    incidents = context.last_incidents()

    def scopes(is_due: pl.Expr) -> pl.DataFrame:
        return find_scopes(
            units.filter(~pl.col("is_misdated"), ~SILENT).with_columns(is_due=is_due),
            history,
            every,
            incidents,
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
    old = cells.filter(
        ~pl.col("is_hidden"), ~pl.col("tag").is_in(notes.all_tags), pl.col("variable").is_in(notes.variables)
    )
    for name, count in old.group_by("variable").len().sort("variable").rows():
        context.warn(
            f'the variable "{name}" had another meaning in {counted(count, "unit")} whose records are gone;'
            " those cells are kept, but are not learnt from"
        )

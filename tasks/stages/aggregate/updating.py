"""With a time column: brings the stored units up to date, and hands on those that the later stages need.

It works out the units whose records have changed, and leaves alone those that the source has lost.
"""

from dataclasses import replace
from datetime import datetime
from pathlib import Path

import numpy as np
import polars as pl
from numpy.typing import NDArray

from _ivflow.errors import InputError, counted
from _ivflow.fingerprints import fingerprint
from _ivflow.schemas.contracts import polars_schema
from _ivflow.schemas.notes import AggregateNotes
from _ivflow.tasks.context import Context
from _ivflow.tasks.records.increases import REACH
from _ivflow.tasks.records.parts import Records, scan, write_parquet
from _ivflow.tasks.sources.summaries import summed
from _ivflow.tasks.stages.aggregate.bounds import Measuring, cells_of
from _ivflow.tasks.stages.aggregate.changing import come_to_rest, moves_between, revisions, with_changing
from _ivflow.tasks.stages.aggregate.counters import Increased, with_increases
from _ivflow.tasks.stages.aggregate.definitions import with_tags
from _ivflow.tasks.stages.aggregate.profiles import Watched
from _ivflow.tasks.stages.aggregate.remnants import find_remnants, held_records, mend
from _ivflow.tasks.stages.aggregate.scopes import with_scopes
from _ivflow.tasks.stages.aggregate.stored import DETAILS, Selector, Stored, ended, is_among, units_in
from _ivflow.tasks.stages.aggregate.wild_times import left_behind
from _ivflow.tasks.store.bases import StoredRun, latest_base
from _ivflow.tasks.store.draft import Draft
from _ivflow.tasks.store.model import last_records
from _ivflow.tasks.store.units import within
from ivcore._intervals.aggregation import BINS

_STORED_PART = 999_999_999
_PLACE = ("paths", "database", "query")
_SUMMARY = ("first", "last", "records", "digest", *DETAILS)


def update(measuring: Measuring, records: Records) -> tuple[pl.DataFrame, AggregateNotes, int]:
    """Writes the stage's tables. Gives the units in scope, the notes, and how many records were read."""
    context, notes = measuring.context, measuring.notes
    stored = Stored(context, context.base.run.run_id if context.base else None)
    source, before, last = _source_units(context), stored.units, latest_base(context.catalog)
    if last and not _is_same_source(context, last, notes, source, before):
        stored = Stored(context, None)
    elif last:
        notes = notes.model_copy(update={"renamed": last.notes.renamed})  # whatever that run's buckets were
        if context.base:
            notes = with_tags(context, notes, measuring.variables, records, context.base.run)
    measuring, known = replace(measuring, notes=notes), stored.units
    selector = Selector(context, records, notes.renamed)
    fresh, others, rows = _work_out(measuring, selector, stored, source)
    others = others.join(_relabelled(context, others.join(source, "unit", "anti")), "unit", "anti")

    changed, hidden, moves = _compare(measuring, stored, fresh)
    if context.settings.judges_columns and isinstance(newest := source["bucket"].max(), datetime):
        as_many = fresh.join(known, ["unit", "records"], "semi")
        revised = revisions(as_many, moves, source["entity"].n_unique(), newest)
        notes = with_changing(measuring, records, revised, newest)
        changed.append(come_to_rest(context, notes, known))
    if context.base and set(notes.all_tags) != set(context.base.run.notes.all_tags):  # an edit may be undone
        cells = stored.read("intervals", ["unit", "tag", "is_hidden"], others["unit"])
        changed.append(cells.filter("is_hidden", pl.col("tag").is_in(notes.all_tags)))
    standing = known.select("unit", "scored_in").filter(~is_among(*changed))
    units = pl.concat([fresh.drop(DETAILS), others.drop("scored_in")], how="diagonal")
    units = left_behind(units.join(standing, "unit", "left"), source, context.settings.source.every)
    units, scopes = with_scopes(context, units)

    renewed = _renewed(units, known, changed)
    in_scope = units.filter(within(units, scopes), ~pl.col("is_misdated"))
    written = units.filter(is_among(in_scope, renewed))
    _copy_cells(stored, notes, written.join(others, "unit", "semi")["unit"], hidden)
    details = stored.read("units", ["unit", *DETAILS], renewed.join(others, "unit", "semi")["unit"])
    written = written.join(pl.concat([details, fresh.select(details.columns)]), "unit", "left")
    gone = before.join(units, "unit", "anti") if stored.run_id else before
    context.draft.write("units", written.select(*polars_schema("units")).sort("unit"))
    for name, table in {"renewed": renewed, "removed": gone.select("unit"), "scopes": scopes}.items():
        context.draft.write(name, table)
    facts = {
        "newest_record": in_scope.filter(pl.col("bucket") <= context.now)["last"].max(),
        "has_older": (scopes["start"] < scopes["learnt_from"]).any(),
        "source_ends": source["bucket"].max(),
    }
    return in_scope, notes.model_copy(update=facts), rows


def _source_units(context: Context) -> pl.DataFrame:
    """A row for each unit. Of a database, a bucket is left out unless all of its rows were fetched."""
    times = context.results.table("times", "unit", "entity", "bucket", "records", "kept", "digest")
    units, start = summed(ended(context, times)), pl.col("bucket")
    end = start.dt.offset_by(context.settings.source.every)
    spans = context.sources[0].spans
    return units.filter(pl.any_horizontal((start >= a) & (end <= b) for a, b in spans)) if spans else units


def _is_same_source(
    context: Context, last: StoredRun, notes: AggregateNotes, source: pl.DataFrame, stored: pl.DataFrame
) -> bool:
    """Whether to build on the `stored` units. Mixing in an unrelated source would spoil both histories."""
    now, then = context.settings.source.model_dump(mode="json"), last.config["source"]
    has_entity = bool(stored["entity"].is_in(source["entity"].unique().implode()).any())
    has_other_entities = then["unit"] == now["unit"] and stored.height > 0 and not has_entity
    has_other_variables = not {*last.notes.variables} & {*notes.variables}
    has_moved = any(now[key] != then[key] for key in _PLACE)
    if has_moved + has_other_entities + has_other_variables < 2:
        is_renamed = context.base and context.base.run.config["source"]["unit"] != now["unit"]
        if not stored.height or (is_renamed and not has_entity):
            context.warn(
                "source.unit, every or timezone has changed, so the history starts from today's records;"
                " the earlier buckets are kept, and return with the earlier settings"
            )
        return has_entity or not is_renamed
    if context.has_overrides:
        return False
    raise InputError(
        f"this is another source than the one whose history {context.settings.database} holds:"
        f" they have no {'variable' if has_other_variables else 'entity'} in common",
        "name another `database` at the top of the config",
    )


def _work_out(
    measuring: Measuring, selector: Selector, stored: Stored, source: pl.DataFrame
) -> tuple[pl.DataFrame, pl.DataFrame, int]:
    """Writes the intervals of those of the `source`'s units that have changed.

    Gives them as in the table `units`, the stored units that stay as they are, and how many records it read.
    """
    context, known = measuring.context, stored.units.drop_nulls("records")
    touched = _touched(measuring, source, known).select("unit", "digest")
    now = summed(context.results.table("times", units=touched["unit"])).update(touched, "unit")
    usual = known.group_by("entity").agg(usual=pl.median("records"))
    again = known.filter(~pl.col("is_misdated"), is_among(now))
    before = stored.read("units", ("entity", "unit", *_SUMMARY), again["unit"]).join(usual, "entity")
    remnants = find_remnants(now, before, context.settings.source.every)
    whole = now.join(remnants, "unit", "anti")

    # A remnant that was completed earlier is untouched, but still has fewer records than are stored.
    intact = source.join(known, ["unit", "records"], "semi").join(remnants, "unit", "anti")
    lost = known.filter(~is_among(intact, whole))
    held = [] if measuring.has_intervals else held_records(selector, known, lost)
    mended, held = mend(selector, remnants, held, lost)
    for number, path in enumerate(held):
        write_parquet(scan(path).collect(), context.draft.path("held", number))

    if context.layout.counters:  # a stored bucket stays if its first increase needs a reading that is gone
        is_there = is_among(source, units_in(held))
        follows_gone = known.sort("bucket").filter(~is_there.shift(fill_value=True).over("entity"))
        whole = whole.join(follows_gone, ["unit", "records"], "anti")
    wanted = pl.concat(each.select("unit", *_SUMMARY) for each in (whole, mended))
    increased = _records_of(measuring, selector, source, whole, wanted, held) if wanted.height else None
    no_units = polars_schema("units").to_frame().drop(_SUMMARY)
    units, counts = measuring.write(increased) if increased else (no_units, 0)
    if not measuring.has_intervals:
        replaced = known.join(wanted, "unit", "semi")
        measuring.write_latent_counts(_standing_counts(measuring, selector, stored, replaced) + counts)
    units = units.join(wanted, "unit", "left").with_columns(is_misdated=False)
    # A wanted unit is gone if today's settings leave it no record.
    return units, stored.units.filter(~is_among(units, wanted)), increased.records.rows if increased else 0


def _touched(measuring: Measuring, source: pl.DataFrame, known: pl.DataFrame) -> pl.DataFrame:
    """The rows of `source` that differ from the stored ones, or that the run is asked to redo."""
    context, notes = measuring.context, measuring.notes
    # So that a unit is worked out again after its variables change, whenever its records are next there.
    recipe = fingerprint([context.definition[0], notes.all_tags, notes.record_id, notes.watched])
    rows = source.with_columns(pl.col("digest") ^ int(recipe[:15], 16))
    rows = rows.join(known.select("unit", "is_misdated", "digest"), "unit", "left", suffix="_before")
    is_touched = _differs("digest") | pl.col("is_misdated") | context.is_asked
    is_touched &= (pl.col("kept") > 0) | pl.col("is_misdated").is_not_null()
    if context.layout.counters:  # a reading changes the increases beside it
        return rows.sort("bucket").filter(is_touched | (_beside(is_touched) & (pl.col("kept") > 0)))
    return rows.filter(is_touched)


def _differs(*names: str) -> pl.Expr:
    """Of a table that is joined with its stored rows, whose columns end in `_before`."""
    return pl.any_horizontal(pl.col(name).ne_missing(pl.col(f"{name}_before")) for name in names)


def _beside(mask: pl.Expr) -> pl.Expr:
    """Of units in the order of time: whether one of the entity's nearest is in `mask`."""
    window = 2 * (REACH + 1) + 1
    return mask.cast(pl.Int32).rolling_max(window, min_samples=1, center=True).over("entity") > 0


def _records_of(
    measuring: Measuring,
    selector: Selector,
    source: pl.DataFrame,
    whole: pl.DataFrame,
    wanted: pl.DataFrame,
    held: list[Path],
) -> Increased | None:
    """The records of the `wanted` units, with counters' increases. The source has the `whole` ones."""
    context, scratch = measuring.context, selector.records.scratch
    if not context.layout.counters:
        if whole.height == source.height and not (selector.renamed or context.sources[0].spans):
            return Increased(selector.records)
        paths = selector.present(whole) + selector.among(held, wanted)
        return Increased(Records.of(paths, scratch)) if paths else None
    around = source.sort("bucket").filter(_beside(is_among(wanted)), ~is_among(units_in(held)))
    if not (paths := held + selector.present(around)):
        return None
    records = Records.of(paths, scratch)
    increased = with_increases(context, records, measuring.variables, measuring.watched.columns)
    own = Selector(context, increased.records, {}).among(increased.records.paths, wanted)
    return replace(increased, records=Records.of(own, scratch)) if own else None


def _standing_counts(
    measuring: Measuring, selector: Selector, stored: Stored, replaced: pl.DataFrame
) -> NDArray[np.int64]:
    """The last run's latent counts, less those of the `replaced` units' records."""
    context, notes = measuring.context, measuring.notes
    counts = np.zeros((len(notes.variables), BINS), np.int64)
    base = context.base.run if context.base and stored.run_id else None
    if base and "latent_counts" in base.outputs["aggregate"].tables:
        earlier = dict(context.catalog.read(base.outputs["aggregate"], "latent_counts").rows())
        for row, name in zip(counts, notes.variables, strict=True):
            row += earlier[name] if name in earlier and base.notes.tag(name) == notes.tag(name) else 0
    if counts.any() and replaced.height and (paths := selector.earlier(replaced)):
        aside = replace(context.quiet(), draft=Draft(context.catalog.folder.scratch()))
        increased = with_increases(aside, Records.of(paths, selector.records.scratch), measuring.variables)
        counts -= replace(measuring, context=aside, watched=Watched({})).write_bounds(increased.records)[1]
    return counts.clip(0)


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
    measuring: Measuring, stored: Stored, fresh: pl.DataFrame
) -> tuple[list[pl.DataFrame], pl.DataFrame, pl.DataFrame]:
    """Tables of the `fresh` units that differ from the stored ones, the cells of other meanings that they
    keep, and what has moved in their columns."""
    again, draft = fresh.join(stored.units, "unit", suffix="_before"), measuring.context.draft
    tables = ("intervals", "profiles")
    cells, profiles = (stored.read(table, units=again["unit"]) for table in tables)
    own, own_profiles = (cells_of(draft, table).filter(is_among(again)).collect() for table in tables)
    shown = cells.filter(~pl.col("is_hidden"))
    both = own.join(shown, ["unit", "tag"], "full", coalesce=True, suffix="_before")
    is_in_both = pl.col("variable").is_not_null() & pl.col("variable_before").is_not_null()
    # The last digits of a mean depend on the order of the records.
    rounding = 1e-9 * (pl.col("lower").abs() + pl.col("upper").abs())
    has_other_mean = (pl.col("mean") - pl.col("mean_before")).abs() > rounding
    other_values = both.filter(is_in_both, _differs("lower", "upper", "n_records") | has_other_mean)
    columns = {each.name: each.source_column for each in measuring.variables}
    column = pl.col("variable").replace_strict(columns, default=None, return_dtype=pl.String)
    numbers = other_values.select("unit", column=column).drop_nulls()
    moves = pl.concat([moves_between(profiles, own_profiles), numbers], how="diagonal")
    corrected = [other_values, again.filter(pl.col("records") != pl.col("records_before"))]
    hidden = cells.filter(~pl.col("tag").is_in(measuring.notes.all_tags), ~is_among(*corrected))
    return [*corrected, both.filter(~is_in_both), moves], hidden.with_columns(is_hidden=True), moves


def _renewed(units: pl.DataFrame, known: pl.DataFrame, changed: list[pl.DataFrame]) -> pl.DataFrame:
    """A unit has changed if it is new, or if its values or its state are other than stored."""
    both = units.join(known, "unit", "left", suffix="_before")
    has_changed = _differs("complete", "n_records") | is_among(*changed)
    is_renewed = has_changed | _differs("digest", "is_misdated")
    return both.filter(is_renewed).select("unit", has_changed=has_changed)


def _copy_cells(stored: Stored, notes: AggregateNotes, units: pl.Series, hidden: pl.DataFrame) -> None:
    """Adds the `hidden` cells, and the stored cells and profiles of the `units`, to the draft."""
    context, is_today = stored.context, pl.col("tag").is_in(notes.all_tags)
    cells = stored.read("intervals", units=units)
    if not cells["tag"].is_in(notes.all_tags).all() or cells["is_hidden"].any():
        # The cells that have today's meaning are shown, and hide those that they take the place of.
        is_hidden = ~is_today & (pl.col("is_hidden") | is_today.any().over("unit", "variable"))
        cells = cells.with_columns(is_hidden=is_hidden)
        old = cells.filter(~pl.col("is_hidden"), ~is_today, pl.col("variable").is_in(notes.variables))
        for name, count in old.group_by("variable").len().sort("variable").rows():
            context.warn(
                f'the variable "{name}" had another meaning in {counted(count, "unit")} whose records are'
                " gone; those cells are kept, but are not learnt from"
            )
    # These rows have passed their contract before.
    write_parquet(pl.concat([cells, hidden]), context.draft.path("intervals", _STORED_PART))
    if (profiles := stored.read("profiles", units=units)).height:
        write_parquet(profiles, context.draft.path("profiles", _STORED_PART))

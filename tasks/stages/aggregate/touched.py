"""Works out the units whose records have changed, and leaves alone those that the source has lost."""

from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

import numpy as np
import polars as pl
from numpy.typing import NDArray

from _ivflow.errors import counted, listed
from _ivflow.schemas.contracts import polars_schema
from _ivflow.schemas.notes import SourceNotes
from _ivflow.tasks.records.columns import TIME
from _ivflow.tasks.records.increases import REACH
from _ivflow.tasks.records.parts import REASON, Records, scan, write_parquet
from _ivflow.tasks.sources.summaries import summarise, summed
from _ivflow.tasks.stages.aggregate.bounds import write_intervals
from _ivflow.tasks.stages.aggregate.counters import Increased, with_increases
from _ivflow.tasks.stages.aggregate.measuring import Measuring
from _ivflow.tasks.stages.aggregate.profiles import Watched
from _ivflow.tasks.stages.aggregate.remnants import completed, find_remnants, late_records, slots_with_gaps
from _ivflow.tasks.stages.aggregate.selecting import Selector
from _ivflow.tasks.stages.aggregate.stored import Stored
from _ivflow.tasks.store.draft import Draft
from ivcore._intervals.aggregation import BINS

LATE = "came after the rest of its bucket was gone"
_HELD_BUCKETS, _HELD_FOR = 4, timedelta(days=28)
_SUMMARY = ("unit", "first", "last", "records", "digest", "slots", "head", "tail")


@dataclass(frozen=True)
class Fresh:
    units: pl.DataFrame
    """Those that were worked out, as in the table `units`. Their intervals are in the draft."""
    emptied: pl.DataFrame
    """Those of which today's settings leave no record."""
    records: int


def work_out(
    measuring: Measuring, selector: Selector, stored: Stored, source: pl.DataFrame, known: pl.DataFrame
) -> Fresh:
    """`source` has a row for each of today's units, and `known` for each stored one."""
    context, every = measuring.context, measuring.context.settings.source.every
    known = known.drop_nulls("records")
    touched = _touched(measuring, source, known)
    now = summed(context.results.table("times", units=touched["unit"])).update(
        touched.select("unit", "digest"), "unit"
    )
    usual = known.group_by("entity").agg(usual=pl.median("records"))
    before = stored.read(
        "units", ("entity", *_SUMMARY), known.filter(~pl.col("is_misdated")).join(now, "unit", "semi")["unit"]
    )
    remnants = find_remnants(now, before.join(usual, "entity"), every)
    whole = now.join(remnants, "unit", "anti")

    # A remnant that was completed earlier is untouched, but still has fewer records than are stored.
    intact = source.join(known, ["unit", "records"], "semi").join(remnants, "unit", "anti")
    lost = known.join(intact, "unit", "anti").join(whole, "unit", "anti")
    held = [] if measuring.has_intervals else _held(selector, known, lost)
    is_held = pl.col("unit").is_in(selector.counts(held)["unit"].implode())
    _set_aside_late_records(measuring, selector, remnants.filter(~is_held))
    mended = remnants.filter(is_held)
    rows = completed(
        selector.read(selector.present(mended)), selector.read(selector.among(held, mended["unit"])), mended
    )
    if rows.height:
        held = selector.among(held, lost.join(mended, "unit", "anti")["unit"]) + selector.saved(rows)
        notes = context.inputs["ingest"].noted(SourceNotes)
        summaries = summed(summarise(rows, notes, every)).update(slots_with_gaps(rows, mended), "unit")
        mended = summaries.update(mended.select("unit", "digest"), "unit")
    for number, path in enumerate(held):
        write_parquet(scan(path).collect(), context.draft.path("held", number))

    if context.layout.counters:
        whole = _with_known_start(whole, source, known, selector.counts(held))
    wanted = pl.concat([whole.select("bucket", *_SUMMARY), mended.select("bucket", *_SUMMARY)])
    increased = _records_of(measuring, selector, source, whole, wanted, held)
    units, counts = polars_schema("units").to_frame().drop(_SUMMARY[1:]), None
    if increased:
        units, counts = measuring.write(increased)
    if not measuring.has_intervals:
        replaced = known.join(wanted, "unit", "semi")
        measuring.write_latent_counts(_latent_counts(measuring, selector, stored, replaced, counts))
    units = units.join(wanted.drop("bucket"), "unit", "left").with_columns(is_misdated=False)
    emptied = wanted.join(units, "unit", "anti")
    return Fresh(units, emptied, increased.records.rows if increased else 0)


def _touched(measuring: Measuring, source: pl.DataFrame, known: pl.DataFrame) -> pl.DataFrame:
    """The rows of `source` that differ from the stored ones, or that the run is asked to redo."""
    context = measuring.context
    rows = source.join(known.select("unit", "is_misdated", before="digest"), "unit", "left")
    is_touched = pl.col("digest").ne_missing(pl.col("before")) | pl.col("is_misdated") | context.is_asked
    is_touched &= (pl.col("kept") > 0) | pl.col("is_misdated").is_not_null()
    if context.layout.counters:  # a reading changes the increases beside it
        return rows.sort("bucket").filter(is_touched | (_beside(is_touched) & (pl.col("kept") > 0)))
    return rows.filter(is_touched)


def _beside(mask: pl.Expr) -> pl.Expr:
    """Of units in the order of time: whether one of the entity's nearest is in `mask`."""
    window = 2 * (REACH + 1) + 1
    return mask.cast(pl.Int32).rolling_max(window, min_samples=1, center=True).over("entity") > 0


def _held(selector: Selector, known: pl.DataFrame, lost: pl.DataFrame) -> list[Path]:
    """The records of those of each entity's last few buckets that are `lost`, if the last run had all."""
    bucket = pl.col("bucket")
    age, is_recent = bucket.rank("dense", descending=True), bucket >= bucket.max() - _HELD_FOR
    recent = known.filter(~pl.col("is_misdated"))
    recent = recent.filter(is_recent | (age <= _HELD_BUCKETS))
    recent = recent.filter((age.over("entity") <= _HELD_BUCKETS) | ~pl.col("complete")).join(
        lost, "unit", "semi"
    )
    if recent.is_empty():
        return []
    paths = [
        path for path in selector.earlier(recent) if scan(path).select(pl.col(TIME).count()).collect().item()
    ]
    return selector.among(paths, recent.join(selector.counts(paths), ["unit", "n_records"], "semi")["unit"])


def _set_aside_late_records(measuring: Measuring, selector: Selector, remnants: pl.DataFrame) -> None:
    context, every = measuring.context, measuring.context.settings.source.every
    late = [late_records(scan(path).collect(), remnants, every) for path in selector.present(remnants)]
    if late and (rows := pl.concat(late)).height:
        context.draft.write("dropped", rows.with_columns(pl.lit(LATE).alias(REASON)))
        context.warn(
            f"{counted(rows.height, 'record')} came for buckets whose other records are gone, and cannot be"
            f" added: {listed(rows['_unit'].unique().sort())}; see the view dropped"
        )
    if len(doubtful := remnants.filter(pl.col("is_doubtful") & ~pl.col("is_foreign"))["unit"].sort()):
        context.warn(
            f"kept as stored, although the source now has fewer of their records: {listed(doubtful)};"
            " if that is a correction, `ivflow forget` makes room for it"
        )


def _with_known_start(
    whole: pl.DataFrame, source: pl.DataFrame, known: pl.DataFrame, held: pl.DataFrame
) -> pl.DataFrame:
    """Without the stored buckets whose first increase needs a reading that is gone."""
    there = pl.col("unit").is_in(pl.concat([source["unit"], held["unit"]]).implode())
    follows_gone = known.sort("bucket").filter(~there.shift(fill_value=True).over("entity"))
    return whole.join(follows_gone, ["unit", "records"], "anti")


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
    if wanted.is_empty():
        return None
    if not context.layout.counters:
        if whole.height == source.height and not (selector.renamed or context.sources[0].spans):
            return Increased(selector.records)
        paths = selector.present(whole) + selector.among(held, wanted["unit"])
        return Increased(Records.of(paths, scratch)) if paths else None
    around = source.sort("bucket").filter(_beside(pl.col("unit").is_in(wanted["unit"].implode())))
    paths = held + selector.present(around.join(selector.counts(held), "unit", "anti"))
    if not paths:
        return None
    increased = with_increases(
        context, Records.of(paths, scratch), measuring.variables, measuring.watched.columns
    )
    own = Selector(context, increased.records, {}).among(
        [each.path for each in increased.records.parts], wanted["unit"]
    )
    return Increased(Records.of(own, scratch), increased.unknown, increased.heard) if own else None


def _latent_counts(
    measuring: Measuring,
    selector: Selector,
    stored: Stored,
    replaced: pl.DataFrame,
    fresh: NDArray[np.int64] | None,
) -> NDArray[np.int64]:
    """The last run's, with the `fresh` ones in place of those of the `replaced` units' records."""
    context, notes = measuring.context, measuring.notes
    counts = np.zeros((len(notes.variables), BINS), np.int64)
    base = context.base.run if context.base and stored.run_id else None
    if base and "latent_counts" in base.outputs["aggregate"].tables:
        earlier = dict(context.catalog.read(base.outputs["aggregate"], "latent_counts").rows())
        for row, name in zip(counts, notes.variables, strict=True):
            row += earlier[name] if name in earlier and base.notes.tag(name) == notes.tag(name) else 0
        if counts.any() and replaced.height and (paths := selector.earlier(replaced)):
            quiet, unwanted = context.quiet(), Draft(context.catalog.folder.scratch())
            records = with_increases(
                quiet, Records.of(paths, selector.records.scratch), measuring.variables
            ).records
            counts -= write_intervals(
                quiet, unwanted, records, measuring.variables, notes.variables, Watched({})
            ).latent_counts
    counts = counts.clip(0)
    return counts if fresh is None else counts + fresh

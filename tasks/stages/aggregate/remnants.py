"""Tells a correction of a stored bucket from a remnant of it, which must not take its place.

A remnant has lost a leading or trailing stretch of time and nothing else, or is only a few stray records.
"""

from datetime import timedelta
from pathlib import Path

import numpy as np
import polars as pl
from numpy.typing import NDArray

from _ivflow.errors import counted, listed
from _ivflow.schemas.notes import SourceNotes
from _ivflow.tasks.records.columns import TIME
from _ivflow.tasks.records.parts import REASON, scan
from _ivflow.tasks.sources.summaries import SLOTS, slot_of, summarise, summed
from _ivflow.tasks.stages.aggregate.stored import Selector, is_among, units_in

LATE = "came after the rest of its bucket was gone"
_FEW_RECORDS, _FEW_SHARE = 3, 0.25
_HELD_BUCKETS, _HELD_FOR = 4, timedelta(days=28)


def find_remnants(now: pl.DataFrame, stored: pl.DataFrame, every: str) -> pl.DataFrame:
    """Both have the columns of `times`, and `stored` each entity's `usual` number of records.

    Gives the remnants among `now`, with the stored columns as in `first_before`, and with these:
    `is_cut`, whether it is whole between its first and last time; `is_foreign`, whether its records seem
    to be others than the stored ones; and `is_doubtful`, whether it may as well be a correction.
    """
    both = now.join(stored, "unit", suffix="_before")
    first, last, count, before = map(pl.col, ("first", "last", "records", "records_before"))
    both = both.with_columns(
        starts_later=(first > pl.col("first_before")).fill_null(True),
        ends_earlier=(last < pl.col("last_before")).fill_null(True),
    )
    has_shrunk = pl.col("starts_later") | pl.col("ends_earlier")
    same_head, same_tail = (pl.col(end).eq_missing(pl.col(f"{end}_before")) for end in ("head", "tail"))
    has_lost_an_end = (count < before) & ~(same_head & same_tail)
    # Where all records have one time, only their order shows a cut, and only at either end of a file.
    is_one_time = (first == last) & ~has_shrunk
    are_strays = (count <= _FEW_RECORDS) & has_lost_an_end & (has_shrunk | is_one_time)
    is_few = (count < _FEW_SHARE * pl.min_horizontal(before, "usual")) | are_strays
    both = both.with_columns(
        is_cut=(has_shrunk | (first < last)) & pl.lit(_has_lost_only_ends(both, every)),
        is_doubtful=is_one_time & has_lost_an_end & pl.col("at_edge"),
        is_foreign=(is_few | is_one_time) & ~same_head & ~same_tail,
    )
    return both.filter(pl.col("is_cut") | pl.col("is_doubtful") | is_few)


def _has_lost_only_ends(both: pl.DataFrame, every: str) -> pl.Series:
    """Whether records are missing, and none from a slot that lies wholly inside what is left."""
    now, before = (
        both.select(pl.coalesce(name, "slots").list.to_array(SLOTS)).to_series().to_numpy().reshape(-1, SLOTS)
        for name in ("slots", "slots_before")
    )
    first, last, first_before, last_before = map(pl.col, ("first", "last", "first_before", "last_before"))

    def between(start: pl.Expr, end: pl.Expr) -> NDArray[np.bool_]:
        """For each unit, the slots that lie wholly between two times, either of which may be null."""
        ends = both.select(a=slot_of(start, every).fill_null(-1), b=slot_of(end, every).fill_null(SLOTS))
        after, until = ends.get_columns()
        return (np.arange(SLOTS) > after.to_numpy()[:, None]) & (np.arange(SLOTS) < until.to_numpy()[:, None])

    has_fewer = now < before
    # Records that come beside an earlier gap, and not in it or at its two edges, do not make up for it.
    keeps_gap = (before.sum(axis=1) < both["records_before"].to_numpy()) & ((now > before).sum(axis=1) > 2)
    keeps_gap &= ~(now * (before == 0)).any(axis=1)
    has_lost = pl.Series(has_fewer.any(axis=1) | keeps_gap) | (both["records"] < both["records_before"])
    is_inside = between(pl.when("starts_later").then(first), pl.when("ends_earlier").then(last))
    # What has come beyond either end of the stored records says nothing of what they have lost.
    start = pl.when(first < first_before).then(first_before)
    now = now * between(start, pl.when(last > last_before).then(last_before))
    is_inside &= ~_is_in_lost_start(now, before) & ~_is_in_lost_start(now[:, ::-1], before[:, ::-1])[:, ::-1]
    return has_lost & pl.Series((has_fewer & is_inside).sum(axis=1) == 0)


def _is_in_lost_start(now: NDArray[np.int32], before: NDArray[np.int32]) -> NDArray[np.bool_]:
    """The slots up to a surviving one before which only strays are left, such as late records."""
    kept = np.minimum(now, before)
    present, left, had = (each.cumsum(axis=1) - each for each in (now, kept, before))
    is_edge = (kept > 0) & (present <= _FEW_RECORDS) & (left < _FEW_SHARE * had)
    return np.asarray(is_edge[:, ::-1].cumsum(axis=1)[:, ::-1] > 0)


def held_records(selector: Selector, known: pl.DataFrame, lost: pl.DataFrame) -> list[Path]:
    """The records of those of each entity's last few buckets that are `lost`, if the last run had all."""
    bucket = pl.col("bucket")
    age, is_recent = bucket.rank("dense", descending=True), bucket >= bucket.max() - _HELD_FOR
    recent = known.filter(~pl.col("is_misdated")).filter(is_recent | (age <= _HELD_BUCKETS))
    recent = recent.filter((age.over("entity") <= _HELD_BUCKETS) | ~pl.col("complete"), is_among(lost))
    if recent.is_empty():
        return []
    has_times = pl.col(TIME).count() > 0
    paths = [path for path in selector.earlier(recent) if scan(path).select(has_times).collect().item()]
    return selector.among(paths, recent.join(units_in(paths), ["unit", "n_records"], "semi"))


def mend(
    selector: Selector, remnants: pl.DataFrame, held: list[Path], lost: pl.DataFrame
) -> tuple[pl.DataFrame, list[Path]]:
    """Completes the remnants whose records are `held`. Gives their summaries, and the records to hold now."""
    context, is_held = selector.context, is_among(units_in(held))
    _set_aside_late_records(selector, remnants.filter(~is_held))
    remnants = remnants.filter(is_held)
    present, before = selector.read(selector.present(remnants)), selector.read(selector.among(held, remnants))
    if (rows := _completed(present, before, remnants)).is_empty():
        return remnants, held
    source, every = context.inputs["ingest"].noted(SourceNotes), context.settings.source.every
    # A remnant with a gap inside keeps its own slots, or the gap would seem a correction next time.
    spanned = _with_remnants(rows, remnants).filter(pl.col("time").is_between("first", "last"))
    with_gaps = spanned.filter(pl.len().over("unit") > pl.col("records")).unique("unit")
    summaries = summed(summarise(rows, source, every)).update(with_gaps.select("unit", "slots"), "unit")
    held = [*selector.among(held, lost.join(remnants, "unit", "anti")), selector.records.save(rows)]
    return summaries.update(remnants.select("unit", "digest"), "unit"), held


def _with_remnants(records: pl.DataFrame, remnants: pl.DataFrame) -> pl.DataFrame:
    """For each record in turn, its `unit` and `time`, its place in the source, and its remnant's columns."""
    rows = records.select("_file", "_row", unit="_unit", time=TIME)
    return rows.join(remnants, "unit", "left", maintain_order="left")


def _set_aside_late_records(selector: Selector, remnants: pl.DataFrame) -> None:
    """Those of the remnants' records that the stored buckets cannot have had."""
    context, time = selector.context, pl.col("time")
    slot = slot_of(time, context.settings.source.every)
    is_extra = pl.col("slots").list.get(slot) > pl.col("slots_before").list.get(slot)
    is_late = pl.col("is_foreign") | is_extra | ~time.is_between("first_before", "last_before")
    pieces = (scan(path).collect() for path in selector.present(remnants))
    late = [each.filter(_with_remnants(each, remnants).select(is_late).to_series()) for each in pieces]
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


def _completed(records: pl.DataFrame, held: pl.DataFrame, remnants: pl.DataFrame) -> pl.DataFrame:
    """The remnants' `records`, after those of the `held` ones that the source has lost."""
    rows, moment = _with_remnants(held, remnants), ["unit", "time"]
    # A cut may fall inside a number, so a held record counts in place of the last one before the cut.
    cuts = rows.filter("is_cut", "ends_earlier", pl.col("time") == pl.col("last")).select(moment)
    is_last = pl.col("_row") == pl.col("_row").max().over("_unit", "_file")
    is_at_cut = pl.struct(unit="_unit", time=TIME).is_in(cuts.to_struct().implode())
    records = records.filter(~(is_last & is_at_cut))

    counts = records.group_by(unit="_unit", time=TIME).len("present")
    rows = rows.join(counts, moment, "left", maintain_order="left")
    # As many records of one time are the same ones, perhaps corrected, unless they begin a next part.
    is_sequel = (pl.col("first") == pl.col("last_before")) & (pl.col("last") > pl.col("last_before"))
    is_replaced = (pl.col("present").fill_null(0) >= pl.len().over(moment)) & ~is_sequel
    held = held.filter(~rows.select(is_replaced).to_series())
    hashes, present = (each.drop("_file", "_row").hash_rows() for each in (held, records))
    return pl.concat([held.filter(~hashes.is_in(present.implode())), records])

"""Tells a correction of a stored bucket from a remnant of it, which must not take its place.

A remnant has lost a leading or trailing stretch of time and nothing else, or is only a few stray records.
"""

import numpy as np
import polars as pl
from numpy.typing import NDArray

from _ivflow.tasks.records.columns import TIME
from _ivflow.tasks.sources.summaries import SLOTS, slot_of

_FEW_RECORDS, _FEW_SHARE = 3, 0.25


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
    is_few = (count < _FEW_SHARE * pl.min_horizontal(before, "usual")) | (
        (count <= _FEW_RECORDS) & has_lost_an_end & (has_shrunk | is_one_time)
    )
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
        after, until = both.select(
            a=slot_of(start, every).fill_null(-1), b=slot_of(end, every).fill_null(SLOTS)
        )
        return (np.arange(SLOTS) > after.to_numpy()[:, None]) & (np.arange(SLOTS) < until.to_numpy()[:, None])

    has_fewer = now < before
    # Records that come beside an earlier gap, and not in it or at its two edges, do not make up for it.
    keeps_gap = (before.sum(axis=1) < both["records_before"].to_numpy()) & ((now > before).sum(axis=1) > 2)
    keeps_gap &= ~(now * (before == 0)).any(axis=1)
    has_lost = pl.Series(has_fewer.any(axis=1) | keeps_gap) | (both["records"] < both["records_before"])
    is_inside = between(pl.when("starts_later").then(first), pl.when("ends_earlier").then(last))
    # What has come beyond either end of the stored records says nothing of what they have lost.
    now = now * between(
        pl.when(first < first_before).then(first_before), pl.when(last > last_before).then(last_before)
    )
    is_inside &= ~_is_in_lost_start(now, before) & ~_is_in_lost_start(now[:, ::-1], before[:, ::-1])[:, ::-1]
    return has_lost & pl.Series((has_fewer & is_inside).sum(axis=1) == 0)


def _is_in_lost_start(now: NDArray[np.int32], before: NDArray[np.int32]) -> NDArray[np.bool_]:
    """The slots up to a surviving one before which only strays are left, such as late records."""
    kept = np.minimum(now, before)
    present, left, had = (each.cumsum(axis=1) - each for each in (now, kept, before))
    is_edge = (kept > 0) & (present <= _FEW_RECORDS) & (left < _FEW_SHARE * had)
    return np.asarray(is_edge[:, ::-1].cumsum(axis=1)[:, ::-1] > 0)


def slots_with_gaps(rows: pl.DataFrame, remnants: pl.DataFrame) -> pl.DataFrame:
    """The slots of the remnants that lack some of the completed `rows` between their first and last time.

    They are stored in place of the completed ones, or the gap would seem a correction next time.
    """
    times = rows.select(unit="_unit", time=TIME).join(remnants, "unit")
    spanned = times.filter(pl.col("time").is_between("first", "last")).group_by("unit").len()
    return remnants.join(spanned, "unit").filter(pl.col("len") > pl.col("records")).select("unit", "slots")


def late_records(records: pl.DataFrame, remnants: pl.DataFrame, every: str) -> pl.DataFrame:
    """Those of the remnants' records that the stored buckets cannot have had."""
    rows = records.select(unit="_unit", time=TIME).join(remnants, "unit", "left", maintain_order="left")
    time = pl.col("time")
    now, before = (pl.col(name).list.get(slot_of(time, every)) for name in ("slots", "slots_before"))
    is_late = pl.col("is_foreign") | (now > before) | ~time.is_between("first_before", "last_before")
    return records.filter(rows.select(is_late.fill_null(False)).to_series())


def completed(records: pl.DataFrame, held: pl.DataFrame, remnants: pl.DataFrame) -> pl.DataFrame:
    """The remnants' `records`, after those of the `held` ones that the source has lost."""
    records = records.filter(~_may_be_torn(records, held, remnants))
    rows = held.select(unit="_unit", time=TIME).join(remnants, "unit", "left", maintain_order="left")
    counts = records.group_by(unit="_unit", time=TIME).len("present")
    rows = rows.join(counts, ["unit", "time"], "left", maintain_order="left")
    # As many records of one time are the same ones, perhaps corrected, unless they begin a next part.
    is_sequel = (pl.col("first") == pl.col("last_before")) & (pl.col("last") > pl.col("last_before"))
    is_replaced = (pl.col("present").fill_null(0) >= pl.len().over("unit", "time")) & ~is_sequel
    held = held.filter(~rows.select(is_replaced).to_series())
    is_there = (
        held.drop("_file", "_row").hash_rows().is_in(records.drop("_file", "_row").hash_rows().implode())
    )
    return pl.concat([held.filter(~is_there), records])


def _may_be_torn(records: pl.DataFrame, held: pl.DataFrame, remnants: pl.DataFrame) -> pl.Series:
    """A cut may fall inside a number, so a held record counts in place of the last one before the cut."""
    cuts = remnants.filter("is_cut", "ends_earlier").select("unit", time="last")
    there = held.select(unit="_unit", time=TIME).join(cuts, ["unit", "time"], "semi").unique()
    rows = records.select("_file", "_row", unit="_unit", time=TIME).join(
        there.with_columns(is_held=True), ["unit", "time"], "left", maintain_order="left"
    )
    is_last = pl.col("_row") == pl.col("_row").max().over("unit", "_file")
    return rows.select(pl.col("is_held").is_not_null() & is_last).to_series()

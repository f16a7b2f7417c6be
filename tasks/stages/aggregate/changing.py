"""Learns which columns go on changing after a record is written, as an order's status does, and for how long.

Their latest buckets always look odd, so they are judged once they have come to rest.
"""

import re
from collections.abc import Mapping
from datetime import datetime, timedelta

import numpy as np
import polars as pl

from _ivflow.schemas.notes import AggregateNotes, Changing
from _ivflow.tasks.context import Context
from _ivflow.tasks.records.columns import TIME, find_column, plain
from _ivflow.tasks.records.partitions import Partition
from _ivflow.tasks.records.parts import Records, scan
from _ivflow.tasks.sources.values import times
from _ivflow.tasks.stages.aggregate.bounds import Measuring
from _ivflow.tasks.stages.aggregate.profiles import Watched, counts_of, profiles_of, series_key
from ivcore._baseline.calendar import window_seconds
from ivcore._baseline.rates import binomial_scores

_STAMP = re.compile("(?i)updat|modif|chang|edit")
_LONGEST = timedelta(days=45)  # a column that changes for longer is being worked out anew, and never rests
_FORGOTTEN = timedelta(days=28)
_SAMPLE, _FEWEST_RECORDS, _CLEAR_SCORE = 200_000, 20, 5
_FEWEST_UNITS = 3


def with_changing(
    measuring: Measuring, records: Records, revised: Mapping[str, Changing], newest: datetime
) -> AggregateNotes:
    """A column counts as changing once it was `revised` on two nights in a row: once may be a correction."""
    context, notes = measuring.context, measuring.notes
    before = context.base.run.notes if context.base else notes
    known = {
        name: each
        for name, each in before.changing.items()
        if not each.is_given
        and (each.seen or name in revised or not revised)
        and (context.as_of or newest - (each.seen or newest) < each.delay + _FORGOTTEN)
    }
    if not (context.base and before.watched):
        known |= _guess(context, records, measuring.watched)
    for name, now in revised.items():
        if (last := before.revised.get(name)) and last.seen != newest:
            old = known[name] if name in known and known[name].seen else Changing()
            known[name] = Changing(
                delay=max(min(now.delay, last.delay), old.delay),
                rising=sorted({*old.rising, *(set(now.rising) & set(last.rising))}),
                falling=sorted({*old.falling, *(set(now.falling) & set(last.falling))}),
                seen=newest,
            )
    given = context.settings.source.delay
    for written in given if isinstance(given, dict) else ():
        name = find_column(written, [*records.source_columns, *before.changing], "source.delay")
        update = {"delay": context.settings.source.delay_of(written), "is_given": True}
        known[name] = (known.get(name) or before.changing.get(name) or Changing()).model_copy(update=update)
    changing = {name: own.model_copy(update={"at_rest": newest - own.delay}) for name, own in known.items()}
    waiting = {
        each.name: min(ends)
        for each in measuring.variables
        if (ends := [changing[name].at_rest for name in each.columns if name in changing])
    }
    if newest == before.source_ends:  # another run of the same night
        revised = {**before.revised, **revised}
    return notes.model_copy(update={"changing": changing, "waiting": waiting, "revised": revised})


def come_to_rest(context: Context, notes: AggregateNotes, units: pl.DataFrame) -> pl.DataFrame:
    """The `units` that must be scored again, as some column of theirs has stopped waiting, or started to."""
    before, bucket = context.base.run.notes.changing if context.base else {}, pl.col("bucket")

    def waits(changing: Mapping[str, Changing], name: str) -> pl.Expr:
        return bucket > changing[name].at_rest if name in changing else pl.lit(False)

    turned = (waits(before, name) != waits(notes.changing, name) for name in {*before, *notes.changing})
    return units.filter(pl.any_horizontal(False, *turned))


def revisions(
    units: pl.DataFrame, moves: pl.DataFrame, entities: int, newest: datetime
) -> dict[str, Changing]:
    """What has changed since the last run in the `units`, whose records are as many as before.

    `moves` has the `unit`, `column`, `key` and `change` of each count. A move of numbers has no key.
    """
    found, age = {}, (newest - pl.col("bucket")).alias("age")
    for (column,), own in moves.join(units.select("unit", age), "unit").group_by("column"):
        ages = own.unique("unit")["age"].sort()
        delay = ages[round(0.9 * (len(ages) - 1))]
        if len(ages) >= min(_FEWEST_UNITS, entities) and timedelta() < delay <= _LONGEST:
            keys, change = own["key"], own["change"]
            rising, falling = (sorted(set(keys.filter(side))) for side in (change > 0, change < 0))
            found[str(column)] = Changing(delay=delay, rising=rising, falling=falling, seen=newest)
    return found


def moves_between(before: pl.DataFrame, after: pl.DataFrame) -> pl.DataFrame:
    """Of the columns that have a profile on both sides."""
    cell = ["unit", "column"]
    sides = (
        counts_of(one.join(other, cell, "semi")).with_columns(change=sign * pl.col("count"))
        for one, other, sign in ((before, after, -1), (after, before, 1))
    )
    moves = pl.concat(sides).group_by(*cell, "key").agg(pl.sum("change")).filter(pl.col("change") != 0)
    return moves.with_columns(key=series_key())


def _guess(context: Context, records: Records, watched: Watched) -> dict[str, Changing]:
    """Before any revision has been seen, by a column such as `updated_at`.

    The changing columns are those in which the records that were updated differ from the others.
    """
    source, step = context.source, timedelta(seconds=window_seconds(context.source.every))
    for name in filter(_STAMP.search, records.source_columns):
        if plain(name) == plain(context.layout.time or ""):
            continue
        rows = scan(records.paths).gather_every(1 + records.rows // _SAMPLE).collect()
        if (stamps := times.moments_of(rows[name], source)) is None:
            continue
        lags = (stamps - rows[TIME]).fill_null(timedelta())
        is_updated = (lags >= step).to_numpy()
        delay = lags.sort()[int(0.995 * (len(lags) - 1))]
        if min(is_updated.sum(), (~is_updated).sum()) >= _FEWEST_RECORDS and step <= delay <= _LONGEST:
            differing = _differences(Partition.of(records, rows), is_updated, watched)
            keys = differing.filter(pl.col("column") != name).group_by("column").agg(pl.col("key").sort())
            return {column: Changing(delay=delay, rising=own, falling=own) for column, own in keys.rows()}
    return {}


def _differences(partition: Partition, is_updated: np.ndarray, watched: Watched) -> pl.DataFrame:
    """Each `column` and `key` whose share is another among the updated rows, and not by chance."""
    measures = {name: [each for each in own if each != "repeats"] for name, own in watched.measures.items()}
    codes = is_updated.astype(np.uint32)
    profiles = profiles_of(Watched(measures), partition, pl.Series(["before", "after"]), codes, {})
    counts = counts_of(profiles).with_columns(key=series_key())
    shares = counts.group_by("column", "key").agg(
        (pl.col("count") / pl.col("n_records")).filter(pl.col("unit") == side).sum().alias(side)
        for side in ("before", "after")
    )
    before, after, sizes = shares["before"].to_numpy(), shares["after"].to_numpy(), np.bincount(codes)
    scores = binomial_scores(before, after, sizes.min())
    found = shares.select("column", "key").filter(np.abs(scores) > _CLEAR_SCORE / 2)
    clear = shares["column"].filter(np.abs(scores) > _CLEAR_SCORE)
    return found.filter(pl.col("column").is_in(clear.implode()))

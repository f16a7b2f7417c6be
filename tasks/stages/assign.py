"""The assign stage: an item that appears in several units goes to the one it resembles most.

Each unit is described by its own items. A shared item stands for the medians of its records, and the sort
order of the labels breaks a tie. With `tied = "lose"`, a unit cannot compete if ⌊(k + q + 1)/2⌋ of its k own
items agree in one of the q columns. An MCD's random numbers come from `seed` and the unit's label, so
batching does not affect them.
"""

import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
from numpy.typing import NDArray

from _ivflow.config.settings import Assign
from _ivflow.errors import InputError, counted, listed
from _ivflow.tasks.context import Context, Result
from _ivflow.tasks.records.columns import find_columns
from _ivflow.tasks.records.partitions import Partition, by_unit, discard
from _ivflow.tasks.records.parts import POSITION, columns
from _ivflow.tasks.records.repeats import Key, by_key, keep_best
from _ivflow.tasks.stages.dedupe import item_columns, store_records
from _ivflow.tasks.store.draft import Draft
from ivcore import DataWarning
from ivcore import _assignment as assignment


def run(context: Context) -> Result:
    settings, engine = context.settings.assign, context.engine
    assert settings
    records = context.records()
    item, highest = item_columns(context, records)
    names = find_columns(settings.columns, records.source_columns, "assign.columns")
    second_key = find_columns(settings.second_key, records.source_columns, "assign.second_key")
    context.layout.require_numbers(names)
    context.layout.require_intact(second_key, "assign.second_key")
    for name in names:
        if not records.schema[name].is_numeric():
            raise InputError(f'assign.columns: the column "{name}" does not hold numbers')

    key = Key(item, item=item)
    by_item = by_key(records, key, [*item, "_unit", POSITION, *names], engine)
    shared = engine.map("finding shared items", partial(_mark_shared, key), by_item)
    own = records.without(marks for marks, _ in shared)
    contested = pl.concat(units for _, units in shared).unique()
    partitions = by_unit(own, names, engine)
    step = partial(describe, names, settings, context.settings.seed, contested, engine.budget)
    with warnings.catch_warnings():
        # The MCD would warn once for each unit, and call its items "units". One warning below sums them up.
        warnings.simplefilter("ignore", DataWarning)
        models = pl.concat([_no_models(len(names)), *engine.map("describing units", step, partitions)])
    discard(partitions)
    if fallbacks := sorted(models.filter("is_fallback")["unit"]):
        context.warn(
            "assign.model: the median model stands in for the MCD in"
            f" {counted(len(fallbacks), 'unit')} with too few own items, or with a column"
            f" that is constant or copies others: {listed(fallbacks)}"
        )
    contests = engine.map("assigning", partial(_decide, context.draft, key, names, models.rechunk()), by_item)
    discard(by_item)
    if undecided := sum(count for _, count in contests):
        context.warn(
            f"{counted(undecided, 'shared item')} had no unit that could compete,"
            " and went to the first of their units in sort order; they have an infinite distance2"
            " in the view assignments"
        )
    records = records.without(marks for marks, _ in contests)
    if second_key:
        records = keep_best(records, Key(second_key, second_key), highest, "duplicate by second key", engine)
    return store_records(context, records, "assign")


def _shared(partition: Partition, key: Key, names: Sequence[str] = ()) -> pl.DataFrame:
    """The records of shared items. dedupe has left one for each item and unit, so any repeat is shared."""
    frame = key.keyed(key.may_repeat(partition.read([*key.names, *names, "_unit", POSITION])))
    return frame.filter(pl.struct(columns(key.names)).is_duplicated())


def _mark_shared(key: Key, partition: Partition) -> tuple[list[Path], pl.Series]:
    """Marks on the records of shared items, and the units that they are in."""
    shared = _shared(partition, key)
    return partition.records.mark(shared[POSITION], "shared"), shared["_unit"].unique()


def _no_models(q: int) -> pl.DataFrame:
    """A model `is_fallback` if it is the median model, because the unit's MCD could not be fitted."""
    arrays = {"center": pl.Array(pl.Float64, q), "covariance": pl.Array(pl.Float64, (q, q))}
    return pl.DataFrame(schema={"unit": pl.String, "is_fallback": pl.Boolean, **arrays})


def describe(
    names: Sequence[str], settings: Assign, seed: int, contested: pl.Series, budget: int, partition: Partition
) -> pl.DataFrame:
    """Model the units of a partition from their complete records, a column or a piece at a time.

    Only the `contested` units, which list a shared item, are ever measured against, so only they get a model.
    """
    q, partition = len(names), partition.held(["_unit", *names], budget)
    is_complete = pl.all_horizontal(pl.col(name).cast(pl.Float64).is_finite() for name in names)
    complete = pl.concat(piece.select(is_complete) for piece in partition.pieces(names)).to_series()
    complete = complete.fill_null(False)
    units, codes = partition.coded_units()
    codes = codes[complete.to_numpy()]
    count = np.bincount(codes, minlength=len(units)) if len(units) != 1 else np.array([len(codes)])
    competes = (count > q) & units.is_in(contested.implode()).to_numpy()
    if not competes.any():
        return _no_models(q)

    def pieces(names: Sequence[str]) -> Iterator[NDArray[np.float64]]:
        for rows, piece in partition.placed_pieces(names):
            yield piece.filter(complete[rows]).cast(pl.Float64).to_numpy()

    def column(name: str) -> NDArray[np.float64]:
        values, filled = np.empty(len(codes)), 0
        for piece in pieces([name]):  # concatenating them would take twice the memory
            values[filled : (filled := filled + len(piece))] = piece[:, 0]
        return values

    center, tied = assignment.medians(map(column, names), codes, len(units))
    if settings.tied == "lose":  # a value that more than half of the items have is their median
        competes &= tied.max(axis=1) < (count + q + 1) // 2
    covariance = assignment.covariances(pieces(names), codes, center, count)
    is_fallback = np.zeros(len(units), bool)
    if settings.model == "mcd" and competes.any():
        rngs = {code: assignment.generator(seed, units[code]) for code in np.flatnonzero(competes).tolist()}
        for code, items in assignment.samples(pieces(names), codes, rngs):
            if estimate := assignment.mcd(items, rngs[code]):
                center[code], covariance[code] = estimate.center, estimate.covariance
            else:
                is_fallback[code] = True
    models = {"unit": units, "is_fallback": is_fallback, "center": center, "covariance": covariance}
    return pl.DataFrame(models).filter(competes)


def _decide(
    draft: Draft, key: Key, names: Sequence[str], models: pl.DataFrame, partition: Partition
) -> tuple[list[Path], int]:
    """Marks on the records that lose, and the number of items for which no unit could compete."""
    parts = columns(key.names)
    shared = _shared(partition, key, names).with_columns(_item=pl.col(POSITION).min().over(parts))
    floats = (pl.col(name).cast(pl.Float64) for name in names)
    medians = shared.select(pl.when(each.is_finite()).then(each).median().over("_item") for each in floats)
    places = pl.Series(np.arange(models.height))
    codes = shared["_unit"].replace_strict(models["unit"], places, default=-1, return_dtype=pl.Int64)
    arrays = (each.to_numpy() for each in (medians, codes, models["center"], models["covariance"]))
    label = pl.concat_str((part.cast(pl.String).fill_null("") for part in parts), separator=" / ")
    candidates = (
        shared.select(POSITION, "_item", item=label, unit="_unit")
        .with_columns(distance2=pl.Series(assignment.distance2(*arrays)))
        .sort("_item", "distance2", "unit")
        .with_columns(chosen=pl.col("_item").is_first_distinct())
    )
    draft.write("assignments", candidates.drop(POSITION), partition.number)
    losers = candidates.filter(~pl.col("chosen"))[POSITION]
    undecided = candidates.filter("chosen", pl.col("distance2").is_infinite()).height
    return partition.records.mark(losers, "item assigned to another unit"), undecided

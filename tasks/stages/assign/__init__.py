"""The assign stage: an item that appears in several units goes to the one it resembles most."""

import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import polars as pl

from _ivflow.errors import InputError, counted, listed
from _ivflow.tasks.context import Context, Result
from _ivflow.tasks.records.columns import find_columns
from _ivflow.tasks.records.partitions import Partition, by_key, by_unit, discard
from _ivflow.tasks.records.parts import POSITION, columns
from _ivflow.tasks.records.removal import has_key, keep_best, may_repeat
from _ivflow.tasks.stages.assign.unit_models import UnitModels, describe, numbers
from _ivflow.tasks.stages.dedupe import item_columns, store_records
from _ivflow.tasks.store.draft import Draft
from ivcore import DataWarning


def run(context: Context) -> Result:
    settings, engine = context.settings.assign, context.engine
    assert settings
    records = context.records()
    key, highest = item_columns(context, records)
    names = find_columns(settings.columns, records.source_columns, "assign.columns")
    second_key = find_columns(settings.second_key, records.source_columns, "assign.second_key")
    context.layout.require_numbers(names)
    context.layout.require_intact(second_key, "assign.second_key")
    for name in names:
        if not records.schema[name].is_numeric():
            raise InputError(f'assign.columns: the column "{name}" does not hold numbers')

    by_item = by_key(records, key, ["_unit", POSITION, *names], engine, among=has_key(key))
    shared = engine.map("finding shared items", partial(_mark_shared, key), by_item)
    own = records.without(marks for marks, _ in shared)
    contested = pl.concat(units for _, units in shared).unique()
    partitions = by_unit(own, names, engine)
    step = partial(describe, names, settings, context.settings.seed, contested, engine.budget)
    with warnings.catch_warnings():
        # The MCD would warn once for each unit, and call its items "units". One warning below sums them up.
        warnings.simplefilter("ignore", DataWarning)
        models = UnitModels.join(engine.map("describing units", step, partitions), len(names))
    discard(partitions)
    if models.fallbacks:
        context.warn(
            "assign.model: the median model stands in for the MCD in"
            f" {counted(len(models.fallbacks), 'unit')} with too few own items, or with a column"
            f" that is constant or copies others: {listed(models.fallbacks)}"
        )
    contests = engine.map("assigning", partial(_decide, context.draft, key, names, models), by_item)
    discard(by_item)
    if undecided := sum(count for _, count in contests):
        context.warn(
            f"{counted(undecided, 'shared item')} had no unit that could compete,"
            " and went to the first of their units in sort order; they have an infinite distance2"
            " in the view assignments"
        )
    records = records.without(marks for marks, _ in contests)
    if second_key:
        records = keep_best(
            records, second_key, highest, "duplicate by second key", engine, among=has_key(second_key)
        )
    return store_records(context, records, "assign")


def _is_shared(key: Sequence[str]) -> pl.Expr:
    # dedupe has left one record per item and unit, so a key that repeats is in several units.
    return pl.struct(columns(key)).is_duplicated() & has_key(key)


def _mark_shared(key: Sequence[str], partition: Partition) -> tuple[list[Path], pl.Series]:
    """Marks on the records of shared items, and the units that they are in."""
    shared = may_repeat(partition.read([*key, "_unit", POSITION]), key).filter(_is_shared(key))
    return partition.records.mark(shared[POSITION], "shared"), shared["_unit"].unique()


def choose(
    shared: pl.DataFrame, key: Sequence[str], names: Sequence[str], models: UnitModels
) -> pl.DataFrame:
    """Each candidate's distance, and whether it wins, for the records of shared items."""
    shared = shared.with_columns(_item=pl.col(POSITION).min().over(columns(key)))
    medians = shared.select(value.median().over("_item") for value in numbers(names)).to_numpy()
    label = pl.concat_str((part.cast(pl.String).fill_null("") for part in columns(key)), separator=" / ")
    return (
        shared.select(POSITION, "_item", item=label, unit="_unit")
        .with_columns(distance2=pl.Series(models.distance2(shared["_unit"], medians)))
        .sort("_item", "distance2", "unit")
        .with_columns(chosen=pl.col("_item").is_first_distinct())
    )


def _decide(
    draft: Draft, key: Sequence[str], names: Sequence[str], models: UnitModels, partition: Partition
) -> tuple[list[Path], int]:
    """Marks on the records that lose, and the number of items for which no unit could compete."""
    shared = may_repeat(partition.read([*key, *names, "_unit", POSITION]), key).filter(_is_shared(key))
    candidates = choose(shared, key, names, models)
    draft.write("assignments", candidates.drop(POSITION), partition.number)
    marks = partition.records.mark(
        candidates.filter(~pl.col("chosen"))[POSITION], "item assigned to another unit"
    )
    return marks, candidates.filter("chosen", pl.col("distance2").is_infinite()).height

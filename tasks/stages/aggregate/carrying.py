"""Puts aggregate's output together from the units that it works out and the settled ones."""

from collections.abc import Sequence
from dataclasses import replace
from uuid import uuid4

import numpy as np
import polars as pl
from numpy.typing import NDArray

from _ivflow.schemas.notes import AggregateNotes
from _ivflow.tasks.context import Context
from _ivflow.tasks.records.parts import Records, write_parquet
from _ivflow.tasks.stages.aggregate.bounds import write_intervals
from _ivflow.tasks.stages.aggregate.counters import Increased, with_increases
from _ivflow.tasks.stages.aggregate.horizons import is_before, needed_since
from _ivflow.tasks.stages.aggregate.settling import Settlement, records_in
from _ivflow.tasks.stages.aggregate.stored_units import KEY, cells_of_stored
from _ivflow.tasks.stages.aggregate.variables import Variable
from _ivflow.tasks.store.draft import Draft
from _ivflow.tasks.store.results import UNIT_COLUMNS, Results

LAST_PART = 999_999_999


def _last_results(context: Context) -> Results:
    assert context.base
    return Results(context.catalog, context.base.run.outputs)


def fresh_records(
    context: Context, records: Records, variables: Sequence[Variable], settlement: Settlement
) -> Increased | None:
    """The records of the units that are worked out, with counters' increases. None if there are none."""
    is_whole, earlier = settlement.fresh.height == settlement.spans.height, None
    if not settlement.rereads:
        last = _last_results(context)
        earlier = last.table("readings") if last.has("readings") else None
        if not (fresh := records if is_whole else records_in(context, records, settlement.fresh)):
            if earlier is not None:
                context.draft.write("readings", earlier)
            return None
        records = fresh
        if earlier is not None:
            earlier = earlier.filter(
                is_before(earlier, settlement.earlier_horizons, "settled_before", "time")
            )
    increased = with_increases(context, records, variables, earlier=earlier, horizons=settlement.horizons)
    for number, rows in enumerate(increased.last_readings):
        context.draft.write("readings", rows, number)
    if is_whole or not settlement.rereads:
        return increased
    # Chosen only now, since an increase starts from a reading in the bucket before.
    fresh = records_in(context, increased.records, settlement.fresh)
    return replace(increased, records=fresh) if fresh else None


def add_settled(
    context: Context, units: pl.DataFrame, notes: AggregateNotes, settlement: Settlement
) -> tuple[pl.DataFrame, AggregateNotes]:
    """Writes the settled units' intervals. Gives the units that have intervals, and the stage's notes."""
    assert context.base
    carried, last = settlement.carried, context.base.run.outputs.get("aggregate")
    cells = cells_of_stored(context, carried, notes.variables)
    write_parquet(cells, context.draft.path("intervals", LAST_PART))  # these have passed their contract
    is_over = not context.settings.settles and settlement.settled.is_empty()
    update = {
        "recipe": None if is_over else context.base.recipe,
        "with_old_units": uuid4().hex
        if is_before(settlement.fresh, settlement.horizons, "learnt_from").any()
        else None,
        "dataset": settlement.dataset,
        "since": needed_since(settlement.horizons),
        "base": None if settlement.rereads or not last else last.fingerprint,
    }
    if update["base"]:  # the store then shares the rows of all its other units with this output
        others = settlement.settled.join(carried, "unit", "anti")["unit"]
        context.draft.write(
            "renewed", pl.concat([units["unit"], settlement.removed, others]).unique().to_frame()
        )
    with_cells = carried.drop_nulls("records").select(UNIT_COLUMNS)
    return pl.concat([units, with_cells]).sort("unit"), notes.model_copy(update=update)


def latent_counts(
    context: Context,
    increased: Increased | None,
    variables: Sequence[Variable],
    fresh: NDArray[np.int64],
    settlement: Settlement,
) -> dict[str, NDArray[np.int64]]:
    """The columns of that table, given the counts of the `fresh` records.

    The next run needs the settled part. It is counted from the smaller side of the new horizon.
    """
    before = np.zeros_like(fresh)
    if not settlement.rereads:
        # If no stored unit is worked out again, the source has dropped them, and all are settled.
        part = "counts" if settlement.removed.is_empty() else "settled"
        stored = dict(_last_results(context).table("latent_counts", "variable", part).iter_rows())
        before = np.array([stored[each.name] for each in variables])
    settles = is_before(settlement.fresh, settlement.horizons, "settled_before")
    is_smaller = 2 * settles.sum() <= len(settles)
    side, counts = settlement.fresh.filter(settles == is_smaller), np.zeros_like(fresh)
    if increased and side.height and (records := records_in(context, increased.records, side)):
        counts = write_intervals(
            context, Draft(context.catalog.folder.scratch()), records, variables
        ).latent_counts
    return {"counts": before + fresh, "settled": before + (counts if is_smaller else fresh - counts)}


def write_units(context: Context, units: pl.DataFrame, settlement: Settlement) -> None:
    """Settled units stay as they were stored, silent or not, and no silence is added among them."""
    own = units.join(settlement.settled, "unit", "anti").join(settlement.fresh, KEY, "left")
    if not settlement.rereads:
        own = own.filter(~is_before(own, settlement.earlier_horizons, "settled_before"))
    carried = settlement.carried.join(settlement.spans.select(*KEY, left="records"), KEY, "left")
    carried = carried.with_columns(has_records=pl.col("left").fill_null(0) >= pl.col("records"))
    own = own.with_columns(has_records=True)
    context.draft.write("units", pl.concat([own, carried.select(own.columns)]).sort("unit"))
    context.draft.write("removed", settlement.removed.to_frame())
    context.draft.write("horizons", settlement.horizons)

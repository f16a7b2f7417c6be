"""The aggregate stage: an interval for each unit and variable, and a warning if they look implausible."""

import polars as pl

from _ivflow.errors import InputError, listed
from _ivflow.tasks.context import Context, Result
from _ivflow.tasks.records.columns import plain
from _ivflow.tasks.sources.values.stand_ins import could_stand_in, spelt, stand_ins
from _ivflow.tasks.stages.aggregate import given_intervals
from _ivflow.tasks.stages.aggregate.bounds import Measuring, cells_of
from _ivflow.tasks.stages.aggregate.counters import with_increases
from _ivflow.tasks.stages.aggregate.definitions import describe
from _ivflow.tasks.stages.aggregate.profiles import Watched, watched_columns
from _ivflow.tasks.stages.aggregate.updating import update
from _ivflow.tasks.stages.aggregate.variables import working_variables
from _ivflow.tasks.store.results import SILENT

_FEWEST_BUCKETS, _FEWEST_UNITS = 10, 3


def run(context: Context) -> Result:
    records = context.records()
    has_intervals = given_intervals.holds_intervals(context, records)
    if has_intervals:
        variables, unwatched = given_intervals.variables_of(context, records), dict[str, str]()
    else:
        variables, unwatched = working_variables(context, records)
    watched = Watched({}) if has_intervals else watched_columns(context, records, variables)
    notes = describe(context, variables, watched, unwatched)
    measuring = Measuring(context, variables, notes, has_intervals, watched)
    if context.layout.time:
        units, notes, rows = update(measuring, records)
    else:
        (units, counts), rows = measuring.write(with_increases(context, records, variables)), records.rows
        context.draft.write("units", units)
        if not has_intervals:
            measuring.write_latent_counts(counts)
    _warn_of_odd_values(context, units, notes.aggregates)
    return Result(rows, units.filter(~SILENT).height, notes)


def _warn_of_odd_values(context: Context, units: pl.DataFrame, aggregates: list[str]) -> None:
    """Bounds that are probably no measurements. A value that trimming has removed does no harm."""
    trusted = set(map(plain, context.settings.source.numbers))
    low, high = (pl.coalesce(f"source_{end}", end).alias(end) for end in ("lower", "upper"))
    cells = cells_of(context.draft).filter(~pl.col("variable").is_in(aggregates))
    bounds = cells.select("unit", "variable", low, high)
    ends = bounds.group_by("variable").agg(pl.min("lower"), pl.max("upper")).collect(engine="streaming")
    for name, *extremes in ends.sort("variable").rows():
        if plain(name) not in trusted and any(map(could_stand_in, extremes)):
            own = bounds.filter(variable=name).collect()
            if codes := stand_ins(pl.concat([own["lower"], own["upper"].alias("lower")])):
                written = ", ".join(map(spelt, codes))
                cause = f'{written} in "{name}" may stand for no value'
                hint = f"source.missing = [{written}] reads it so, and source.numbers says it is real"
                # One that is rare, or comes later, is scored like any value: it may be the fault to tell of.
                units_with = own.filter(pl.col("lower").is_in(codes) | pl.col("upper").is_in(codes)).height
                if not context.base and units_with >= _FEWEST_UNITS:
                    raise InputError(cause, hint)
                context.warn(f"{cause}; {hint}")
    rising = _always_rising(bounds, units) if context.layout.time and not context.settings.variables else []
    if names := [name for name in rising if plain(name) not in trusted]:
        context.warn(
            f"always rising, like a counter or a second time: {listed(names)};"
            " source.counters measures a counter's increase, and [variables] chooses others"
        )


def _always_rising(bounds: pl.LazyFrame, units: pl.DataFrame) -> list[str]:
    """Judged by the first entity."""
    own = units.filter(pl.col("entity") == pl.min("entity")).select("unit", "bucket").lazy()
    rises = pl.col("lower") > pl.col("upper").shift()
    ordered = bounds.join(own, "unit").sort("bucket")
    found = ordered.group_by("variable").agg(share=rises.mean(), steps=rises.count())
    rising = found.filter(pl.col("share") > 0.97, pl.col("steps") >= _FEWEST_BUCKETS)
    return sorted(rising.collect(engine="streaming")["variable"])

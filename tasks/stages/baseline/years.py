"""Holidays and yearly seasons come too seldom for `baseline.history`, so they are learnt from all years."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import polars as pl

from _ivflow.config.settings import Settings
from _ivflow.schemas.notes import AggregateNotes
from _ivflow.tasks.context import Context
from _ivflow.tasks.stages.aggregate import stored_units
from _ivflow.tasks.store.matrices import cell_matrices
from _ivflow.tasks.store.results import SCORED, UNIT_COLUMNS
from ivcore import Baseline, DataWarning, IntervalData, Residuals
from ivcore._baseline.calendar import DAY, special_days, window_seconds
from ivcore._baseline.fitted import scored_residuals
from ivcore._baseline.residuals import Usual
from ivcore._support.arrays import Floats, Mask


@dataclass(frozen=True)
class Sample:
    """Units in the order of their labels, with each cell's number of records."""

    data: IntervalData
    units: pl.DataFrame
    sizes: Floats


@dataclass(frozen=True)
class Learnt:
    baseline: Baseline
    """The one for later units."""
    residuals: Residuals
    changing: Mask
    settled: Mask
    """For each unit of the sample, as in ivcore's `Steps`."""


def _has_yearly_season(settings: Settings) -> bool:
    """With buckets of a day or less, `auto` looks for one only within the history."""
    season = settings.baseline and settings.baseline.season
    return season == "year" or (season == "auto" and window_seconds(settings.source.every) > DAY)


def needs_all_years(settings: Settings) -> bool:
    own = settings.baseline
    return bool(own and own.history and (own.holidays or _has_yearly_season(settings)))


def with_all_years(context: Context, sample: Sample) -> Sample | None:
    """The sample and the older units that suit today's settings. None if no such unit is needed or stored."""
    if not needs_all_years(context.settings):
        return None
    data, notes = sample.data, context.inputs["aggregate"].noted(AggregateNotes)
    # The units that this run is about to archive are among the last one's, or else new to the store.
    stored = pl.concat(
        [stored_units.of_last_run(context, notes.dataset), stored_units.of_archive(context, notes.dataset)],
        how="diagonal",
    )
    taken = pl.concat([context.results.table(name, "unit") for name in ("units", "removed")])
    old = (
        stored_units.with_kinds(context, stored, notes)
        .filter(SCORED, "is_usable")
        .join(taken, "unit", "anti")
    )
    if context.run:  # a backtest's night knows nothing of later buckets
        old = old.filter(pl.col("bucket") < sample.units["bucket"].min())
    cells = stored_units.cells_of_stored(context, old, notes.variables)
    if whole := context.catalog.folder.output(notes.with_old_units or "none"):
        new = context.catalog.read(whole, "units").filter(SCORED).join(sample.units, "unit", "anti")
        old = pl.concat([old.join(new, "unit", "anti"), new], how="diagonal")
        own = context.catalog.read(whole, "intervals").join(new, "unit", "semi")
        cells = pl.concat([cells.join(new, "unit", "anti"), own], how="diagonal")
    if old.is_empty():
        return None
    cells = cells.cast({"n_records": pl.Float64})
    tables = cell_matrices(cells, old["unit"], data.variables, "lower", "upper", "mean", "n_records")
    units = pl.concat([sample.units, old.select(UNIT_COLUMNS)])
    order = units["unit"].arg_sort().to_numpy()
    means = data.lower if data.mean is None else data.mean
    lower, upper, mean, sizes = (
        np.vstack(pair)[order]
        for pair in zip((data.lower, data.upper, means, sample.sizes), tables, strict=True)
    )
    joined = IntervalData.from_bounds(
        lower,
        upper,
        units=units["unit"][order].to_list(),
        variables=data.variables,
        mean=None if data.mean is None else mean,
    )
    return Sample(joined, units[order], sizes)


def learn(
    context: Context,
    sample: Sample,
    years: Sample | None,
    whose: pl.Series,
    fit: Callable[[Sample], Baseline],
) -> Learnt:
    """`whose` has the label of each unit's baseline, and `years` is what `with_all_years` gave."""
    if years is None:
        baseline = fit(sample)
        return Learnt(baseline, baseline.residuals_, baseline._changing, baseline._settled)
    n, labels = sample.data.n_units, sample.units["unit"]
    usual = Usual.empty(2 + (sample.data.mean is not None), *sample.data.lower.shape)
    excluded, changing, settled = np.zeros((3, n), bool)

    def judge(some: Sample, rows: Mask) -> Baseline:
        """Take what is usual for these rows of the sample from a fit to `some`."""
        with warnings.catch_warnings():  # units without a baseline are named below, once
            warnings.filterwarnings("ignore", ".*not scored", DataWarning)
            baseline = fit(some)
        place, found = some.units["unit"].search_sorted(labels.filter(rows)).to_numpy(), baseline.residuals_
        changing[rows], settled[rows] = baseline._changing[place], baseline._settled[place]
        scored = pl.Series(found.units, dtype=pl.String)
        rows = rows & labels.is_in(scored.implode()).to_numpy()
        place = scored.search_sorted(labels.filter(rows)).to_numpy()
        usual.put((rows, slice(None)), found._usual[place, slice(None)])
        excluded[rows] = found.excluded[place]
        return baseline

    rows = np.ones(n, bool)
    if not _has_yearly_season(context.settings):  # then the other years serve only the days around holidays
        own = judge(sample, rows)
        days = special_days(sample.units["bucket"].dt.epoch("s").to_numpy(), own.step_, own.holidays or {})
        rows = np.any([days.get(name, np.full(n, -1)) >= 0 for name in ("holiday", "near_holiday")], axis=0)
    baseline = judge(years, rows)
    return Learnt(
        baseline, scored_residuals(sample.data, usual, whose.to_list(), excluded)[0], changing, settled
    )

"""Where `baseline.history` is too short: for older units that need a score, holidays and yearly seasons."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import polars as pl

from _ivflow.config.settings import Settings
from _ivflow.schemas.notes import AggregateNotes
from _ivflow.tasks.context import Context
from _ivflow.tasks.store import ledger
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

    def take(self, rows: Mask) -> "Sample":
        return Sample(self.data.take(rows), self.units.filter(rows), self.sizes[rows])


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


def with_all_years(context: Context, sample: Sample) -> Sample | None:
    """The sample and all older units. None if no such unit is needed or stored."""
    settings = context.settings
    if not (
        context.base and settings.baseline and (settings.baseline.holidays or _has_yearly_season(settings))
    ):
        return None
    data, notes = sample.data, context.inputs["aggregate"].noted(AggregateNotes)
    stored = ledger.read(context.catalog, context.base.run.run_id, "units", UNIT_COLUMNS).filter(SCORED)
    old = stored.join(context.results.table("scopes"), "entity").filter(pl.col("bucket") < pl.col("start"))
    cells = ledger.read(context.catalog, context.base.run.run_id, "intervals", units=old["unit"])
    cells = cells.filter(pl.col("tag").is_in(list(map(notes.tag, notes.variables))))
    if (old := old.join(cells, "unit", "semi")).is_empty():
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
    is_recent = np.ones(sample.data.n_units, bool)
    if context.layout.time:
        starts = sample.units.join(context.results.table("scopes"), "entity", "left", maintain_order="left")
        is_recent = (starts["bucket"] >= starts["learnt_from"]).fill_null(True).to_numpy()
    if years is None and is_recent.all():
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

    rows, own = np.ones(n, bool), None
    if not _has_yearly_season(
        context.settings
    ):  # then other years serve only old units, and those around holidays
        own = judge(sample.take(is_recent), is_recent)
        days = special_days(sample.units["bucket"].dt.epoch("s").to_numpy(), own.step_, own.holidays or {})
        rows = np.any(
            [~is_recent, *(days[name] >= 0 for name in ("holiday", "near_holiday") if name in days)], axis=0
        )
    baseline = judge(years or sample, rows)
    baseline = own if own and not own.holidays else baseline
    return Learnt(
        baseline, scored_residuals(sample.data, usual, whose.to_list(), excluded)[0], changing, settled
    )

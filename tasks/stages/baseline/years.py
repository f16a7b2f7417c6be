"""Holidays and yearly seasons come too seldom for `baseline.history`, so they are learnt from all years."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from _ivflow.config.settings import Settings
from _ivflow.tasks.context import Context
from _ivflow.tasks.store import ledger
from _ivflow.tasks.store.matrices import cell_matrices
from _ivflow.tasks.store.results import SCORED, UNIT_COLUMNS
from ivcore import Baseline, DataWarning, IntervalData
from ivcore._baseline.calendar import DAY, special_days, window_seconds
from ivcore._baseline.estimator import scored_residuals
from ivcore._baseline.residuals import Usual
from ivcore._support.arrays import Floats, Mask


@dataclass(frozen=True)
class Sample:
    """Units in the order of their labels, and what `about_cells` gives for them."""

    data: IntervalData
    units: pl.DataFrame
    about: dict[str, Floats]


def about_cells(context: Context, cells: pl.DataFrame, units: pl.Series) -> dict[str, Floats]:
    """The arguments of `Baseline.fit` that come from the table `intervals`."""
    cells = cells.cast({"n_records": pl.Float64})
    sizes, jumps = cell_matrices(cells, units, context.results.variables, "n_records", "largest_jump")
    about = {"n_records": sizes, "jumps": jumps}
    if given := context.results.aggregated.given:
        cells = cells.with_columns(pl.col("mean").fill_null(pl.col("lower") / 2 + pl.col("upper") / 2))
        (about["given"],) = cell_matrices(cells, units, given, "mean")
    return about


def _has_yearly_season(settings: Settings) -> bool:
    """With buckets of a day or less, `auto` looks for one only within the history."""
    season = settings.baseline and settings.baseline.season
    return season == "year" or (season == "auto" and window_seconds(settings.source.every) > DAY)


def with_all_years(context: Context, sample: Sample) -> Sample | None:
    """The sample and all older units. None if no such unit is needed or stored."""
    settings, results = context.settings, context.results
    assert settings.baseline
    if not (context.layout.time and (settings.baseline.holidays or _has_yearly_season(settings))):
        return None
    old = results.table("units", *UNIT_COLUMNS, "is_misdated").filter(SCORED, ~pl.col("is_misdated"))
    old = old.join(sample.units, "unit", "anti").select(UNIT_COLUMNS)
    cells = results.table("intervals", units=old["unit"])
    if context.base:  # it has those that are outside the run's scope
        read = partial(ledger.read, context.catalog, context.base.run.run_id)
        stored = read("units", UNIT_COLUMNS).join(results.table("scopes"), "entity").join(old, "unit", "anti")
        stored = stored.filter(SCORED, pl.col("bucket") < pl.col("start")).select(UNIT_COLUMNS)
        old = pl.concat([old, stored])
        cells = pl.concat([cells, read("intervals", units=stored["unit"])], how="diagonal")
    cells = cells.filter(pl.col("tag").is_in(results.aggregated.all_tags))
    if (old := old.join(cells, "unit", "semi")).is_empty():
        return None
    data, units = sample.data, pl.concat([sample.units, old])
    order = units["unit"].arg_sort().to_numpy()

    def joined(own: Floats, older: Floats) -> Floats:
        return np.vstack([own, older]).take(order, axis=0)

    lower, upper, mean = cell_matrices(cells, old["unit"], data.variables, "lower", "upper", "mean")
    bounds, labels = (joined(data.lower, lower), joined(data.upper, upper)), units["unit"][order].to_list()
    means = None if data.mean is None else joined(data.mean, mean)
    data = IntervalData.from_bounds(*bounds, units=labels, variables=data.variables, mean=means)
    about = about_cells(context, cells, old["unit"])
    return Sample(data, units[order], {name: joined(sample.about[name], about[name]) for name in about})


def fit_all_years(
    context: Context, sample: Sample, years: Sample, entities: pl.Series, fit: Callable[[Sample], Baseline]
) -> Baseline:
    """The baseline of `years`, with the residuals and the changes of level of the sample's units."""
    n, labels = sample.data.n_units, sample.units["unit"]
    usual = Usual.empty(2 + (sample.data.mean is not None), *sample.data.lower.shape)
    excluded, (changing, settled) = np.zeros(n, bool), np.zeros((2, *sample.data.lower.shape), bool)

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
    baseline.residuals_, _ = scored_residuals(sample.data, usual, entities.to_list(), None, excluded)
    baseline._changing, baseline._settled = changing, settled
    return baseline

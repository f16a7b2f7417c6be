"""Which units a baseline learns from, given `baseline.history`.

The units of the history are learnt from together. Older ones are in a run only until they have been scored
once, and are judged against a period of that length around them. Holidays and yearly seasons come too
seldom for either, so they take all years, the archive included.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import polars as pl

from _ivflow.config.schedule import duration
from _ivflow.schemas.notes import AggregateNotes
from _ivflow.tasks.context import Context
from _ivflow.tasks.stages.aggregate import stored_units
from _ivflow.tasks.store.matrices import cell_matrices
from _ivflow.tasks.store.results import SCORED, UNIT_COLUMNS
from ivcore import Baseline, DataError, DataWarning, IntervalData, Residuals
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
    old_units: int = 0


def _has_yearly_season(context: Context) -> bool:
    """With buckets of a day or less, `auto` looks for one only within the history."""
    assert context.settings.baseline
    season = context.settings.baseline.season
    return season == "year" or (season == "auto" and window_seconds(context.settings.source.every) > DAY)


def with_all_years(context: Context, sample: Sample) -> Sample | None:
    """The sample and the archived units that suit today's settings. None if no other years are needed."""
    settings, data = context.settings.baseline, sample.data
    if not (settings and settings.history and (settings.holidays or _has_yearly_season(context))):
        return None
    # The units that tonight's run is about to archive are still among those of the last one.
    stored = pl.concat([stored_units.of_last_run(context), stored_units.of_archive(context)], how="diagonal")
    stored = stored_units.with_kinds(context, stored, context.inputs["aggregate"].noted(AggregateNotes))
    taken = pl.concat([context.results.table(name, "unit") for name in ("units", "removed")])
    old = stored.filter(SCORED, "is_usable").join(taken, "unit", "anti")
    if context.run:  # a backtest's night knows nothing of later buckets
        old = old.filter(pl.col("bucket") < sample.units["bucket"].min())
    if old.is_empty():
        return sample
    cells = stored_units.cells_of_stored(context, old, list(data.variables)).cast({"n_records": pl.Float64})
    tables = cell_matrices(cells, old["unit"], data.variables, "lower", "upper", "mean", "n_records")
    units = pl.concat([sample.units, old.select(UNIT_COLUMNS)])
    order = units["unit"].arg_sort().to_numpy()
    means = data.lower if data.mean is None else data.mean
    lower, upper, mean, sizes = (
        np.vstack(pair)[order]
        for pair in zip((data.lower, data.upper, means, sample.sizes), tables, strict=True)
    )
    whole = IntervalData.from_bounds(
        lower,
        upper,
        units=units["unit"][order].to_list(),
        variables=data.variables,
        mean=None if data.mean is None else mean,
    )
    return Sample(whole, units[order], sizes)


def learn_by_period(
    context: Context,
    sample: Sample,
    years: Sample | None,
    whose: pl.Series,
    fit: Callable[[Sample], Baseline],
) -> Learnt:
    """`whose` has the label of each unit's baseline, and `years` is what `with_all_years` gave."""
    age = _ages(context, sample.units)
    is_old, has_years = age > 0, years is not None and years.units.height > (age <= 0).sum()
    if not (is_old.any() or has_years):
        baseline = fit(sample)
        return Learnt(baseline, baseline.residuals_, baseline._changing, baseline._settled)

    n, parts = sample.data.n_units, 2 + (sample.data.mean is not None)
    usual, (excluded, changing, settled) = (
        Usual.empty(parts, *sample.data.lower.shape),
        np.zeros((3, n), bool),
    )

    def judge(some: Sample, rows: Mask) -> Baseline:
        """Take what is usual for these rows of the sample from a fit to `some`."""
        with warnings.catch_warnings():
            # Units without a baseline are named below, once.
            warnings.filterwarnings("ignore", ".*not scored", DataWarning)
            baseline = fit(some)
        wanted, found = sample.units["unit"].filter(rows), baseline.residuals_
        place = some.units["unit"].search_sorted(wanted).to_numpy()
        changing[rows], settled[rows] = baseline._changing[place], baseline._settled[place]
        scored = pl.Series(found.units, dtype=pl.String)
        rows = rows & sample.units["unit"].is_in(scored.implode()).to_numpy()
        place = scored.search_sorted(sample.units["unit"].filter(rows)).to_numpy()
        usual.put((rows, slice(None)), found._usual[place, slice(None)])
        excluded[rows] = found.excluded[place]
        return baseline

    if years and _has_yearly_season(context):
        baseline = judge(years, np.ones(n, bool))
    else:
        baseline = judge(sample.take(~is_old), ~is_old)
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            for around, own in _periods(age, sample.units["entity"]):
                with suppress(DataError):  # no entity has enough units in that period
                    judge(sample.take(around), own)
            if years and baseline.holidays:
                days = special_days(
                    sample.units["bucket"].dt.epoch("s").to_numpy(), baseline.step_, baseline.holidays
                )
                baseline = judge(years, (days["holiday"] >= 0) | (days["near_holiday"] >= 0))
    residuals, _ = scored_residuals(sample.data, usual, whose.to_list(), excluded | is_old)
    old_units = sample.units.filter(is_old)["unit"].is_in(list(residuals.units)).sum()
    return Learnt(baseline, residuals, changing, settled, int(old_units))


def _ages(context: Context, units: pl.DataFrame) -> Floats:
    """How far each unit lies before its entity's history, in lengths of that; 0 or less inside it."""
    settings = context.settings.baseline
    if not (settings and settings.history):
        return np.zeros(units.height)
    rows = units.join(context.results.table("horizons"), "entity", "left", maintain_order="left")
    seconds = (rows["learnt_from"] - rows["bucket"]).dt.total_seconds().fill_null(0).to_numpy()
    return np.asarray(seconds / duration(settings.history).total_seconds())


def _periods(age: Floats, entity: pl.Series) -> Iterator[tuple[Mask, Mask]]:
    """For each period before the history: the units to learn from, and its own.

    An entity's oldest period is made up to full length with later units.
    """
    oldest = entity.to_frame().with_columns(age=age).select(pl.max("age").over("entity"))["age"].to_numpy()
    for end in np.unique(np.ceil(age[age > 0])):
        around = (age > np.minimum(end, oldest) - 1) & (age <= end) & (oldest > end - 1)
        yield around, around & (age > end - 1)

"""The baseline stage: what is usual for each unit's entity at its time."""

import json
from collections.abc import Sequence
from datetime import date, timedelta
from functools import reduce

import numpy as np
import polars as pl

from _ivflow.config.baseline import Baseline as BaselineSettings
from _ivflow.config.baseline import period
from _ivflow.config.source import bucket_size
from _ivflow.errors import InputError, listed, suggest
from _ivflow.method import MONITORING_METHOD
from _ivflow.schemas.notes import BaselineNotes
from _ivflow.tasks.context import Context, Result
from _ivflow.tasks.records.columns import plain
from _ivflow.tasks.sources.values.buckets import real_lengths
from _ivflow.tasks.sources.values.clocks import splits_hours, with_summer_time
from _ivflow.tasks.stages.baseline.holidays import holiday_names
from _ivflow.tasks.stages.baseline.measures import judge, level_changes
from _ivflow.tasks.stages.baseline.years import Sample, about_cells, fit_all_years, with_all_years
from _ivflow.tasks.stages.latent import unlike_pinned
from _ivflow.tasks.store.journal import Mark
from _ivflow.tasks.store.matrices import array_table, arrays_of, cell_table, unit_chunks
from ivcore import Baseline, Residuals
from ivcore._baseline.calendar import nearest_holiday
from ivcore._baseline.estimator import for_lengths, scored_residuals
from ivcore._baseline.residuals import PARTS
from ivcore._constants import FEWEST_UNITS
from ivcore._support.arrays import Floats, Ints, Mask

_MINUTES = {"m": 1, "h": 60, "d": 1440, "w": 10_080, "mo": 43_830, "q": 131_490, "y": 525_960}
_AROUND_HOLIDAYS = timedelta(days=31)  # a holiday outside the data may have an effect on the days near it


def run(context: Context) -> Result:
    results = context.results
    data = results.intervals(with_means=True)
    units = results.units().filter(pl.col("unit").is_in(pl.Series(data.units, dtype=pl.String).implode()))
    given = ["lower", "upper", "mean"] if context.settings.given else []
    cells = results.table("intervals", "unit", "variable", "tag", "n_records", "largest_jump", *given)
    cells = cells.filter(pl.col("tag").is_in(results.aggregated.all_tags))
    sample = Sample(data, units, about_cells(context, cells, units["unit"]))
    del cells
    baseline, notes = _pinned(context, sample) if context.pinned else _learnt(context, sample)
    context.draft.write("baseline_arrays", array_table(baseline._arrays()))  # a later run may be pinned to it
    residuals = baseline.residuals_
    scored = units.filter(pl.col("unit").is_in(list(residuals.units)))
    names = _holiday_of(scored["bucket"], notes.step, baseline._holidays)
    for number, rows in enumerate(unit_chunks(residuals.n_units, data.n_variables)):
        some = residuals.take(np.arange(*rows.indices(residuals.n_units)))
        context.draft.write("baseline", _table(some, names[rows]), number)
    if context.settings.judges_columns:
        whose, learnt = _entities(context, notes.by, scored), ~_excluded(context, scored)
        measures, changes = judge(context, scored.with_columns(whose=whose, learnt=learnt), notes.step)
        context.draft.write("measures", measures)
        notes = notes.model_copy(update={"level_changes": notes.level_changes + changes})
    return Result(data.n_units, residuals.n_units, notes)


def _learnt(context: Context, sample: Sample) -> tuple[Baseline, BaselineNotes]:
    settings, layout, units = context.settings.baseline, context.layout, sample.units
    assert settings
    aggregated, years = context.results.aggregated, with_all_years(context, sample)
    holidays = _holidays(context, settings.holidays, (years or sample).units["bucket"])
    by = settings.by if settings.by is not None else layout.unit if layout.time else []
    if unknown := {name for each in settings.exclude for name in each.entity} - set(units["entity"].unique()):
        context.warn(f"baseline.exclude names no entity of these data: {listed(sorted(unknown))}")
    counts = _entities(context, by, units).filter(~_excluded(context, units)).unique_counts()
    if by and counts.to_numpy().max(initial=0) < FEWEST_UNITS:
        context.warn(
            f"no {' and '.join(by)} has the {FEWEST_UNITS} units that a baseline of its own needs,"
            " so all units share one"
        )
        by = []

    def fit(some: Sample) -> Baseline:
        time, lengths = _times_and_lengths(context, some.units["bucket"], settings.summer_time)
        method = {"season": settings.season, "trend": settings.trend, "size": settings.size}
        return Baseline(**method, holidays=holidays).fit(
            some.data,
            entity=_entities(context, by, some.units).to_list(),
            time=None if time is None else time.astype("datetime64[s]"),
            exclude=_excluded(context, some.units),
            lengths=lengths,
            totals=aggregated.totals,
            expected=None if time is None else _marked(context, "expected", some.units),
            new_normal=None if time is None else _new_normal(context, some.units, some.data.variables),
            **some.about,
        )

    entities, changes = _entities(context, by, units), []
    baseline = fit_all_years(context, sample, years, entities, fit) if years else fit(sample)
    for j in np.flatnonzero(baseline._changing.any(axis=0)).tolist():
        cells = units.with_columns(changing=baseline._changing[:, j], is_settled=baseline._settled[:, j])
        changes += level_changes(cells.with_columns(series=j, variable=pl.lit(sample.data.variables[j])))
    return baseline, BaselineNotes(
        by=by,
        step=baseline.step_,
        every=context.settings.source.every if layout.time else None,
        method=MONITORING_METHOD,
        has_means=sample.data.mean is not None,
        size=settings.size,
        holidays=settings.holidays,
        given=aggregated.given,
        summer_time=settings.summer_time,
        level_changes=changes,
    )


def _pinned(context: Context, sample: Sample) -> tuple[Baseline, BaselineNotes]:
    """The baseline of `fit.from_run`, with the residuals of the sample's units."""
    data, units, results = sample.data, sample.units, context.pinned_results
    notes = context.pinned["baseline"].noted(BaselineNotes)
    baseline = Baseline(size=notes.size, holidays=_holidays(context, notes.holidays, units["bucket"]))
    if notes.every != (every := context.settings.source.every if context.layout.time else None):
        difference = f"the buckets are {every or 'absent'} now, and were {notes.every or 'absent'}"
        raise unlike_pinned(context, difference, "source.time and source.every")
    if notes.given != results.aggregated.given:
        raise unlike_pinned(context, f"baseline.given was {listed(notes.given) or 'empty'}", "it")
    if notes.has_means and data.mean is None:
        raise unlike_pinned(context, "the source holds intervals now, and held records", "the source")
    labels = _entities(context, notes.by, units).to_list()
    time, lengths = _times_and_lengths(context, units["bucket"], notes.summer_time)
    baseline._restore(arrays_of(results.table("baseline_arrays")), notes.step, data.variables)
    usual = baseline._usual(data, labels, time, sample.about["n_records"], sample.about.get("given"))
    usual = for_lengths(usual, data, lengths, results.aggregated.totals)
    if notes.every:  # the last level says nothing about the buckets before it, so what was usual then stands
        earlier = results.usual(units["unit"])
        usual.put(known := np.nonzero(~np.isnan(earlier.value[0])), earlier[known])
    baseline.residuals_, _ = scored_residuals(data, usual, labels, time, None)
    return baseline, notes


def _marked(context: Context, finding: str, units: pl.DataFrame) -> Mask:
    """The units of the outlier incidents that have this mark."""
    masks = (_within(each, units) for each in context.marks if each.has_effect and each.mark == finding)
    return reduce(np.logical_or, masks, np.zeros(units.height, dtype=bool))


def _within(mark: Mark, units: pl.DataFrame) -> Mask:
    during = units["bucket"].is_between(mark.started, mark.through).fill_null(True)
    return ((units["entity"] == mark.entity) & during).to_numpy()


def _new_normal(context: Context, units: pl.DataFrame, variables: Sequence[str]) -> Mask:
    """The cells with that mark. It does not cover a variable that had another incident at the time."""
    mask = np.zeros((units.height, len(variables)), dtype=bool)
    for mark in (each for each in context.marks if each.has_effect and each.mark == "new-normal"):
        others = context.last_incidents().filter(
            pl.col("started") <= mark.through, pl.col("through") >= mark.started, entity=mark.entity
        )
        spared = set(others["top_variable"]) - json.loads(mark.moves or "{}").keys()
        mask |= np.outer(_within(mark, units), [name not in spared for name in variables])
    return mask


def _holidays(context: Context, entries: list[str], buckets: pl.Series) -> dict[date, str]:
    """The days in and around the buckets that these entries of `baseline.holidays` name."""
    if not entries or buckets.has_nulls():
        return {}
    settings = context.settings.model_copy(update={"baseline": BaselineSettings(holidays=entries)})
    starts = buckets.unique().sort()
    first, end = starts.dt.date()[0], starts.dt.offset_by(settings.source.every).dt.date()[-1]
    first, end = max(first, date.min + _AROUND_HOLIDAYS), min(end, date.max - _AROUND_HOLIDAYS)
    if not holiday_names(settings, end.replace(month=1, day=1), end.replace(month=12, day=31)):
        context.warn(f"baseline.holidays has no day in {end.year}; name a file of dates beside it")
    return holiday_names(settings, first - _AROUND_HOLIDAYS, end + _AROUND_HOLIDAYS)


def _holiday_of(buckets: pl.Series, step: int, holidays: dict[date, str]) -> pl.Series:
    """The name of each bucket's holiday, or null."""
    names = pl.Series([*(holidays[day] for day in sorted(holidays)), None], dtype=pl.String)
    if not holidays:
        return names.new_from_index(0, len(buckets))
    place, offset = nearest_holiday(buckets.dt.epoch("s").to_numpy(), step, holidays)
    return names.gather(np.where(offset == 0, place, len(holidays)))


def _times_and_lengths(
    context: Context, buckets: pl.Series, summer_time: str | None
) -> tuple[Ints | None, Floats | None]:
    """Each bucket's start in seconds, and its length against the nominal one.

    Months differ in length, and so do days when the clocks change.
    """
    if buckets.has_nulls():
        return None, None
    source, starts = context.source, buckets.unique()
    count, unit = bucket_size(source.every)
    zone = None if context.layout.clock and splits_hours(source.every) else source.timezone
    lengths = real_lengths(starts, source.every, zone) / (count * _MINUTES[unit])
    time = with_summer_time(buckets, summer_time if unit in ("m", "h") else None).dt.epoch("s")
    return time.to_numpy(), buckets.replace_strict(starts, lengths.replace(0, 1)).to_numpy()


def _entities(context: Context, by: list[str], units: pl.DataFrame) -> pl.Series:
    """For each unit, the label of those whose past is usual for it."""
    known = list(map(plain, context.layout.unit))
    for name in by:
        if plain(name) not in known:
            hint = suggest(name, context.layout.unit, "unit columns")
            raise InputError(f'baseline.by: "{name}" is not in source.unit', hint)
    if not by:
        return pl.repeat("all", units.height, eager=True)
    if list(map(plain, by)) == known:
        return units["entity"]
    keys = (pl.col("keys").list.get(known.index(plain(name))) for name in by)
    return units.select(pl.concat_str(keys, separator=" / ").fill_null(pl.col("entity"))).to_series()


def _excluded(context: Context, units: pl.DataFrame) -> Mask:
    """The units that are marked as real faults, or whose bucket overlaps a period of `baseline.exclude`."""
    assert context.settings.baseline
    mask = _marked(context, "real", units)
    for each in context.settings.baseline.exclude:
        tests = [pl.col("entity").is_in(each.entity)] if each.entity else []
        if each.start:
            tests.append(pl.col("bucket").dt.offset_by(context.settings.source.every) > period(each.start)[0])
        if each.to:
            start, end = period(each.to)
            tests.append(pl.col("bucket") < end if end > start else pl.col("bucket") <= end)
        mask |= units.select(pl.all_horizontal(tests)).to_series().to_numpy()
    return mask


def _table(residuals: Residuals, holiday: pl.Series) -> pl.DataFrame:
    """`Results.usual` is the way back."""
    usual, unit = residuals._usual, np.repeat(np.arange(residuals.n_units), residuals.n_variables)
    columns = {"center": usual.value[0], "range": usual.value[1], "knee": usual.knee}
    for name, each in (("unchanged", usual.unchanged), ("jump", usual.jump)):
        columns[name] = np.where(each > 0, each, np.nan)
    most = np.finfo(np.float32).max
    for part, value, scale, season in zip(PARTS, usual.value, usual.scale, usual.season, strict=False):
        columns[f"{part}_scale"] = np.where(np.isnan(value), np.nan, scale)
        columns[f"{part}_season"] = season.clip(-most, most).astype(np.float32)
    if residuals.mean is not None:
        columns |= {"usual_mean": usual.in_source_terms(usual.value[2]), "residual_mean": residuals.mean}
    table = cell_table(
        pl.Series(residuals.units),
        residuals.variables,
        usual_lower=residuals.usual_lower,
        usual_upper=residuals.usual_upper,
        scale=residuals.scale,
        holiday=holiday.gather(unit),
        whose=pl.Series(np.asarray(residuals.entity).tolist(), dtype=pl.String).gather(unit),
        excluded=residuals.excluded[unit],
        residual_center=residuals.center,
        residual_range=residuals.range,
        **columns,
    )
    scales = pl.col("scale", "center_scale", "range_scale")
    return table.drop_nulls("center").with_columns(scales.fill_null(0))

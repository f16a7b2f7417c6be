"""The baseline stage: what is usual for each unit's entity at its time."""

import json
from collections.abc import Sequence
from datetime import date, timedelta
from functools import reduce
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from _ivflow.config.baseline import Baseline as BaselineSettings
from _ivflow.config.baseline import period
from _ivflow.config.source import bucket_size
from _ivflow.errors import InputError, listed, suggest
from _ivflow.method import MONITORING_METHOD
from _ivflow.schemas.notes import AggregateNotes, BaselineNotes, LevelChange
from _ivflow.tasks.context import Context, Result
from _ivflow.tasks.records.columns import plain
from _ivflow.tasks.sources.values.buckets import real_lengths
from _ivflow.tasks.sources.values.clocks import splits_hours, with_summer_time
from _ivflow.tasks.stages.baseline.holidays import holiday_names
from _ivflow.tasks.stages.baseline.levels import level_changes
from _ivflow.tasks.stages.baseline.measures import judge
from _ivflow.tasks.stages.baseline.profiles import load_baseline, store_baseline
from _ivflow.tasks.stages.baseline.years import Learnt, Sample, about_cells, learn, with_all_years
from _ivflow.tasks.store.journal import Mark
from _ivflow.tasks.store.matrices import cell_table, unit_chunks
from ivcore import Baseline, Residuals
from ivcore._baseline.calendar import nearest_holiday
from ivcore._baseline.estimator import describe_units
from ivcore._baseline.residuals import PARTS
from ivcore._constants import FEWEST_UNITS

_MINUTES = {"m": 1, "h": 60, "d": 1440, "w": 10_080, "mo": 43_830, "q": 131_490, "y": 525_960}
_AROUND_HOLIDAYS = timedelta(days=31)  # a holiday outside the data may have an effect on the days near it


def run(context: Context) -> Result:
    results = context.results
    data = results.intervals(with_means=True)
    units = results.units().filter(pl.col("unit").is_in(pl.Series(data.units, dtype=pl.String).implode()))
    given = ["lower", "upper", "mean"] if context.settings.given else []
    cells = results.table("intervals", "unit", "variable", "tag", "n_records", "largest_jump", *given)
    cells = cells.filter(pl.col("tag").is_in(context.inputs["aggregate"].noted(AggregateNotes).all_tags))
    sample = Sample(data, units, about_cells(context, cells, units["unit"]))
    del cells
    years = None if context.pinned else with_all_years(context, sample)
    holidays = _holidays(context, (years or sample).units["bucket"])
    residuals, notes = (
        _frozen(context, sample, holidays) if context.pinned else _learnt(context, sample, years, holidays)
    )
    buckets = units.filter(pl.col("unit").is_in(list(residuals.units)))["bucket"]
    names = _holiday_of(buckets, notes.step, holidays)
    for number, rows in enumerate(unit_chunks(residuals.n_units, data.n_variables)):
        some = residuals.take(np.arange(*rows.indices(residuals.n_units)))
        context.draft.write("baseline", _table(some, names[rows]), number)
    if context.settings.judges_columns:
        assert context.settings.baseline
        excluded = _excluded(context, context.settings.baseline, units) | _marked(context, "real", units)
        judged = units.with_columns(
            whose=_baseline_entities(notes.by, context.layout.unit, units), learnt=~excluded
        )
        is_scored = pl.col("unit").is_in(list(residuals.units))
        measures, changes = judge(context, judged.filter(is_scored), notes.step)
        context.draft.write("measures", measures)
        notes = notes.model_copy(update={"level_changes": notes.level_changes + changes})
    return Result(data.n_units, residuals.n_units, notes)


def _learnt(
    context: Context,
    sample: Sample,
    years: Sample | None,
    holidays: dict[date, str],
) -> tuple[Residuals, BaselineNotes]:
    """`years` has the older units too, if holidays or a yearly season need them."""
    settings, layout, units = context.settings.baseline, context.layout, sample.units
    assert settings
    by = settings.by if settings.by is not None else layout.unit if layout.time else []
    excluded = _excluded(context, settings, units) | _marked(context, "real", units)
    if unknown := {name for each in settings.exclude for name in each.entity} - set(units["entity"].unique()):
        context.warn(f"baseline.exclude names no entity of these data: {listed(sorted(unknown))}")
    entities = _baseline_entities(by, layout.unit, units)
    if by and entities.filter(~excluded).unique_counts().to_numpy().max(initial=0) < FEWEST_UNITS:
        context.warn(
            f"no {' and '.join(by)} has the {FEWEST_UNITS} units that a baseline of its own needs,"
            " so all units share one"
        )
        by, entities = [], _baseline_entities([], layout.unit, units)

    def fit(some: Sample) -> Baseline:
        own = some.units
        about = (
            _about(context, own, _baseline_entities(by, layout.unit, own), settings.summer_time) | some.about
        )
        if about["time"] is not None:
            about["expected"] = _marked(context, "expected", own)
            about["new_normal"] = _new_normal(context, own, some.data.variables)
        baseline = Baseline(
            season=settings.season, trend=settings.trend, size=settings.size, holidays=holidays
        )
        return baseline.fit(
            some.data, exclude=_excluded(context, settings, own) | _marked(context, "real", own), **about
        )

    learnt = learn(context, sample, years, entities, fit)
    baseline = learnt.baseline
    store_baseline(context.draft, baseline._fitted)
    return learnt.residuals, BaselineNotes(
        by=by,
        step=baseline.step_,
        every=context.settings.source.every if layout.time else None,
        method=MONITORING_METHOD,
        has_means=sample.data.mean is not None,
        size=settings.size,
        holidays=settings.holidays,
        given=context.inputs["aggregate"].noted(AggregateNotes).given,
        summer_time=settings.summer_time,
        level_changes=_level_changes(learnt, units, sample.data.variables),
    )


def _marked(context: Context, finding: str, units: pl.DataFrame) -> NDArray[np.bool_]:
    """The units of the outlier incidents that have this mark."""
    masks = (_within(each, units) for each in context.marks if each.has_effect and each.mark == finding)
    return reduce(np.logical_or, masks, np.zeros(units.height, dtype=bool))


def _within(mark: Mark, units: pl.DataFrame) -> NDArray[np.bool_]:
    during = units["bucket"].is_between(mark.started, mark.through).fill_null(True)
    return ((units["entity"] == mark.entity) & during).to_numpy()


def _new_normal(context: Context, units: pl.DataFrame, variables: Sequence[str]) -> NDArray[np.bool_]:
    """The cells with that mark. It does not cover a variable that had another incident at the time."""
    mask = np.zeros((units.height, len(variables)), dtype=bool)
    for mark in (each for each in context.marks if each.has_effect and each.mark == "new-normal"):
        others = context.last_incidents().filter(
            pl.col("started") <= mark.through, pl.col("through") >= mark.started, entity=mark.entity
        )
        spared = set(others["top_variable"]) - json.loads(mark.moves or "{}").keys()
        mask |= np.outer(_within(mark, units), [name not in spared for name in variables])
    return mask


def _level_changes(learnt: Learnt, units: pl.DataFrame, variables: Sequence[str]) -> list[LevelChange]:
    found = []
    for j in np.flatnonzero(learnt.changing.any(axis=0)).tolist():
        cells = units.with_columns(changing=learnt.changing[:, j], is_settled=learnt.settled[:, j])
        found += level_changes(cells.with_columns(series=j, variable=pl.lit(variables[j])))
    return found


def _frozen(context: Context, sample: Sample, holidays: dict[date, str]) -> tuple[Residuals, BaselineNotes]:
    data, units = sample.data, sample.units
    pinned, notes = context.pinned_results, context.pinned["baseline"].noted(BaselineNotes)
    if notes.every != (every := context.settings.source.every if context.layout.time else None):
        raise InputError(
            f"fit.from_run: the buckets are {every or 'absent'} now, and were {notes.every or 'absent'} in"
            f" run {context.settings.fit.from_run}",
            "restore source.time and source.every, or remove fit.from_run to fit a new model",
        )
    if notes.given != context.inputs["aggregate"].noted(AggregateNotes).given:
        raise InputError(
            f"fit.from_run: baseline.given was {listed(notes.given) or 'empty'} in"
            f" run {context.settings.fit.from_run}",
            "restore it, or remove fit.from_run to fit a new model",
        )
    if notes.has_means and data.mean is None:
        raise InputError(
            "fit.from_run: the source holds intervals now, and held records in"
            f" run {context.settings.fit.from_run}",
            "restore the source, or remove fit.from_run to fit a new model",
        )
    entities, baseline = (
        _baseline_entities(notes.by, context.layout.unit, units),
        load_baseline(pinned, notes, holidays),
    )
    store_baseline(context.draft, baseline)  # a later run may be pinned to this one
    earlier = pinned.usual(units["unit"]) if notes.every else None
    about = describe_units(
        data,
        **_about(context, units, entities, notes.summer_time),
        n_records=sample.about["n_records"] if notes.size == "auto" else None,
        given=sample.about.get("given"),
    )
    return baseline.score(data, about, earlier), notes


def _holidays(context: Context, buckets: pl.Series) -> dict[date, str]:
    """Those in and around the buckets. With a pinned model, the pinned run's setting counts."""
    settings = context.settings
    if context.pinned:
        then = BaselineSettings(holidays=context.pinned["baseline"].noted(BaselineNotes).holidays)
        settings = settings.model_copy(update={"baseline": then})
    if not (settings.baseline and settings.baseline.holidays) or buckets.has_nulls():
        return {}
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


def _about(
    context: Context, units: pl.DataFrame, entities: pl.Series, summer_time: str | None
) -> dict[str, Any]:
    """The arguments of `Baseline.fit` that describe the units."""
    is_timed = not units["bucket"].has_nulls()
    return {
        "entity": entities.to_list(),
        "time": with_summer_time(
            units["bucket"], summer_time if context.source.every[-1] in "mh" else None
        ).to_numpy()
        if is_timed
        else None,
        "lengths": _lengths(context, units) if is_timed else None,
        "totals": context.inputs["aggregate"].noted(AggregateNotes).totals,
    }


def _lengths(context: Context, units: pl.DataFrame) -> NDArray[np.float64]:
    """Each bucket's length against the nominal one: months differ, and so do days when the clocks change."""
    source, starts = context.source, units["bucket"].unique()
    count, unit = bucket_size(source.every)
    zone = None if context.layout.clock and splits_hours(source.every) else source.timezone
    lengths = real_lengths(starts, source.every, zone) / (count * _MINUTES[unit])
    return units["bucket"].replace_strict(starts, lengths.replace(0, 1)).to_numpy()


def _baseline_entities(by: list[str], columns: list[str], units: pl.DataFrame) -> pl.Series:
    """For each unit, the label of those whose past is usual for it."""
    known = list(map(plain, columns))
    for name in by:
        if plain(name) not in known:
            raise InputError(
                f'baseline.by: "{name}" is not in source.unit', suggest(name, columns, "unit columns")
            )
    if not by:
        return pl.repeat("all", units.height, eager=True)
    if list(map(plain, by)) == known:
        return units["entity"]
    keys = (pl.col("keys").list.get(known.index(plain(name))) for name in by)
    return units.select(pl.concat_str(keys, separator=" / ").fill_null(pl.col("entity"))).to_series()


def _excluded(context: Context, settings: BaselineSettings, units: pl.DataFrame) -> NDArray[np.bool_]:
    """The units whose bucket overlaps a period of `exclude`."""
    mask = np.zeros(units.height, dtype=bool)
    for each in settings.exclude:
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
    columns |= {
        name: np.where(each > 0, each, np.nan)
        for name, each in (("unchanged", usual.unchanged), ("jump", usual.jump))
    }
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
    return table.drop_nulls("center").with_columns(
        pl.col("scale", "center_scale", "range_scale").fill_null(0)
    )

"""Scores the buckets that are older than `baseline.history` and new to the store, as in a first run.

The model of the history would misjudge them, since relations between variables drift over the years. So they
are cut into periods as long as the history, and each period goes through the later stages by itself. Its
results go straight to the archive.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import polars as pl

from _ivflow.config.schedule import duration
from _ivflow.config.settings import Settings
from _ivflow.errors import InputError, counted
from _ivflow.flows.graph import downstream
from _ivflow.flows.plan import Action, Step
from _ivflow.schemas.notes import AggregateNotes
from _ivflow.tasks.context import RunInfo
from _ivflow.tasks.records.parts import scan, write_parquet
from _ivflow.tasks.stages.baseline.years import needs_all_years
from _ivflow.tasks.store.alert_history import AlertHistory
from _ivflow.tasks.store.catalog import Catalog
from _ivflow.tasks.store.draft import Draft
from _ivflow.tasks.store.model import Output
from _ivflow.tasks.store.results import SCORED

Compute = Callable[[Step, Settings, Mapping[str, Output], RunInfo | None], Output]


def _ages(whole: Output, catalog: Catalog, settings: Settings) -> pl.DataFrame:
    """The units, with how far each lies before its entity's history, in lengths of that; 0 or less inside."""
    assert settings.baseline
    units = catalog.read(whole, "units").join(catalog.read(whole, "horizons"), "entity", "left")
    seconds = (pl.col("learnt_from") - pl.col("bucket")).dt.total_seconds().fill_null(0)
    return units.with_columns(age=seconds / duration(settings.baseline.history).total_seconds())


def _some(
    whole: Output, catalog: Catalog, name: str, units: pl.DataFrame, own: pl.Series | None = None
) -> Output:
    """Aggregate's output for some of its `units`. A period's has its `own` units as the table `renewed`."""
    draft, is_wanted = Draft(catalog.folder.scratch()), pl.col("unit").is_in(units["unit"].implode())
    for table in whole.tables.keys() - ({"renewed"} if own is not None else set()):
        for number, part in enumerate(catalog.folder.parts(whole.fingerprint, table)):
            rows = scan(part).filter(is_wanted) if table in ("units", "intervals") else scan(part)
            write_parquet(rows.collect(), draft.path(table, number))
    if own is not None:
        draft.write("renewed", own.to_frame())
    update = {
        "fingerprint": name,
        "tables": draft.row_counts(),
        "rows_out": units.drop_nulls("records").height,
    }
    catalog.folder.commit(draft.folder, output := whole.model_copy(update=update))
    catalog.remade.add(name)
    return output


def history_of(whole: Output, fingerprint: str, catalog: Catalog, settings: Settings) -> Output:
    """The output that the run goes on with, from one that has older units too."""
    return _some(whole, catalog, fingerprint, _ages(whole, catalog, settings).filter(pl.col("age") <= 0))


def _periods(units: pl.DataFrame, settings: Settings) -> Iterator[tuple[pl.DataFrame, pl.DataFrame]]:
    """For each: the units to learn from, and its own. An entity's oldest is made up with later units."""
    age, oldest = pl.col("age"), pl.max("age").over("entity")
    if needs_all_years(settings):
        yield units, units.filter(age > 0)
        return
    for end in units.filter(age > 0)["age"].ceil().unique().sort():
        around = units.filter(age > oldest.clip(upper_bound=end) - 1, age <= end, oldest > end - 1)
        yield around, around.filter(age > end - 1)


def score_old_units(
    outputs: Mapping[str, Output],
    steps: Sequence[Step],
    settings: Settings,
    catalog: Catalog,
    compute: Compute,
    warn: Callable[[str], None],
) -> list[dict[str, Output]]:
    """Each period's outputs by stage. `outputs` are the run's, as far as `aggregate`."""
    whole = catalog.output(outputs["aggregate"].noted(AggregateNotes).with_old_units or "")
    assert whole
    # A pinned model is for the buckets after it, and knows no more of these than today's does.
    settings = settings.model_copy(update={"fit": settings.fit.model_copy(update={"from_run": None})})
    steps = [
        each
        for each in steps
        if each.stage.name in downstream("aggregate") and each.action is not Action.SKIP
    ]
    periods, unscored = [], 0
    for number, (around, own) in enumerate(_periods(_ages(whole, catalog, settings), settings)):
        name = f"{whole.fingerprint}-{number}"
        period = {**outputs, "aggregate": _some(whole, catalog, name, around, own["unit"])}
        with suppress(InputError):  # such as too few units; the intervals are kept all the same
            later = dict(period)
            for step in steps:
                renamed, run_info = replace(step, fingerprint=f"{name}-{step.stage.name}"), None
                if step.stage.every_run:
                    renamed = replace(renamed, base=None)
                    run_info = RunInfo(0, settings.source.now(), False, AlertHistory())
                later[step.stage.name] = compute(renamed, settings, later, run_info)
            period = later
        scored = catalog.read(period["detect"], "verdicts", ["unit"]) if "detect" in period else own.clear()
        unscored += own.filter(SCORED).join(scored, "unit", "anti").height
        periods.append(period)
    if unscored:
        warn(f"not scored, as their time has too few units to learn from: {counted(unscored, 'old unit')}")
    return periods

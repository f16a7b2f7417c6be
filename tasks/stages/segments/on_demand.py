"""The segments of any unit of a stored run, worked out now. Nothing is written to the store."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp

import polars as pl

from _ivflow.config.settings import Aggregate, Settings
from _ivflow.errors import InputError, listed, suggest
from _ivflow.tasks.context import Context, relayed
from _ivflow.tasks.records.engine import Engine
from _ivflow.tasks.stages.segments import NEEDS_RECORDS
from _ivflow.tasks.stages.segments.columns import segment_columns
from _ivflow.tasks.stages.segments.questions import questions_about
from _ivflow.tasks.stages.segments.search import Answers, answer
from _ivflow.tasks.store.catalog import Catalog
from _ivflow.tasks.store.draft import Draft
from _ivflow.tasks.store.folder import Folder
from _ivflow.tasks.store.model import last_records
from _ivflow.tasks.store.reader import open_reader
from _ivflow.tasks.store.results import ShownResults
from _ivflow.tasks.store.upgrade import folder_of
from _ivflow.tasks.wording.lookup import bucket_holding, find_unit


@dataclass(frozen=True)
class _Unlocked(Folder):
    """The store's folder for a reader, whose scratch files a run must not clear away."""

    elsewhere: str

    def scratch(self) -> Path:
        return Path(mkdtemp(dir=self.elsewhere))


def segments_of(
    settings: Settings, name: str, variable: str | None, run_id: int | None, warn: Callable[[str], None]
) -> tuple[Answers, list[str]]:
    """Also gives the usual units. `[segments]` is today's, and all else is as the run had it."""
    if not settings.segments:
        raise InputError("the config has no [segments]", 'add that section, with columns = ["country", ...]')
    with (
        open_reader(settings.database_path) as connection,
        TemporaryDirectory(prefix="ivflow-") as scratch,
        Engine(settings.execution, lambda what, done, total: None) as engine,
        relayed(warn),
    ):
        catalog = Catalog(connection, _Unlocked(folder_of(connection, settings.database_path).root, scratch))
        results, unit = _find(catalog, name, run_id)
        run_id, outputs, units = results.run_id, results.outputs, results.units()
        if units["n_records"].has_nulls():
            raise InputError(NEEDS_RECORDS)
        if not catalog.output(last_records(outputs).fingerprint):
            raise InputError(
                f"the records of run {run_id} were pruned, or are missing from {catalog.folder.root}",
                "`ivflow run` on the same source and config brings them back;"
                " store.keep_records says how many runs keep theirs",
            )
        if unit in results.without_records():
            hint = "the view segments has any that were found at the time"
            raise InputError(f'no segments for "{unit}": its records are gone', hint)
        config = json.loads(catalog.scalar("SELECT config FROM _store.runs WHERE run_id = ?", run_id))
        then = {key: config[key] for key in ("variables", "seed")}
        settings = settings.model_copy(update=then | {"aggregate": Aggregate(**config["aggregate"])})
        context = Context(settings, (), outputs, catalog, engine, Draft(Path(scratch)), {}, None)
        vars(context)["results"] = results  # all of the run's units, and not only those that it scored
        records = context.records()
        columns = segment_columns(context, records)
        (question,) = questions_about(context, records, columns, pl.Series([unit]), variable)
        answers = answer(context, records, columns, [question])
    if answers.refused:
        raise InputError(f'no segments for "{unit}": {answers.refused[unit]}')
    if not question.variables:
        causes = "; ".join(f"{each} {why}" for each, why in question.unsearchable.items())
        raise InputError(
            f'no segments for "{unit}": {causes}',
            f"search another variable with --variable ({listed(results.variables)}), or add to"
            " segments.columns; the view measures has a sql_filter for each measure's records",
        )
    if not units.filter(unit=unit)["complete"].item():
        context.warn(f'the bucket of "{unit}" is not complete')
    for message in context.warnings:
        warn(message)
    return answers, question.usual


def _find(catalog: Catalog, name: str, run_id: int | None) -> tuple[ShownResults, str]:
    """The run's results, and the unit that `name` means.

    The default run is the latest successful one; or a later one that got as far as `aggregate`, if only that
    has the unit. So a source that is too short to fit a model to can be searched all the same.
    """
    runs = catalog.rows(
        "SELECT run_id, r.status FROM _store.runs r JOIN _store.stage_runs s USING (run_id)"
        " WHERE stage = 'aggregate' AND s.status IN ('ran', 'reused') AND run_id = coalesce(?, run_id)"
        " QUALIFY run_id = max(run_id) OVER (PARTITION BY r.status = 'succeeded')"
        " ORDER BY r.status <> 'succeeded'",
        run_id,
    )
    if not runs:
        what = f"run {run_id} is not kept, or has" if run_id else "the runs so far have"
        raise InputError(f"{what} no units", "`ivflow runs` lists the runs")
    number, status = runs[0]
    candidates = [ShownResults.of(catalog, each) for each, _ in runs if each >= number]
    for results in candidates:
        if name in results.units()["unit"]:
            return results, name
    results, connection = candidates[0], catalog.connection
    if status == "failed" or "detect" not in results.outputs:
        hint = suggest(name, results.units()["unit"][-5000:], "units")
        raise InputError(f'run {number} has no unit "{name}"', hint)
    assert connection
    return results, bucket_holding(connection, number, name) or find_unit(connection, number, name)

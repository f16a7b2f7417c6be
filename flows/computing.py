"""Runs one stage's function, and commits what it wrote."""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from uuid import uuid4

import polars as pl

from _ivflow.config.settings import Settings
from _ivflow.errors import IvflowError, listed
from _ivflow.flows.building import needs_refit, pinned_outputs
from _ivflow.flows.graph import STAGES, upstream
from _ivflow.flows.plan import Action, Step
from _ivflow.tasks.context import Context, RunInfo, relayed
from _ivflow.tasks.records.engine import Engine
from _ivflow.tasks.records.parts import write_parquet
from _ivflow.tasks.sources.files import SourceFile
from _ivflow.tasks.store import journal, ledger
from _ivflow.tasks.store.bases import Base, StoredRun
from _ivflow.tasks.store.catalog import Catalog
from _ivflow.tasks.store.draft import Draft
from _ivflow.tasks.store.model import Output
from _ivflow.tasks.store.results import ShownResults


def compute(
    step: Step,
    settings: Settings,
    sources: Sequence[SourceFile],
    outputs: Mapping[str, Output],
    catalog: Catalog,
    engine: Engine,
    warnings: list[str],
    run_info: RunInfo | None,
) -> Output:
    """`outputs` are those of the stages so far. `warnings` is added to, even if the stage fails."""
    assert step.fingerprint
    assert step.basis
    folder, pinned = catalog.folder, pinned_outputs(settings, catalog)
    inputs = {name: outputs[name] for name in upstream(step.stage.name) if name in outputs}
    if step.stage.name == "baseline" and needs_refit(pinned, catalog):
        _refit(settings, catalog, engine)
    context = Context(
        settings,
        sources,
        inputs,
        catalog,
        engine,
        Draft(folder.scratch()),
        pinned,
        [step.basis["version"], step.basis["keys"]],
        warnings,
        run_info,
        step.marks,
        step.base,
        step.asked,
        step.has_overrides,
        step.as_of,
        step.with_older or step.stage.every_run,
    )
    try:
        with relayed(context.warn), ThreadPoolExecutor(1) as aside:
            if step.stage.reads_sources:  # every fit needs it, and reading leaves the interpreter idle
                aside.submit(import_module, "scipy.special")
            result = import_module(f"_ivflow.tasks.stages.{step.stage.name}").run(context)
    except pl.exceptions.ComputeError as error:
        if "parquet" not in str(error).lower():
            raise
        raise IvflowError(  # damage that left the part's size as it was
            f"{step.stage.name} cannot read a part stored in {folder.root}: {str(error).splitlines()[0]}",
            "`ivflow run --force` rebuilds the stored files from the source",
        ) from error
    output = Output(
        stage=step.stage.name,
        fingerprint=step.fingerprint,
        rows_in=result.rows_in,
        rows_out=result.rows_out,
        tables=context.draft.row_counts(),
        notes=result.notes.model_dump(mode="json"),
        warnings=context.warnings,
    )
    if undeclared := [table for table in output.tables if table not in step.stage.tables]:
        raise IvflowError(f"the stage {output.stage} wrote tables it does not declare: {listed(undeclared)}")
    folder.commit(context.draft.folder, output)
    folder.clear_scratch()
    return output


def _refit(settings: Settings, catalog: Catalog, engine: Engine) -> None:
    """Learn the pinned run's baseline and model again, from the intervals, settings and marks that it had."""
    run, draft = StoredRun.read(catalog, settings.fit.from_run or 0), Draft(catalog.folder.scratch())
    shown = ShownResults.of(catalog, run.run_id)
    for table in ("units", "intervals"):
        write_parquet(ledger.read(catalog, run.run_id, table), draft.path(table, 0))
    draft.write("scopes", shown.table("scopes"))
    intervals = run.outputs["aggregate"].model_copy(update={"fingerprint": uuid4().hex})
    catalog.folder.commit(draft.folder, intervals)
    sections = {name: run.config[name] for name in ("baseline", "fit", "seed")}
    then = Settings.model_validate(sections | {"source": settings.source})
    then = settings.model_copy(update={name: getattr(then, name) for name in sections})
    entries = journal.read(catalog.connection, journal.waiting(catalog.folder))
    entries.marks = [each for each in entries.marks if each.marked_at < run.started_at]
    for stage in (each for each in STAGES if each.name in ("baseline", "fit")):
        name, basis = run.outputs[stage.name].fingerprint, catalog.basis(stage.name, run.run_id)
        step = Step(stage, Action.RUN, name, basis, marks=entries.active_marks(), base=Base(run, None, 0))
        compute(step, then, (), {**run.outputs, "aggregate": intervals}, catalog, engine, [], None)

"""Runs one stage's function, and commits what it wrote."""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module

import polars as pl

from _ivflow.config.settings import Settings
from _ivflow.errors import IvflowError, listed
from _ivflow.flows.graph import upstream
from _ivflow.flows.periods import history_of
from _ivflow.flows.plan import Step, pinned_outputs
from _ivflow.tasks.context import Context, RunInfo, relayed
from _ivflow.tasks.records.engine import Engine
from _ivflow.tasks.sources.files import SourceFile
from _ivflow.tasks.store.catalog import Catalog
from _ivflow.tasks.store.draft import Draft
from _ivflow.tasks.store.model import Output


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
    folder = catalog.folder
    inputs = {name: outputs[name] for name in upstream(step.stage.name) if name in outputs}
    context = Context(
        settings,
        sources,
        inputs,
        catalog,
        engine,
        Draft(folder.scratch()),
        pinned_outputs(settings, catalog),
        [step.basis["version"], step.basis["keys"]],
        warnings,
        run_info,
        step.earlier,
        step.marks,
        step.base,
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
    whole = output.notes.get("with_old_units")
    output = output.model_copy(update={"fingerprint": whole}) if whole else output
    folder.commit(context.draft.folder, output)
    catalog.remade.add(output.fingerprint)
    if whole:
        output = history_of(output, step.fingerprint, catalog, settings)
    folder.clear_scratch()
    return output

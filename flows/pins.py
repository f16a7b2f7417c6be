"""The model that `fit.from_run` pins."""

from _ivflow.config.settings import Settings
from _ivflow.errors import InputError
from _ivflow.flows.graph import STAGES
from _ivflow.method import MONITORING_METHOD
from _ivflow.schemas.notes import BaselineNotes, DetectNotes
from _ivflow.tasks.store.catalog import Catalog
from _ivflow.tasks.store.model import Output


def pinned_outputs(settings: Settings, catalog: Catalog) -> dict[str, Output]:
    """The outputs that hold it; none if the key is not set."""
    if not (run_id := settings.fit.from_run):
        return {}
    outputs = catalog.outputs_of(run_id)
    if "detect" not in outputs or catalog.rows(
        "FROM _store.runs WHERE run_id = ? AND status = 'failed'", run_id
    ):
        raise InputError(
            f"fit.from_run: run {run_id} has no stored model", "`ivflow runs` lists the runs that are kept"
        )
    is_too_old = "baseline" in outputs and outputs["baseline"].noted(BaselineNotes).method == 1
    if is_too_old or (
        needs_refit(outputs, catalog) and outputs["detect"].noted(DetectNotes).method != MONITORING_METHOD
    ):
        raise InputError(
            f"fit.from_run: an earlier release made run {run_id}, whose baseline this one cannot restore",
            "name a newer run",
        )
    return {stage.name: outputs[stage.name] for stage in STAGES if stage.learns and stage.name in outputs}


def needs_refit(outputs: dict[str, Output], catalog: Catalog) -> bool:
    """A baseline and its model grow with the history, so only the latest and the pinned ones are kept."""
    return "baseline" in outputs and not all(
        catalog.output(outputs[each].fingerprint) for each in ("baseline", "fit")
    )

"""Starts a run, through Prefect or directly."""

import os
import sys
from collections.abc import Sequence
from pathlib import Path

from _ivflow.config.loading import load_settings
from _ivflow.config.settings import Settings
from _ivflow.errors import IvflowError
from _ivflow.flows.execution import Observer, execute
from _ivflow.flows.plan import Action, make_plan
from _ivflow.tasks.sources.files import find_sources
from _ivflow.tasks.store.model import Run
from _ivflow.tasks.store.session import open_catalog


def launch(
    config: Path, overrides: Sequence[str], *, direct: bool, observer: Observer
) -> tuple[Settings, Run]:
    settings = load_settings(config, overrides)
    if direct or not (_prefect_is_watching() or _has_work(settings)):
        return settings, execute(settings, observer)
    from _ivflow.flows.pipeline import run_as_flow

    return settings, run_as_flow(str(config.absolute()), list(overrides), observer)


def _prefect_is_watching() -> bool:
    """With a server of the user's own, or inside their flow, every run belongs in Prefect's history."""
    if "prefect" not in sys.modules:
        return bool(os.environ.get("PREFECT_API_URL"))
    from prefect.context import FlowRunContext
    from prefect.settings import get_current_settings

    return bool(get_current_settings().api.url or FlowRunContext.get())


def _has_work(settings: Settings) -> bool:
    """A server takes seconds to start: too long for a run that has nothing to do, or fails at once."""
    try:
        with open_catalog(settings.database_path, wait=0) as catalog:
            return any(
                step.action is Action.RUN for step in make_plan(settings, find_sources(settings), catalog)
            )
    except IvflowError as error:
        return error.exit_status != 2

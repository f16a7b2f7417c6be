"""Starts a run, through Prefect or directly, or shows what it would do."""

import os
import sys
from contextlib import nullcontext
from importlib import import_module
from typing import Any

from _ivflow.config.settings import Settings
from _ivflow.errors import InputError, TransientError
from _ivflow.flows.alerting.failures import alert_on_failure
from _ivflow.flows.execution import execute
from _ivflow.flows.graph import NAMES
from _ivflow.flows.observer import Observer
from _ivflow.flows.plan import Action, Step, make_plan
from _ivflow.flows.processes import temporary_server
from _ivflow.flows.reasons import reason
from _ivflow.flows.request import Request
from _ivflow.tasks.sources.finder import Sources
from _ivflow.tasks.store.model import Run
from _ivflow.tasks.store.session import open_catalog


def launch(request: Request, *, direct: bool, observer: Observer, frame: Any = None) -> tuple[Settings, Run]:
    with alert_on_failure(request, observer), Sources(frame) as sources:
        settings = request.settings()
        has_prefect = not direct and _user_has_prefect()
        due = [] if direct or has_prefect else _stages_due(request, settings, sources)
        if not (has_prefect or due):
            return settings, execute(request, settings, sources, observer)
        with nullcontext() if has_prefect else temporary_server() as server:
            # The server takes seconds to start. Meanwhile, import what the run will need.
            from _ivflow.flows.pipeline import run_as_flow

            if server:
                for name in ("fastapi", "scipy.special", *(f"_ivflow.tasks.stages.{each}" for each in due)):
                    import_module(name)
            return settings, run_as_flow(request, sources, observer, server)


def preview(request: Request) -> list[tuple[Step, str]]:
    """Each stage's step and the reason for it. Nothing is written."""
    settings = request.settings()
    with Sources() as sources, open_catalog(settings.database_path, wait=0) as catalog:
        steps = make_plan(request, settings, sources.find(settings), catalog)
        return [(step, reason(step, request, catalog)) for step in steps]


def _user_has_prefect() -> bool:
    """With a server of the user's own, or inside their flow, every run belongs in Prefect's history."""
    if "prefect" not in sys.modules:
        return bool(os.environ.get("PREFECT_API_URL"))
    from prefect.context import FlowRunContext
    from prefect.settings import get_current_settings

    return bool(get_current_settings().api.url or FlowRunContext.get())


def _stages_due(request: Request, settings: Settings, sources: Sources) -> list[str]:
    """The stages that would run. If none would, or the input is bad, a server is not worth starting."""
    try:
        with open_catalog(settings.database_path, wait=0) as catalog:
            steps = make_plan(request, settings, sources.find(settings), catalog)
        return [step.stage.name for step in steps if step.action is Action.RUN and not step.stage.every_run]
    except InputError:
        return []
    except TransientError:  # such as a locked database: the run will wait, and may find work
        return list(NAMES)

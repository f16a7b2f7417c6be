"""Starts a run, through Prefect or directly, or shows what it would do."""

import os
import sys

from _ivflow.config.settings import Settings
from _ivflow.errors import InputError, TransientError
from _ivflow.flows.execution import Observer, execute
from _ivflow.flows.plan import Action, Step, make_plan
from _ivflow.flows.reasons import reason
from _ivflow.flows.request import Request
from _ivflow.tasks.sources.files import find_sources
from _ivflow.tasks.store.model import Run
from _ivflow.tasks.store.session import open_catalog


def launch(request: Request, *, direct: bool, observer: Observer) -> tuple[Settings, Run]:
    settings = request.settings()
    if direct or not (_prefect_is_watching() or _has_work(request, settings)):
        return settings, execute(request, settings, observer)
    from _ivflow.flows.pipeline import run_as_flow

    return settings, run_as_flow(request, observer)


def preview(request: Request, settings: Settings) -> list[tuple[Step, str]]:
    """Each stage's step and the reason for it. Nothing is written."""
    with open_catalog(settings.database_path, wait=0) as catalog:
        steps = make_plan(request, settings, find_sources(settings), catalog)
        return [(step, reason(step, request, catalog)) for step in steps]


def _prefect_is_watching() -> bool:
    """With a server of the user's own, or inside their flow, every run belongs in Prefect's history."""
    if "prefect" not in sys.modules:
        return bool(os.environ.get("PREFECT_API_URL"))
    from prefect.context import FlowRunContext
    from prefect.settings import get_current_settings

    return bool(get_current_settings().api.url or FlowRunContext.get())


def _has_work(request: Request, settings: Settings) -> bool:
    """A server takes seconds to start: too long for a run that has nothing to do, or fails at once."""
    try:
        return any(step.action is Action.RUN for step, _ in preview(request, settings))
    except InputError:
        return False
    except TransientError:
        return True

"""Starts a run, through Prefect or directly, or shows what it would do."""

import os
import sys
from contextlib import ExitStack, nullcontext
from typing import Any

from _ivflow.config.monitors import warn_of_shared_database
from _ivflow.config.settings import Settings
from _ivflow.errors import InputError, TransientError
from _ivflow.flows.alerting.failures import alert_on_failure
from _ivflow.flows.building import find_sources
from _ivflow.flows.execution import execute
from _ivflow.flows.observer import Observer
from _ivflow.flows.plan import Action, Step, make_plan, reason
from _ivflow.flows.request import Request
from _ivflow.tasks.sources.finder import Sources
from _ivflow.tasks.store.model import Run
from _ivflow.tasks.store.session import open_catalog

_NEEDED_BY_A_RUN = ["_ivflow.flows.pipeline", "scipy.special", "_ivflow.tasks.stages.ingest"]


class SharedServer(ExitStack):
    """The Prefect API for any number of runs. Our own server starts for the first that needs it."""

    is_temporary: bool | None = None

    def start(self, observer: Observer) -> bool:
        """Returns whether the server is our own."""
        from _ivflow.flows.server import prefect_api  # imported late, since Prefect is slow to load

        if self.is_temporary is None:
            access = self.enter_context(prefect_api(observer.notice, preload=_NEEDED_BY_A_RUN))
            self.is_temporary = bool(access)
        return self.is_temporary


def launch(
    request: Request,
    *,
    direct: bool,
    observer: Observer,
    frame: Any = None,
    server: SharedServer | None = None,
) -> tuple[Settings, Run]:
    with (
        alert_on_failure(request, observer),
        Sources(frame) as sources,
        nullcontext(server) if server else SharedServer() as api,
    ):
        settings = request.settings()
        warn_of_shared_database(request.config, settings, observer.warn)
        is_users = not api.is_temporary and _user_has_prefect()
        if direct or not (is_users or _has_work(request, settings, sources)):
            return settings, execute(request, settings, sources, observer)
        temporary = api.start(observer)
        from _ivflow.flows.pipeline import run_as_flow

        return settings, run_as_flow(request, sources, observer, temporary)


def dry_run(request: Request, sources: Sources) -> None:
    """Raise what a direct run would raise. A run that succeeds writes no database."""
    observer = Observer()
    with alert_on_failure(request, observer):
        execute(request, request.settings(), sources, observer, publish=False)


def preview(request: Request) -> list[tuple[Step, str]]:
    """Each stage's step and the reason for it. Nothing is written."""
    settings = request.settings()
    with Sources() as sources, open_catalog(settings.database_path, wait=0) as catalog:
        steps = make_plan(request, settings, find_sources(request, settings, sources, catalog), catalog)
        return [(step, reason(step, request, catalog)) for step in steps]


def _user_has_prefect() -> bool:
    """With a server of the user's own, or inside their flow, every run belongs in Prefect's history."""
    if "prefect" not in sys.modules:
        return bool(os.environ.get("PREFECT_API_URL"))
    from prefect.context import FlowRunContext
    from prefect.settings import get_current_settings

    return bool(get_current_settings().api.url or FlowRunContext.get())


def _has_work(request: Request, settings: Settings, sources: Sources) -> bool:
    """Whether a stage is out of date. If none is, or the input is bad, a server is not worth starting."""
    try:
        with open_catalog(settings.database_path, wait=0) as catalog:
            steps = make_plan(request, settings, find_sources(request, settings, sources, catalog), catalog)
        return any(step.action is Action.RUN and not step.stage.every_run for step in steps)
    except InputError:
        return False
    except TransientError:  # such as a locked database: the run will wait, and may find work
        return True

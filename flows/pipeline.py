"""The Prefect flow: one task for each stage, joined as the graph joins them."""

import time
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from contextvars import ContextVar
from dataclasses import asdict, dataclass
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any
from uuid import UUID

import httpx
from prefect import flow, get_run_logger, runtime, task
from prefect.cache_policies import NO_CACHE
from prefect.client.orchestration import get_client
from prefect.client.schemas.filters import FlowRunFilter, FlowRunFilterId
from prefect.client.schemas.objects import State
from prefect.flow_engine import run_flow
from prefect.states import Completed

from _ivflow.config.monitors import warn_of_shared_database
from _ivflow.config.schedule import Retrying, duration
from _ivflow.config.settings import Settings
from _ivflow.errors import TransientError
from _ivflow.flows.alerting.failures import alert_on_failure
from _ivflow.flows.announce import announce
from _ivflow.flows.execution import execute
from _ivflow.flows.graph import Stage
from _ivflow.flows.observer import Observer, cause, outcome
from _ivflow.flows.plan import Action, Step
from _ivflow.flows.request import Request
from _ivflow.flows.server import warn_of_old_server
from _ivflow.tasks.sources.finder import Sources
from _ivflow.tasks.store.model import Run, StageRun

_RECORDING_TIMEOUT = 15.0
_STATE_NAMES = {Action.RUN: "Completed", Action.REUSE: "Reused", Action.SKIP: "Skipped"}


@dataclass
class _Caller(Observer):
    """What the flow shares with the code that started it. It is no parameter, as Prefect stores those.

    It writes to the log of the running task or flow, and passes progress on to the caller's `observer`.
    Messages are passed on only if that prints. Any other would log them, and the console would show both.
    """

    observer: Observer
    sources: Sources | None = None
    flow_run_id: UUID | None = None
    tasks_started: int = 0
    headline: str = ""
    event: UUID | None = None

    def notice(self, message: str) -> None:
        get_run_logger().info(message)
        if self.observer.prints:
            self.observer.notice(message)

    def warn(self, message: str) -> None:
        get_run_logger().warning(message)
        if self.observer.prints:
            self.observer.warn(message)

    def started(self, stage: Stage) -> None:
        self.observer.started(stage)

    def advanced(self, what: str, done: int, total: int) -> None:
        self.observer.advanced(what, done, total)

    def finished(self, stage: Stage, result: StageRun, warnings: Sequence[str]) -> None:
        get_run_logger().info(outcome(stage, result))
        for warning in warnings:
            get_run_logger().warning(warning)
        self.observer.finished(stage, result, warnings)


_caller: ContextVar[_Caller] = ContextVar("caller")


def _current_caller() -> _Caller:
    """The caller of the running flow; a blank one if a Prefect worker started it.

    The flow must not name `_caller` itself. Prefect pickles the flow for Dask's workers, with the globals
    that it names, and a context variable cannot be pickled. This function can.
    """
    return _caller.get(_Caller(Observer()))


class _Work:
    """A step and the function that carries it out, as a task's argument.

    Prefect pickles a running task's arguments for Dask's workers. The function holds the open database, and
    no worker calls it, so a placeholder is pickled instead. As a dataclass, Prefect would copy it.
    """

    def __init__(self, step: Step, carry_out: Callable[[], None]) -> None:
        self.step, self.carry_out = step, carry_out

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return object, ()


@task(cache_policy=NO_CACHE, persist_result=False, retries=0)  # fingerprints decide reuse
def _stage(work: _Work, parents: dict[str, Any]) -> Any:
    """The result is the fingerprint under which the stage's output is stored, or None if it is skipped.

    `parents` has the results of the stages that this one reads, from which Prefect draws the edges.
    """
    work.carry_out()
    return Completed(name=_STATE_NAMES[work.step.action], data=work.step.fingerprint)


def _as_task(caller: _Caller, states: dict[str, State[Any]], step: Step, work: Callable[[], None]) -> None:
    caller.tasks_started += 1
    name = step.stage.name
    # Passed as states, which Prefect turns into results: it could not trace a skipped stage's None.
    parents = {parent: states[parent] for parent in step.stage.reads}
    named = _stage.with_options(name=name, task_run_name=name)
    states[name] = named(_Work(step, work), parents, return_state=True)
    states[name].result()  # raises what the stage raised


def _execute(request: Request, caller: _Caller, retry: bool) -> tuple[Settings, Run]:
    """Execute the run, and start it again after a transient fault.

    Prefect's retries do not fit. A flow's have no condition, so bad input would be retried too, and their
    number is fixed before the config is read. A task's would repeat one stage under fingerprints of sources
    that may have changed since, and would miss a locked database, which is met before the first stage.
    """
    attempts = count(1)
    while True:
        settings, attempt = request.settings(), next(attempts)
        if attempt == 1 and not caller.sources:  # `launch`, which passes sources, has warned already
            warn_of_shared_database(request.config, settings, caller.warn)
        try:
            with Sources() as fresh:
                sources = caller.sources or fresh
                return settings, execute(request, settings, sources, caller, partial(_as_task, caller, {}))
        except (TransientError, OSError) as error:
            policy = settings.schedule or Retrying()
            if not retry or attempt > policy.retries:
                raise
            caller.warn(f"{cause(error)}; retry {attempt} of {policy.retries} in {policy.retry_delay}")
            time.sleep(duration(policy.retry_delay).total_seconds())


@flow(name="ivflow", persist_result=False, description="Run the stages that are out of date.")
def pipeline(
    config: str,
    overrides: list[str] | None = None,
    from_stage: str | None = None,
    to_stage: str | None = None,
    only: str | None = None,
    force: bool = False,
    retry: bool = True,
    alerts: bool = True,
    entities: list[str] | None = None,
    since: str | None = None,
    until: str | None = None,
) -> Run:
    """Run the stages that are out of date.

    Args:
        config: The path of the config file.
        overrides: Settings for this run only, such as "detect.mild=0.8".
        from_stage: Rerun this stage and those downstream of it.
        to_stage: Run no stage after this one.
        only: Rerun this stage and run no other.
        force: Rerun stages even if they are up to date.
        retry: Try again after a fault that may pass.
        alerts: Send the alerts that are due.
        entities: With `from_stage` or `force`, redo only these entities' buckets.
        since: The same for the buckets from this time on.
        until: The same for the buckets up to this time.
    """
    narrowed = tuple(entities or ()), since, until
    request = Request(
        Path(config), tuple(overrides or ()), from_stage, to_stage, only, force, alerts, *narrowed
    )
    caller = _current_caller()
    caller.flow_run_id = UUID(runtime.flow_run.id)
    warn_of_old_server(caller.warn)
    # Only `launch` passes sources, and it sends the failure alert itself.
    with nullcontext() if caller.sources else alert_on_failure(request, caller):
        settings, run = _execute(request, caller, retry)
    caller.headline, caller.event = announce(request.config, settings.database_path, run, caller.warn)
    get_run_logger().info(caller.headline)
    return run


def run_as_flow(request: Request, sources: Sources, observer: Observer, temporary: bool) -> Run:
    """Run the flow without retries, since someone is waiting. A `temporary` server stops right afterwards."""
    parameters: dict[str, Any] = asdict(request) | {"config": str(request.config.absolute()), "retry": False}
    token = _caller.set(caller := _Caller(observer, sources))
    try:
        run: Run = pipeline(**parameters)
        return run
    finally:
        _caller.reset(token)
        if temporary and caller.flow_run_id:
            with suppress(httpx.HTTPError):  # a gap in Prefect's history must not fail the run
                _wait_until_recorded(caller.flow_run_id, caller)


def run_scheduled(flow_run_id: UUID, observer: Observer) -> str:
    """Carry out the flow run that this process was started for. Returns its outcome in one line."""
    _caller.set(caller := _Caller(observer))
    with get_client(sync_client=True) as client:
        run_flow(pipeline, client.read_flow_run(flow_run_id))
    return caller.headline


def _wait_until_recorded(flow_run_id: UUID, caller: _Caller) -> None:
    """Wait until the server has stored the run's task states and event, which it does in the background."""
    deadline = time.monotonic() + _RECORDING_TIMEOUT
    own = FlowRunFilter(id=FlowRunFilterId(any_=[flow_run_id]))
    with get_client(sync_client=True) as client:

        def has_tasks() -> bool:
            tasks = client.read_task_runs(flow_run_filter=own)
            return sum(bool(each.state and each.state.is_final()) for each in tasks) >= caller.tasks_started

        def has_event() -> bool:
            query = {"filter": {"id": {"id": [str(caller.event)]}}}
            return bool(client.request("POST", "/events/filter", json=query).json()["total"])

        while not (has_tasks() and (not caller.event or has_event())) and time.monotonic() < deadline:
            time.sleep(0.03)

"""The Prefect flow: one task for each stage."""

import time
from contextvars import ContextVar
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path
from uuid import UUID

from prefect import flow, task
from prefect.cache_policies import NO_CACHE
from prefect.client.orchestration import get_client
from prefect.client.schemas.filters import FlowRunFilter, FlowRunFilterId

from _ivflow.flows.execution import Observer, Work, execute
from _ivflow.flows.plan import Step
from _ivflow.flows.request import Request
from _ivflow.flows.server import drain, prefect_api
from _ivflow.tasks.store.model import Output, Run

_RECORDING_TIMEOUT = 15.0


@dataclass
class _Caller:
    """What the flow shares with the code that started it, and Prefect need not store."""

    observer: Observer = field(default_factory=Observer)
    tasks_started: int = 0


_caller: ContextVar[_Caller] = ContextVar("caller")


def _as_task(caller: _Caller, step: Step, work: Work) -> Output | None:
    # Fingerprints decide reuse; Prefect's cache would hash and store more.
    @task(name=step.stage.name, task_run_name=step.stage.name, cache_policy=NO_CACHE, persist_result=False)
    def stage() -> Output | None:
        return work()

    caller.tasks_started += 1
    return stage()


@flow(name="ivflow", persist_result=False)
def pipeline(
    config: str,
    overrides: list[str] | None = None,
    from_stage: str | None = None,
    to_stage: str | None = None,
    only: str | None = None,
    force: bool = False,
) -> Run:
    """Run the stages of `config` that are out of date."""
    request = Request(Path(config), tuple(overrides or ()), from_stage, to_stage, only, force)
    caller = _caller.get(_Caller())
    return execute(request, request.settings(), caller.observer, partial(_as_task, caller))


def run_as_flow(request: Request, observer: Observer) -> Run:
    parameters = asdict(request) | {
        "config": str(request.config.absolute()),
        "overrides": list(request.overrides),
    }
    caller = _Caller(observer)
    token = _caller.set(caller)
    try:
        with prefect_api(observer.notice) as temporary:
            state = pipeline(**parameters, return_state=True)
            if temporary and state.state_details.flow_run_id:
                _wait_until_recorded(state.state_details.flow_run_id, caller.tasks_started)
            return state.result()
    finally:
        _caller.reset(token)


def _wait_until_recorded(flow_run_id: UUID, expected: int) -> None:
    """Task states reach the server as events, and it stores them some time later."""
    drain()
    deadline = time.monotonic() + _RECORDING_TIMEOUT
    own = FlowRunFilter(id=FlowRunFilterId(any_=[flow_run_id]))
    with get_client(sync_client=True) as client:
        while time.monotonic() < deadline:
            tasks = client.read_task_runs(flow_run_filter=own)
            if len(tasks) >= expected and all(each.state and each.state.is_final() for each in tasks):
                return
            time.sleep(0.1)

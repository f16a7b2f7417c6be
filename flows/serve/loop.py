"""Carries out the runs that Prefect's scheduler makes, never two of one monitor at a time.

Prefect's own runner needs a concurrency slot on the server to keep runs apart, and a killed run holds
that slot for minutes. A single loop needs no slot. Each run has its own process, so that its memory is
freed afterwards and a crash does not end the schedule.
"""

import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

import httpx
from prefect.exceptions import ObjectNotFound
from prefect.settings import PREFECT_CLIENT_MAX_RETRIES, temporary_settings

from _ivflow.errors import IvflowError
from _ivflow.flows.pipeline import cause
from _ivflow.flows.serve.deployment import Deployment, with_runs_due
from _ivflow.flows.serve.scheduled_run import ScheduledRun
from _ivflow.limits import memory_and_cores

Notice = Callable[[str], None]

API_FAULTS = (httpx.HTTPError, ObjectNotFound)
POLL_SECONDS = 1.0
_LONG_RUN = 300.0  # seconds, after which a run no longer counts, so that one that hangs holds up no other


@dataclass
class Served:
    config: Path
    deployment: Deployment
    log: Notice
    run: ScheduledRun | None = None
    all_closed: bool = False
    """Whether we know that no earlier flow run is left open."""


def client_retries(most: int) -> AbstractContextManager[object]:
    """Limit the retries of Prefect's client, which by default spends a minute on a server that is down."""
    return temporary_settings({PREFECT_CLIENT_MAX_RETRIES: most})


def serve_until_interrupted(monitors: Sequence[Served], own_server: bool, log: Notice) -> None:
    answering = True
    try:
        while True:
            for each in monitors:
                if (run := each.run) and run.has_ended():
                    each.run = None
                    run.finish()
            try:
                _follow_server(monitors)
                if not answering:
                    log("the Prefect server answers again")
                answering = True
            except API_FAULTS as error:
                if own_server and isinstance(error, httpx.ConnectError):
                    raise IvflowError(
                        "the local Prefect server has ended", "start `ivflow serve` again"
                    ) from None
                if answering:
                    log(f"waiting for the Prefect server: {cause(error)}")
                answering = False
            time.sleep(POLL_SECONDS)
    finally:
        running = [each.run for each in monitors if each.run]
        for run in running:
            run.interrupt()
        for run in running:
            run.stop()


def _follow_server(monitors: Sequence[Served]) -> None:
    """Stop the runs that were cancelled, and start those that are due."""
    with client_retries(0):
        for each in monitors:
            if (run := each.run) and run.is_cancelled():
                each.run = None
                run.cancel()
            if not each.run and not each.all_closed:
                each.deployment.close_abandoned()
                each.all_closed = True
        idle = {each.deployment.id: each for each in monitors if not each.run}
        due = with_runs_due([each.deployment for each in idle.values()])
    recent = sum(time.monotonic() - each.run.began < _LONG_RUN for each in monitors if each.run)
    most = min(max(memory_and_cores()[1], 2), 4)
    for each in (idle[identifier] for identifier in due[: max(most - recent, 0)]):
        each.all_closed = False
        with client_retries(0):  # not around the start of a run, which would inherit the setting
            flow_run_id = each.deployment.claim_next()
        if flow_run_id:
            each.run = ScheduledRun(each.config, each.deployment, flow_run_id, each.log)

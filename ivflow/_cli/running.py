"""`ivflow run`, for one monitor."""

from collections.abc import Sequence
from dataclasses import dataclass

from _ivflow.flows.launch import SharedServer, launch
from _ivflow.flows.request import Request
from ivflow._cli.progress import Progress
from ivflow._cli.summary import print_summary

FOUND = 3  # the exit status for --fail-on


@dataclass(frozen=True)
class Job:
    """The flags of `ivflow run`."""

    request: Request
    direct: bool
    fail_on: Sequence[str]


def run_one(job: Job, progress: Progress, server: SharedServer | None = None) -> int:
    """Returns the exit status, unless the run fails."""
    settings, done = launch(job.request, direct=job.direct, observer=progress, server=server)
    counts = print_summary(settings, done) | {"warnings": progress.warnings}
    return FOUND if any(counts[condition] for condition in job.fail_on) else 0

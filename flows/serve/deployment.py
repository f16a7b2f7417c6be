"""A project's deployment on a Prefect server, and the flow runs that the server makes for it."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Self
from uuid import UUID
from zoneinfo import ZoneInfo

from croniter import croniter
from prefect.client.orchestration import SyncPrefectClient
from prefect.client.schemas.actions import DeploymentScheduleCreate
from prefect.client.schemas.filters import FlowRunFilter
from prefect.client.schemas.objects import State
from prefect.client.schemas.responses import SetStateStatus
from prefect.client.schemas.schedules import CronSchedule, IntervalSchedule
from prefect.states import Cancelled, Crashed, Pending

from _ivflow.config.schedule import Schedule, duration
from _ivflow.errors import InputError
from _ivflow.flows.announce import project_name
from _ivflow.flows.pipeline import pipeline


def _anchor(schedule: Schedule) -> datetime:
    """Intervals count from a fixed Monday at midnight, so that a restart does not move the runs."""
    return datetime(2024, 1, 1, tzinfo=ZoneInfo(schedule.timezone))


def _timetable(schedule: Schedule) -> CronSchedule | IntervalSchedule:
    if schedule.cron:
        return CronSchedule(cron=schedule.cron, timezone=schedule.timezone)
    return IntervalSchedule(
        interval=duration(schedule.interval), anchor_date=_anchor(schedule), timezone=schedule.timezone
    )


def next_time(schedule: Schedule, now: datetime) -> datetime:
    """When the next run is due. Refuses a schedule that Prefect would reject, or never act on."""
    zone = ZoneInfo(schedule.timezone)
    try:
        _timetable(schedule)  # Prefect checks the fields
        if schedule.cron:
            return croniter(schedule.cron, now.astimezone(zone)).get_next(datetime)
        # Prefect counts days by the local clock, and shorter intervals in elapsed time.
        interval = duration(schedule.interval)
        now = now.astimezone(zone if interval.days else UTC)
        return (now + (_anchor(schedule) - now) % interval).astimezone(zone)
    except (ValueError, OverflowError):
        raise InputError(
            f'schedule: "{schedule.cron or schedule.interval}" names no time that will come',
            "cron's fields are minute (0-59), hour (0-23), day (1-31), month (1-12) and weekday (0-6)",
        ) from None


@dataclass(frozen=True)
class Deployment:
    client: SyncPrefectClient
    id: UUID

    @classmethod
    def register(cls, client: SyncPrefectClient, config: Path, schedule: Schedule) -> Self:
        """Create the deployment, or update and resume it."""
        identifier = client.create_deployment(
            client.create_flow(pipeline),
            project_name(config),
            description="Runs while `ivflow serve` does.",
            entrypoint="ivflow.prefect_flow.pipeline",
            schedules=[DeploymentScheduleCreate(schedule=_timetable(schedule))],
            parameters={"config": str(config)},
            parameter_openapi_schema=pipeline.parameters.model_dump_for_openapi(),
            paused=False,
        )
        return cls(client, identifier)

    def pause(self) -> None:
        # The client's own method sends a PATCH, which reads and then writes in one transaction. SQLite
        # refuses that at once if anything else has written meanwhile, as a run does when it is stopped.
        self.client.request("POST", "/deployments/{id}/pause_deployment", path_params={"id": self.id})

    def claim_next(self) -> UUID | None:
        """Take a flow run that is due, so that no one else starts it.

        Of the overdue runs that the schedule made, all but the latest are skipped. Runs that a person
        started are never skipped.
        """
        while True:  # after a long absence there is more than one page of them
            due = self.client.get_scheduled_flow_runs_for_deployments([self.id], datetime.now(UTC))
            missed = [run for run in due if run.auto_scheduled and not run.run_count][:-1]
            if not missed:
                break
            for run in missed:
                skipped: State[None] = Cancelled(name="Skipped", message="A later run takes its place.")
                self.client.set_flow_run_state(run.id, skipped, force=True)
        for run in due:
            if self.client.set_flow_run_state(run.id, Pending()).status is SetStateStatus.ACCEPT:
                return run.id
        return None

    def close_abandoned(self) -> None:
        """Mark every unfinished flow run as crashed. Call it only while no run is going."""
        state = {"type": {"any_": ["PENDING", "RUNNING", "CANCELLING"]}}
        unfinished = FlowRunFilter.model_validate({"deployment_id": {"any_": [self.id]}, "state": state})
        for run in self.client.read_flow_runs(flow_run_filter=unfinished):
            self.client.set_flow_run_state(run.id, Crashed(message="Its process ended early."), force=True)


def with_runs_due(deployments: Sequence[Deployment]) -> list[UUID]:
    """The ids of those that have a flow run due, starting with the one that has waited longest."""
    if not deployments:
        return []
    ids, now = [each.id for each in deployments], datetime.now(UTC)
    due = deployments[0].client.get_scheduled_flow_runs_for_deployments(ids, now)
    due.sort(key=lambda run: run.next_scheduled_start_time or now)
    return list(dict.fromkeys(run.deployment_id for run in due if run.deployment_id))

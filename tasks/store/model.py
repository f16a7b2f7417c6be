"""What the store knows about outputs and runs."""

from collections.abc import Mapping
from datetime import datetime
from enum import StrEnum
from typing import Any, TypeVar

from pydantic import BaseModel, Field, JsonValue

from _ivflow.schemas.notes import Scan

N = TypeVar("N", bound=BaseModel)


class RunStatus(StrEnum):
    SUCCEEDED = "succeeded"
    PARTIAL = "partial"
    TRIAL = "trial"
    FAILED = "failed"


class StageStatus(StrEnum):
    RAN = "ran"
    REUSED = "reused"
    SKIPPED = "skipped"
    FAILED = "failed"


class Output(BaseModel, frozen=True):
    """A reference to what a stage made under one fingerprint. It holds no rows."""

    stage: str
    fingerprint: str
    rows_in: int
    rows_out: int
    tables: dict[str, int]
    """The number of rows in each table."""
    notes: dict[str, JsonValue]
    """As stored; `noted` reads them."""
    warnings: list[str]

    def noted(self, kind: type[N]) -> N:
        """Its notes, as one of the classes in `schemas.notes`."""
        return kind.model_validate(self.notes)


def last_records(outputs: Mapping[str, Output]) -> Output:
    """Of a run's outputs, in order: the one whose records the intervals are made from."""
    return [output for output in outputs.values() if "records" in output.tables][-1]


class StageRun(BaseModel, frozen=True):
    stage: str
    status: StageStatus
    fingerprint: str | None = None
    rows_in: int | None = None
    rows_out: int | None = None
    seconds: float = 0.0
    basis: dict[str, Any] | None = None
    """What the fingerprint hashes, kept so that a plan can say what changed."""


class Run(BaseModel):
    """A run as far as it has got. Until it ends, it reads as one that was killed."""

    run_id: int
    started_at: datetime
    config: dict[str, Any]
    version: str
    from_run: int | None = None
    stages: list[StageRun] = []
    base_run: int | None = None
    """With a time column, the run that it builds on."""
    bucketing: str | None = None
    """Set if later runs may build on this one."""
    older: dict[str, Output] = Field(default={}, exclude=True)
    """The outputs that score its units before `baseline.history`, by stage."""
    scan: Scan | None = None
    """Of a database source, if the run made one."""
    finished_at: datetime | None = None
    status: RunStatus = RunStatus.FAILED
    error: str | None = "interrupted before its results were stored"

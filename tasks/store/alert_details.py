"""The fields of an alert that programs read."""

from datetime import datetime
from typing import Literal

from pydantic import BaseModel

Severity = Literal["warning", "critical"]


def severity_of(kind: str, verdict: str | None) -> Severity:
    return "critical" if kind in ("stale", "failed", "schema") or verdict == "extreme" else "warning"


class VariableDetails(BaseModel):
    variable: str
    direction: Literal["up", "down", "wider", "narrower"]
    lower: float | None
    upper: float | None
    usual_lower: float | None
    usual_upper: float | None
    mean: float | None = None
    """Only if the mean is what stands out."""
    usual_mean: float | None = None
    segment: str | None = None


class IncidentDetails(BaseModel):
    incident_id: str
    entity: str | None
    kind: str
    severity: Severity
    started: datetime
    ended: datetime | None
    bucket: datetime | None = None
    """The bucket that `variables` are from."""
    unit: str | None = None
    variables: list[VariableDetails] = []


class Details(BaseModel):
    """What an alert says, as data. It is stored with the alert, and webhooks get it under these names."""

    severity: Severity
    event_id: str | None = None
    incidents: list[IncidentDetails] = []

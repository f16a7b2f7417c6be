"""Sends alerts to a webhook. The manual documents their JSON, so fields may only be added."""

import json
import re
import time
from collections.abc import Iterator, Sequence
from datetime import UTC

from _ivflow.config.settings import Settings
from _ivflow.flows.alerting.links import link_of
from _ivflow.flows.alerting.posting import post
from _ivflow.flows.alerting.sending import Outcome
from _ivflow.tasks.store.journal import Alert

_LONGEST_TURN = 45  # seconds, after which no further request is started
_OF_ONE_BODY = re.compile("HTTP status (?!429|502|503|504)")


def send(settings: Settings, variable: str, alerts: Sequence[Alert]) -> Iterator[Outcome]:
    """An incident's alerts wait for its earlier ones, so that no end arrives before its start."""
    deadline, waiting, of_all = time.monotonic() + _LONGEST_TURN, set[str](), None
    for alert in alerts:
        incidents = {each.incident_id for each in alert.read_details().incidents}
        if of_all:
            outcome = of_all
        elif time.monotonic() > deadline:
            outcome = Outcome("earlier alerts took too long")
        elif incidents & waiting:
            outcome = Outcome("an earlier alert of the same incident is still to be delivered")
        elif (outcome := post(variable, body(settings, alert))).error:
            of_all = None if _OF_ONE_BODY.match(outcome.error) else outcome
        waiting |= incidents if outcome.error else set()
        yield outcome


def body(settings: Settings, alert: Alert) -> str:
    return json.dumps(
        {
            "version": 1,
            "monitor": settings.name,
            **alert.model_dump(
                mode="json", include={"alert_id", "incident_id", "kind", "entity", "bucket", "text"}
            ),
            "run_id": alert.raised_in,
            "raised_at": alert.raised_at.replace(tzinfo=UTC).isoformat(timespec="seconds"),
            "timezone": settings.source.timezone,
            "link": link_of(settings, alert),
            **json.loads(alert.read_details().model_dump_json()),  # which has null for what is not finite
        }
    )

"""An alert as the JSON that a webhook gets. The manual documents it, so fields may only be added."""

import json
from datetime import UTC

from _ivflow.config.settings import Settings
from _ivflow.flows.alerting.links import link_of
from _ivflow.tasks.store.journal import Alert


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

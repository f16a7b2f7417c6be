"""Links into the published report."""

from urllib.parse import quote

from _ivflow.config.settings import Settings
from _ivflow.tasks.store.journal import Alert


def link_to(settings: Settings, entity: str | None, unit: str | None, incident_id: str | None) -> str | None:
    """The place where the report's own list of incidents leads; without an entity, its first screen.

    `unit` is the one to explain. A silence has none, and is found by its id.
    """
    if entity is None:
        return _address(settings)
    if not settings.source.time:
        return _address(settings, unit=entity)
    return _address(settings, entity=entity, unit=unit, incident=None if unit else incident_id)


def link_of(settings: Settings, alert: Alert) -> str | None:
    details = alert.read_details()
    if len(details.incidents) > 1:
        return _address(settings, event=details.event_id)
    unit = next((each.unit for each in details.incidents if each.kind == "outlier"), None)
    return link_to(settings, alert.entity, unit, alert.incident_id)


def _address(settings: Settings, **place: str | None) -> str | None:
    report = settings.alerts.link if settings.alerts else None
    if report and report.count("/") == 2 and "?" not in report:  # Alertmanager refuses a # right after a host
        report += "/"
    coded = "&".join(f"{key}={quote(value, safe='')}" for key, value in place.items() if value is not None)
    if not report or not coded:
        return report
    # Dots and underscores are coded too, since a chat may take them for punctuation or emphasis.
    return f"{report}#" + coded.replace("_", "%5F").replace(".", "%2E").replace("~", "%7E")

"""Links into the published report."""

from urllib.parse import quote

from _ivflow.config.settings import Settings
from _ivflow.tasks.store.journal import Alert


def link_to(settings: Settings, entity: str | None, unit: str | None) -> str | None:
    """The place where the report's own list of incidents leads; without an entity, its first screen."""
    report = settings.alerts.link if settings.alerts else None
    if not report or entity is None:
        return report
    place = {"entity": entity, "unit": unit} if settings.source.time else {"unit": entity}
    # Dots and underscores are coded too, since a chat may take them for punctuation or emphasis.
    coded = (f"{key}={quote(value, safe='')}" for key, value in place.items() if value is not None)
    return f"{report}#" + "&".join(coded).replace("_", "%5F").replace(".", "%2E").replace("~", "%7E")


def link_of(settings: Settings, alert: Alert) -> str | None:
    incidents = alert.read_details().incidents
    if len(incidents) > 1 and (report := link_to(settings, None, None)):
        return f"{report}#incidents"
    return link_to(settings, alert.entity, incidents[0].unit if incidents else None)

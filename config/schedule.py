"""The [schedule] section."""

from _ivflow.config.section import Section


class Schedule(Section):
    cron: str | None = None
    timezone: str | None = None
    interval: str | None = None

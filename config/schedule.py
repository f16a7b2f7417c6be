"""The [schedule] section."""

import re
from datetime import timedelta
from typing import Annotated, Self

from pydantic import BeforeValidator, Field, model_validator

from _ivflow.config.section import Section, TimeZone, matching

_UNITS = {"s": "seconds", "m": "minutes", "h": "hours", "d": "days", "w": "weeks"}
# Only the shape: `serve` has Prefect check the fields, and Prefect is slow to import.
_CRON = r"\s*(\S+\s+){4}\S+\s*|@(hourly|daily|weekly|monthly|yearly)"
_NO_CRON = '"{}" needs five fields, as in "0 6 * * *": minute, hour, day, month, weekday'


def duration(text: object) -> timedelta:
    """The length of `"30s"`, `"5m"`, `"2h"`, `"1d"` or `"1w"`."""
    match = re.fullmatch(r"([0-9]{1,5}) ?([smhdw])", text) if isinstance(text, str) else None
    if not match or not int(match[1]):
        raise ValueError(f'{text!r} is not a duration; write one like "30s", "5m", "2h", "1d" or "1w"')
    return timedelta(**{_UNITS[match[2]]: int(match[1])})


def _duration(text: object) -> object:
    duration(text)
    return text


Duration = Annotated[str, BeforeValidator(_duration)]


class Retrying(Section):
    """These defaults also hold for a deployment whose config has no [schedule]."""

    retries: Annotated[int, Field(ge=0)] = 3
    retry_delay: Duration = "1m"


class Schedule(Retrying):
    cron: Annotated[str, matching(_CRON, _NO_CRON)] | None = None
    interval: Duration | None = None
    timezone: TimeZone = "UTC"

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if (self.cron is None) == (self.interval is None):
            raise ValueError('set exactly one of cron, such as "0 6 * * *", and interval, such as "1h"')
        return self

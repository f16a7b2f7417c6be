"""The [baseline] section."""

from datetime import date, datetime, timedelta
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, ConfigDict, Field, model_validator

from _ivflow.config.schedule import Duration
from _ivflow.config.section import Names, Section, TimeZone, matching

_TREND = r"auto|none|[1-9]\d{0,4} ?(m|h|d|w|mo|q|y)"


def period(text: str) -> tuple[datetime, datetime]:
    """The start and the end of a day such as `2025-03-01`; both are the same for a moment."""
    try:
        start = datetime.fromisoformat(text.strip())
    except ValueError:
        raise ValueError(f'"{text}" is not a time such as "2025-03-01" or "2025-03-01 14:00"') from None
    if start.tzinfo:
        raise ValueError(f'"{text}" has an offset; write it on the clock of the buckets')
    return start, start + timedelta(days=len(text.strip()) <= len("2025-03-01"))


def _time(value: Any) -> Any:
    """TOML has dates of its own, without quotes."""
    text = value.isoformat() if isinstance(value, date) else value
    if isinstance(text, str):
        period(text)
    return text


Time = Annotated[str, BeforeValidator(_time)]


class Exclusion(Section):
    model_config = ConfigDict(serialize_by_alias=True)

    start: Time | None = Field(None, alias="from")
    to: Time | None = None
    entity: Names = []

    @model_validator(mode="after")
    def _is_a_period(self) -> Self:
        if not (self.start or self.to or self.entity):
            raise ValueError("name a period with from and to, an entity, or both")
        if self.start and self.to and period(self.start)[0] > period(self.to)[1]:
            raise ValueError(f"from ({self.start}) is after to ({self.to})")
        return self


class Baseline(Section):
    by: Names | None = None
    season: Literal["auto", "none", "day", "week", "month", "year"] = "auto"
    trend: Annotated[str, matching(_TREND, '"{}" is not "auto", "none" or a window such as "28d"')] = "auto"
    size: Literal["auto", "none"] = "auto"
    holidays: Names = []
    exclude: list[Exclusion] = []
    history: Duration | None = None
    given: Names = []
    summer_time: TimeZone | None = None

    @property
    def needs_time(self) -> str | None:
        """The first key, if any, that means nothing without a time column."""
        timed = {name: getattr(self, name) not in ("auto", "none") for name in ("season", "trend")}
        timed |= {name: bool(getattr(self, name)) for name in ("holidays", "history", "summer_time")}
        timed["exclude"] = any(each.start or each.to for each in self.exclude)
        return next((name for name, is_set in timed.items() if is_set), None)

"""The [alerts] section."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, field_validator, model_validator

from _ivflow.config.schedule import Duration
from _ivflow.config.section import Names, Section, matching

DESTINATION_KEYS = ("notify_env", "webhook_env", "alertmanager_env")
_NO_LINK = 'give the address of the report, such as "https://example.org/report.html"'


def _change(value: Any) -> Any:
    if type(value) in (int, float) and value >= 0:
        return float(value)
    if not isinstance(value, str) or not re.fullmatch(r"\d+(\.\d+)? ?%", value):
        raise ValueError(f'{value!r} is neither a share such as "20%" nor an amount such as 5')
    return value


class VariableRule(Section):
    """Which changes of a variable are worth an alert."""

    direction: Literal["up", "down", "both"] = "both"
    min_change: Annotated[float | str, BeforeValidator(_change)] = 0.0

    def least_change(self, usual: float) -> float:
        """`min_change` as an amount. A percentage is of the `usual` value."""
        change = self.min_change
        return float(change.rstrip("% ")) / 100 * abs(usual) if isinstance(change, str) else change


class Alerts(Section):
    notify_env: Names = []
    window: Duration | None = None
    at_least: Literal["mild", "extreme"] = "mild"
    fresh_within: Duration | None = None
    variables: dict[str, VariableRule] = {}
    resolved: bool = True
    link: Annotated[str, matching(r"(https?|file)://[^\s#]+", _NO_LINK)] | None = None
    webhook_env: Names = []
    alertmanager_env: Names = []

    @property
    def destinations(self) -> list[str]:
        return [*self.notify_env, *self.webhook_env, *self.alertmanager_env]

    @model_validator(mode="after")
    def _each_variable_has_one_use(self) -> Self:
        if len(set(self.destinations)) < len(self.destinations):
            raise ValueError(f"a variable may be in only one of {', '.join(DESTINATION_KEYS)}")
        return self

    @field_validator(*DESTINATION_KEYS)
    @classmethod
    def _are_names(cls, names: list[str]) -> list[str]:
        # The error does not quote the value, which may be a URL with a secret in it.
        if not all(re.fullmatch(r"[A-Za-z_]\w*", name) for name in names):
            raise ValueError("name environment variables here, such as SLACK_URL, and put the URLs in those")
        return list(dict.fromkeys(names))

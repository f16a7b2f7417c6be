"""What every section of the config has in common."""

import re
from typing import Annotated
from zoneinfo import ZoneInfo, available_timezones

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict

from _ivflow.errors import suggest

# One name may stand for a list of one.
Names = Annotated[list[str], BeforeValidator(lambda value: [value] if isinstance(value, str) else value)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


def matching(pattern: str, complaint: str) -> AfterValidator:
    """For text that must match `pattern`. In the `complaint`, `{}` stands for the text."""

    def check(text: str) -> str:
        if not re.fullmatch(pattern, text):
            raise ValueError(complaint.format(text))
        return text

    return AfterValidator(check)


def _known_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        hint = suggest(name, sorted(available_timezones()), "time zones")
        raise ValueError(f'there is no time zone "{name}"; {hint}') from None
    return name


TimeZone = Annotated[str, AfterValidator(_known_zone)]

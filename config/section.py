"""What every section of the config has in common."""

from typing import Annotated

from pydantic import BaseModel, BeforeValidator, ConfigDict

# One name may stand for a list of one.
Names = Annotated[list[str], BeforeValidator(lambda value: [value] if isinstance(value, str) else value)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)

"""The [execution] section."""

import re
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from _ivflow.config.section import Section, matching

_SIZE = re.compile(r"(\d+(?:\.\d+)?)\s*([kmgt])(i?)b?", re.IGNORECASE)
_ADDRESS = r"(?i)((tcp|tls|wss?)://)?([\w.-]+|\[[\da-f:]+\]):\d{1,5}"
_NO_ADDRESS = '"{}" is not an address such as "tcp://scheduler:8786"'


def size_in_bytes(text: str) -> int:
    if not (match := _SIZE.fullmatch(text.strip())) or not float(match[1]):
        raise ValueError(f'"{text}" is not a size such as "2GB" or "512MiB"')
    return int(float(match[1]) * (1024 if match[3] else 1000) ** (1 + "kmgt".index(match[2].lower())))


class Execution(Section):
    memory_limit: str | None = None
    engine: Literal["local", "dask"] = "local"
    workers: Annotated[int, Field(ge=1, le=1024)] | None = None
    address: Annotated[str, matching(_ADDRESS, _NO_ADDRESS)] | None = None

    @field_validator("memory_limit")
    @classmethod
    def _is_a_size(cls, text: str) -> str:
        size_in_bytes(text)
        return text

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.address and self.engine != "dask":
            raise ValueError('address is that of a Dask scheduler: set engine = "dask"')
        if self.address and self.workers:
            raise ValueError("workers has no effect with address, since that cluster has its own")
        return self

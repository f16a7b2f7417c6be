"""What reading a file shows about it, besides its records."""

from collections.abc import Iterable
from typing import Any

from pydantic import BaseModel

from _ivflow.config.templates import assignment


class Proposal(BaseModel):
    """A guess that could be wrong. `init` writes its key; a run without that key only warns."""

    seen: str
    key: str
    """In [source]."""
    value: Any
    effect: str
    """What the key does, as in "sets them aside"."""

    @property
    def setting(self) -> str:
        return f"source.{assignment(self.key, self.value)}"

    @property
    def warning(self) -> str:
        return f"{self.seen}; {self.setting} {self.effect}"


class Findings(BaseModel):
    proposals: list[Proposal] = []
    units: dict[str, str] = {}
    """What columns are measured in, by `plain(name)`."""
    metrics: set[str] = set()
    """The columns made from a source in long form, by `plain(name)`."""
    text: set[str] = set()
    """The columns that the format defines as text, whatever they hold."""
    format: str | None = None
    """The name of a format whose columns `init` knows."""


def distinct(proposals: Iterable[Proposal]) -> list[Proposal]:
    """The first for each key, or for each column where a key has an entry for each."""
    first: dict[tuple[str, ...], Proposal] = {}
    for each in proposals:
        first.setdefault((each.key, *(each.value if isinstance(each.value, dict) else ())), each)
    return list(first.values())

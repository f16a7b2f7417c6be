"""What reading a file shows about it, besides its records."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from pydantic import BaseModel

from _ivflow.config.templates import assignment


@dataclass(frozen=True)
class Proposal:
    """A key that the data call for. `init` writes it."""

    seen: str
    key: str
    """In [source]."""
    value: Any
    effect: str
    """What the key does, as in "reads them as numbers"."""
    otherwise: str | None = None
    """What to set if it is wrong. None if the data prove it, so that a run applies it unasked."""

    @property
    def setting(self) -> str:
        return f"source.{assignment(self.key, self.value)}"


def merged(given: Any, proposed: Any) -> Any:
    """A proposed value, added to the `given` one, which stays."""
    if isinstance(given, dict):
        return given | {name: merged(given.get(name), each) for name, each in proposed.items()}
    if given is not None and isinstance(proposed, list):
        given = given if isinstance(given, list) else [given]
        return [*given, *(each for each in proposed if each not in given)]
    return proposed if given is None else given


class Findings(BaseModel):
    proposals: list[Proposal] = []
    units: dict[str, str] = {}
    """What columns are measured in, by `plain(name)`."""
    metrics: set[str] = set()
    """The columns made from a source in long form, by `plain(name)`."""
    folders: set[str] = set()
    """Those made from the names of folders."""
    text: set[str] = set()
    """The columns that the format defines as text, whatever they hold."""
    has_numbers_as_text: bool = False
    """Whether a column of JSON has both numbers and other values."""
    format: str | None = None
    """The name of a format that says something about its columns."""
    queries: list[tuple[str, datetime, datetime]] = []
    """For each reply of Prometheus whose series have no name: the file's name for them, and their span."""


def distinct(proposals: Iterable[Proposal]) -> list[Proposal]:
    """The first for each key, or for each column where a key has an entry for each."""
    first: dict[tuple[str, ...], Proposal] = {}
    for each in proposals:
        first.setdefault((each.key, *(each.value if isinstance(each.value, dict) else ())), each)
    return list(first.values())

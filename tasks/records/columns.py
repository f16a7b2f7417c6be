"""Finding the columns that a config names."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import TypeVar

from _ivflow.errors import InputError, suggest

T = TypeVar("T")
TIME = "_counter_time"
"""With a time column, each stored record has its time as a timestamp under this name."""


def plain(name: str) -> str:
    """A name without its letter case and stray spaces."""
    return " ".join(unicodedata.normalize("NFC", name).split()).casefold()


def find_column(name: str, available: Iterable[str], key: str) -> str:
    """The source's spelling of `name`, which the config gives under `key`."""
    available = list(available)
    if name in available:
        return name
    for candidate in available:
        if plain(candidate) == plain(name):
            return candidate
    raise InputError(f'{key}: the source has no column "{name}"', suggest(name, available, "columns"))


def find_columns(names: Iterable[str], available: Iterable[str], key: str) -> list[str]:
    available = list(available)
    return list(dict.fromkeys(find_column(name, available, key) for name in names))


def entry_for(column: str, table: Mapping[str, T]) -> T | None:
    """What a table in the config says about a column."""
    return next((value for name, value in table.items() if plain(name) == plain(column)), None)


def words(name: str) -> list[str]:
    """`FlightNum` and `flight_num` both give `flight` and `num`."""
    return re.findall(r"[^\W_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower()) or [""]

"""Finding the columns that a config names."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import TypeVar

from _ivflow.errors import InputError, suggest

T = TypeVar("T")
TIME = "_counter_time"
"""With a time column, each stored record has its time as a timestamp under this name."""
SWITCHED_OFF = ("", "0", "false", "f", "no", "n", "off", "none")
"""A column of text that is a cause is on wherever it holds anything else."""
ID_NAME = re.compile(
    r"(?i:(^|[\W_])(id|uuid|nr\.?|no\.)$|^id[\W_]|^(index|idx|row|rowid|row_?n\w*|no\.?|nr\.?|#)$)|[a-z]I[dD]$"
)
# A name alone is not enough: "hour" may hold durations. So each has the values that it can take.
CALENDAR = [
    ("year|yr|yyyy", 0, 2100),
    ("month|mnth|mon|monthofyear", 0, 12),
    ("day|dayofmonth|dom|mday", 0, 31),
    ("dayofyear|doy|yday", 0, 366),
    ("week|weekofyear|weeknum(ber)?|isoweek", 0, 53),
    ("weekday|dayofweek|dow|wday", 0, 7),
    ("hour|hr|hourofday", 0, 24),
    ("minute|second", 0, 59),
    ("quarter|qtr|season", 0, 4),
    ("(is)?((public|bank|school|state)?holiday|work(ing)?day|businessday|weekend|weekday)(flag)?", 0, 1),
]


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


def is_calendar_name(name: str) -> bool:
    return any(re.fullmatch(pattern, "".join(words(name))) for pattern, _, _ in CALENDAR)

"""The [source] section."""

import codecs
import re
from datetime import datetime, timedelta
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import BeforeValidator, Field, field_validator, model_validator

from _ivflow.config.address import holds_a_secret
from _ivflow.config.schedule import Duration, duration
from _ivflow.config.section import Names, Section, TimeZone

_EVERY = re.compile(
    r"([1-9]\d{0,3})?\s*(m|mins?|minutes?|h|hours?|d|days?|w|weeks?|mo|months?|q|quarters?|y|years?)"
)


def bucket_size(every: str) -> tuple[int, str]:
    """`"6h"` or `"week"` as a count and one of m (minutes), h, d, w, mo, q and y."""
    if not (match := _EVERY.fullmatch(every.strip().lower())):
        raise ValueError(
            f'"{every}" is not a bucket size such as "15m", "1h", "1d", "1w", "1mo", "1q" or "1y"'
        )
    if match[2] == "m" and "M" in every:
        raise ValueError(f'"{every}" could be minutes or months: write "m" or "mo"')
    count, unit = int(match[1] or 1), "mo" if match[2].startswith("mo") else match[2][0]
    if (unit == "h" and 24 % count) or (unit == "m" and 1440 % count):
        raise ValueError(f'"{every}" does not divide a day')
    return (count // 60, "h") if unit == "m" and count % 60 == 0 else (count, unit)


def _as_written(value: Any) -> Any:
    """A code such as -999 may be given as a number."""
    if isinstance(value, list):
        return list(map(_as_written, value))
    return str(value) if type(value) in (int, float) else value


def _delay(text: Any) -> Any:
    if isinstance(text, dict):
        return {column: _delay(each) for column, each in text.items()}
    if re.fullmatch("0+ ?[smhdw]?", str(text)):
        return "0m"
    duration(text)
    return text


def _one_or_several(value: Any) -> Any:
    names = value if isinstance(value, list) else [value]
    if value is not None and not (names and all(isinstance(name, str) for name in names)):
        raise ValueError("it should be a column's name, or a list of names")
    return names[0] if len(names) == 1 else value


def _names(columns: str | list[str] | None) -> list[str]:
    return [columns] if isinstance(columns, str) and columns else list(columns or ())


Codes = Annotated[Names, BeforeValidator(_as_written)]
Columns = Annotated[str | list[str] | None, BeforeValidator(_one_or_several)]


class Source(Section):
    # Where the records are.
    paths: Names = []
    database: str | None = None
    query: str | None = None
    password_env: str | None = None

    # What they mean.
    kind: Literal["records", "intervals"] | None = None
    unit: Names = []
    time: Columns = None
    every: str = "1d"
    timezone: TimeZone | None = None
    delay: Annotated[str | dict[str, str], BeforeValidator(_delay)] = "0m"
    lookback: Duration | None = None
    where: str | None = None
    record_id: str | None = None
    variable: Columns = None
    value: str | None = None
    bounds: dict[str, Annotated[list[str], Field(min_length=2, max_length=2)]] = {}
    text: Names = []
    numbers: Names = []
    counters: Names = []

    # How they were saved. What is not set is worked out for each file.
    sheet: str | Annotated[int, Field(ge=1)] | None = None
    member: str | None = None
    time_columns: bool = False
    encoding: str | None = None
    delimiter: Annotated[str, Field(pattern=r"^[\t -!#-~]$")] | None = None
    header_row: Annotated[int, Field(ge=1, le=1000)] | None = None
    comment: Literal["#", ""] | None = None
    totals: Literal["drop", "keep"] | None = None
    decimal: Literal[".", ","] | None = None
    percent: Literal["number", "fraction"] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    time_format: str | None = None
    missing: Codes = []
    missing_in: dict[str, Codes] = {}
    units: dict[str, str] = {}
    max_bad_share: Annotated[float, Field(ge=0, lt=1)] = 0.01
    on_bad_file: Literal["stop", "skip"] = "stop"

    # These have no effect. Configs that `init` once wrote have them.
    trim_labels: bool = False
    folders: bool | None = None

    @field_validator("database")
    @classmethod
    def _has_no_password(cls, address: str) -> str:
        if holds_a_secret(address):
            raise ValueError(
                "take the password out, and name its variable in source.password_env or as ${NAME}"
            )
        return address

    @field_validator("every")
    @classmethod
    def _canonical(cls, every: str) -> str:
        return "{}{}".format(*bucket_size(every))

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str) -> str:
        try:
            "a".encode(name)
        except (LookupError, ValueError):
            raise ValueError(f'"{name}" is not an encoding such as "utf-8" or "cp1252"') from None
        return codecs.lookup(name).name

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.database is None) != (self.query is None):
            raise ValueError("database and query go together")
        if self.database and self.paths:
            raise ValueError("set either paths, or database and query")
        if not self.time and (needless := {"every", "timezone", "delay", "lookback"} & self.model_fields_set):
            raise ValueError(f"{min(needless)} needs time, the column with the timestamps")
        if self.counters and self.kind == "intervals":
            raise ValueError("counters needs records, and not intervals")
        if self.value and not self.variable:
            raise ValueError("value needs variable, the column that says what each value measures")
        return self

    @property
    def time_parts(self) -> list[str]:
        return _names(self.time)

    @property
    def time_column(self) -> str | None:
        """A time in several columns is joined into one more, with a name such as `Date + Time`."""
        return " + ".join(self.time_parts) or None

    @property
    def variable_parts(self) -> list[str]:
        return _names(self.variable)

    @property
    def labels(self) -> list[str]:
        """The columns that say which record it is, and whose cells therefore stay as typed."""
        return [*self.unit, *self.text, *self.time_parts, *self.variable_parts, *_names(self.record_id)]

    def delay_of(self, column: str | None = None) -> timedelta:
        """How long a column goes on changing or, without one, how late records come."""
        text = self.delay.get(column or "", "0m") if isinstance(self.delay, dict) else self.delay
        return timedelta() if text == "0m" else duration(text)

    def now(self) -> datetime:
        """The time on the clock of the buckets: that of `timezone`, or else this machine's."""
        return datetime.now(ZoneInfo(self.timezone) if self.timezone else None).replace(tzinfo=None)

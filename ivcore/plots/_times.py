"""Times, read from labels. They are drawn as written, whatever the viewer's time zone."""

import re
from datetime import UTC, datetime

import numpy as np

from ivcore._support.errors import DataError

_TIME = re.compile(
    r"(?:^|\s)(\d{4})(?:-W(\d\d)|-Q([1-4])|-(\d\d)(?:-(\d\d)(?:[ T](\d\d)(?::(\d\d)(?::(\d\d))?)?)?)?)(?!\d)"
)
_YEAR = re.compile(r"(?:^|/ )([12]\d{3})(?:$| /)")


def milliseconds(label: object) -> float:
    """Since 1970, for a date, a time, or a label such as "north / 2021-03-01 14:00"."""
    if isinstance(label, np.datetime64):
        label = label.astype("datetime64[ms]").item()
    try:
        moment = label if isinstance(label, datetime) else _parsed(str(label))
        return moment.replace(tzinfo=UTC).timestamp() * 1000
    except ValueError:
        raise DataError(
            f'"{label}" holds no time such as 2021-03-01; give each unit\'s time in times='
        ) from None


def _parsed(label: str) -> datetime:
    if not (found := _TIME.search(label)):
        if year_only := _YEAR.search(label):
            return datetime(int(year_only[1]), 1, 1)
        raise ValueError(label)
    year, week, quarter, month, day, hour, minute, second = (int(part or 0) for part in found.groups())
    if week:
        return datetime.fromisocalendar(year, week, 1)
    return datetime(year, 3 * quarter - 2 if quarter else month, day or 1, hour, minute, second)

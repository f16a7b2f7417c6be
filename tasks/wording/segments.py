"""The sentence that says which part of a unit accounts for a variable's move."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from _ivflow.errors import counted

Conditions = Mapping[str, str | None]

_LONGEST_VALUE, _MOST_WORDS, _FEWEST_TO_NAME = 40, 4, 10
_FEW_RECORDS = 20  # of fewer, "all moved alike" would claim too much
_OF_AN_INTERVAL = {"mean": "the mean is ", "lower": "the lower bound is ", "upper": "the upper bound is "}


@dataclass(frozen=True)
class Move:
    """Of a variable in a whole unit."""

    statistic: str
    is_aggregate: bool
    in_percent: bool
    value: float
    usual: float
    n_records: int


@dataclass(frozen=True)
class Finding:
    """A segment. `value` and `usual` are NaN where it has no values."""

    conditions: Conditions
    share: float
    value: float
    usual: float
    n_records: int
    usual_records: float

    @property
    def is_private(self) -> bool:
        count = self.n_records or self.usual_records
        return not all(each is None or may_be_named(each, count) for each in self.conditions.values())


def label(conditions: Conditions) -> str:
    """As in "cdn = 5 and bitrate = 500"."""
    return " and ".join(
        f"{column} is null" if value is None else f"{column} = {shown(value)}"
        for column, value in conditions.items()
    )


def shown(value: str) -> str:
    """On one line, and in quotes if its ends could not be seen otherwise."""
    if len(value) > _LONGEST_VALUE:
        value = value[: _LONGEST_VALUE - 1] + "…"
    return value if value and value.isprintable() and value == value.strip() else repr(value)


def may_be_named(value: str, n_records: float) -> bool:
    """In an alert. A value that few records share may be personal, as may an email or free text."""
    is_label = len(value) <= _LONGEST_VALUE and len(value.split()) <= _MOST_WORDS and "@" not in value
    return is_label and n_records >= _FEWEST_TO_NAME


def _phrase(conditions: Conditions) -> str:
    """As in "cdn 5 with bitrate 500"."""
    first, *others = (
        f"a missing {column}" if value is None else f"{column} {shown(value)}"
        for column, value in conditions.items()
    )
    return f"{first} with {' and '.join(others)}" if others else first


def _figures(move: Move, *values: float) -> list[str]:
    """With the fewest digits that tell them apart."""
    scaled, sign = ([100 * each for each in values], "%") if move.in_percent else (list(values), "")
    for digits in range(2 if move.in_percent else 3, 16):
        texts = [
            f"{each:,.0f}" if 10 ** (digits - 1) <= abs(each) < 1e13 else f"{each + 0.0:.{digits}g}"
            for each in scaled
        ]
        if len(set(texts)) == len(set(scaled)):
            break
    return [text + sign for text in texts]


def sentence(move: Move, leading: Finding | None) -> str:
    """It has no final full stop."""
    if math.isnan(move.value - move.usual):
        return "Its segments cannot be compared, as it or the usual units have no value"
    change = "rise" if move.value > move.usual else "fall"
    if leading is None:
        if move.value == move.usual:
            return "No segment stands out, as the usual units have the same value"
        records = counted(move.n_records, "record")
        if move.n_records < _FEW_RECORDS:
            return f"No segment stands out in only {records}"
        return f"No segment accounts for the {change}: all moved alike, as far as {records} can tell"
    # Other segments may have moved the other way, which makes a share greater than the whole.
    part = f"{leading.share:.0%} of the {change}" if leading.share < 0.995 else f"all of the {change}"
    if not leading.n_records:
        count = round(leading.usual_records)
        usually = counted(count, "record") if count else "a record now and then"
        return f"{label(leading.conditions)} is gone, which accounts for {part}: it usually has {usually}"
    if not leading.usual_records:
        records = counted(leading.n_records, "record")
        return f"{label(leading.conditions)} is new, which accounts for {part}: it has {records}"
    start = f"{part.capitalize()} is in {_phrase(leading.conditions)}"
    if math.isnan(leading.value - leading.usual):
        return f"{start}, which {'has no value now' if math.isnan(leading.value) else 'usually has no value'}"
    value, usual = _figures(move, leading.value, leading.usual)
    what = "" if move.is_aggregate else _OF_AN_INTERVAL[move.statistic]
    text = f"{start}: {what}{value} there, against a usual {usual}"
    # An average also moves when a segment that is as it always was grows or shrinks.
    if move.statistic == "mean" and not 0.5 < leading.n_records / leading.usual_records < 2:
        text += f", in {counted(leading.n_records, 'record')} against a usual {leading.usual_records:,.0f}"
    return text

"""What the columns are watched for, in words and in SQL.

A profile counts a unit's cells by key. A key is a measure, and after a colon any detail: `values:toys`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from _ivflow import duck
from _ivflow.tasks.wording.segments import may_be_named, shown

MEASURES = ("missing", "repeats", "zeros", "negatives", "extremes", "values", "shape", "length")
"""The most telling first."""
WHOLE_ROWS = "rows"
"""Stands for a column where all are meant together."""
LONGEST_LABEL = 40
LENGTHS = [*range(12), *(round(12 * 1.3**power) for power in range(40))]
"""Where each class of lengths starts."""


class Shape(NamedTuple):
    pattern: str
    """One that means the same to polars and to DuckDB."""
    words: str


SHAPES = {
    "spaces": Shape(r"^\s|\s$", "stray spaces"),
    "garbled": Shape(r"[\p{Cc}\x{fffd}]|[ÂÃ][\x{80}-\x{bf}]|â€", "garbled characters"),
    "small": Shape(r"\p{Ll}", "small letters"),
    "capitals": Shape(r"\p{Lu}", "capital letters"),
    "digits": Shape("[0-9]", "digits"),
    "symbols": Shape(r"[^\p{L}\p{N}\s]", "punctuation or symbols"),
}
_STATES = {"missing": "is missing", "zeros": "is 0", "negatives": "is negative", "repeats": "repeats"}
_TESTS = {"zeros": "= 0", "negatives": "< 0"}
_DOUBLED = 0.1  # so many more repeats suggest a second load


@dataclass(frozen=True)
class Rate:
    """Of the cells with one key, in one unit."""

    detail: str
    value: float
    usual: float
    n_records: int
    is_new: bool


def percent(share: float) -> str:
    """With the digits that tell it from none and from all."""
    nearest = min(share, 1 - share)
    return f"{share:.{0 if nearest < 1e-4 else max(-math.floor(math.log10(nearest * 100)), 0)}%}"


def phrase(column: str, measure: str, rates: Sequence[Rate]) -> str:
    """`rates` are those that moved, the one that moved most first. It has no final full stop."""
    first = rates[0]
    if measure == "extremes":
        return f"{column} holds {float(first.detail):,.10g}, far beyond its other values"
    if measure == "values":
        return f"{column} {', and '.join(_of_value(each, is_first=each is first) for each in rates)}"
    state = _STATES.get(measure)
    if measure == "shape":
        state = f"has {SHAPES[first.detail].words}"
    elif measure == "length":
        state = f"has a length of {' to '.join(map(str, dict.fromkeys(_lengths(first))))}"
    elif column == WHOLE_ROWS:
        column, state = "whole rows", "repeat"
    usual = {"0%": "none", "100%": "all"}.get(percent(first.usual), percent(first.usual))
    text = f"{column} {state} in {percent(first.value)} of records; usually in {usual}"
    is_doubled = measure == "repeats" and first.value - first.usual > _DOUBLED
    return f"{text}. The load may have run twice" if is_doubled else text


def _of_value(rate: Rate, *, is_first: bool) -> str:
    is_named = may_be_named(rate.detail, round(max(rate.value, rate.usual) * rate.n_records))
    value, usual = f"{percent(rate.value)} of records", f"usually {percent(rate.usual)}"
    name = shown(rate.detail) if is_named else "one value"
    if rate.is_new:
        return f"{'has' if is_first else 'it has'} a new value{f', {name}' * is_named} ({value})"
    if not rate.value:
        return f"has lost {name} ({usual})" if is_first else f"{name} is gone ({usual})"
    return f"has {name} in {value} ({usual})" if is_first else f"{name} is in {value} ({usual})"


def _lengths(rate: Rate) -> tuple[int, int]:
    shortest = int(rate.detail)
    return shortest, next((each - 1 for each in LENGTHS if each > shortest), 2**31)


def condition(column: str, measure: str, rate: Rate) -> str:
    """SQL that holds for the records at fault, other than repeats. `column` is SQL too."""
    text = f"{column}::VARCHAR"
    if measure == "missing":
        test = f"coalesce(trim({text}), '') IN ('', 'nan', 'inf', '-inf')"
    elif measure == "values":
        test = f"lower(trim(left({text}, {LONGEST_LABEL + 1}))) = lower(trim({duck.text(rate.detail)}))"
    elif measure == "shape":
        test = f"regexp_matches({text}, {duck.text(SHAPES[rate.detail].pattern)})"
    elif measure == "length":
        test = "length({}) BETWEEN {} AND {}".format(text, *_lengths(rate))
    else:
        test = f"{column} {_TESTS.get(measure) or f'= {duck.text(rate.detail)}::DOUBLE'}"
    return test if rate.value > rate.usual else f"NOT ({test})"

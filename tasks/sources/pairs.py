"""Columns that together give one interval: two bounds, or a centre and a width."""

import re
from collections.abc import Iterable
from typing import Literal

from pydantic import BaseModel

from _ivflow.tasks.records.columns import plain

Form = Literal["bounds", "range", "radius"]
UNNAMED = "value"

_CENTER = "cent(?:er|re)s?|mid(?:point)?"
_WORDS: list[tuple[Form, str, str]] = [
    ("bounds", "min(?:imum)?", "max(?:imum)?"),
    ("bounds", "lb", "ub"),
    ("bounds", "lower(?:[ _]?bound)?", "upper(?:[ _]?bound)?"),
    ("bounds", "low?", "hi(?:gh)?"),
    ("range", _CENTER, "ranges?|width"),
    ("radius", _CENTER, "radius|half[ _]?(?:range|width)"),
]
_SEPARATORS = " _.-:/,"


class Pair(BaseModel):
    first: str
    second: str
    form: Form = "bounds"


def _stems(name: str, word: str) -> Iterable[str]:
    """What is left of `name` without each occurrence of `word`: at either end, or as a word of its own."""
    pattern = rf"^(?:{word})|(?:{word})$|(?<![^\W_])(?:{word})(?![^\W_])"
    for match in reversed(list(re.finditer(pattern, name, re.IGNORECASE))):
        before, after = name[: match.start()], name[match.end() :]
        if before.endswith(("(", "[")) and after.startswith((")", "]")):
            before, after = before[:-1], after[1:]
        yield " ".join(filter(None, (before.rstrip(_SEPARATORS), after.lstrip(_SEPARATORS))))


def find_pairs(names: Iterable[str]) -> dict[str, Pair]:
    """By variable, in the order of the columns. Bare `Low` and `High` give the variable "value"."""
    names = list(names)
    pairs: dict[str, Pair] = {}
    used: set[str] = set()
    for form, first_word, second_word in _WORDS:
        seconds = {plain(stem): name for name in names for stem in _stems(name, second_word)}
        for name in names:
            for stem in _stems(name, first_word):
                partner, variable = seconds.get(plain(stem)), stem or UNNAMED
                is_free = not {name, partner} & used and plain(variable) not in map(plain, pairs)
                if partner and partner != name and is_free:
                    pairs[variable] = Pair(first=name, second=partner, form=form)
                    used |= {name, partner}
    variable_of = {name: variable for variable, pair in pairs.items() for name in (pair.first, pair.second)}
    return {variable_of[name]: pairs[variable_of[name]] for name in names if name in used}

"""Columns that are the two bounds of one interval."""

import re
from collections.abc import Iterable

from _ivflow.tasks.columns import plain

_FORMS = [
    re.compile(r"(?P<side>lb|ub)_(?P<name>.+)", re.IGNORECASE),
    re.compile(r"(?P<name>.+)_(?P<side>min|max)", re.IGNORECASE),
]
_LOWER = {"lb", "min"}


def find_pairs(names: Iterable[str]) -> dict[str, list[str]]:
    """The lower and upper column of each variable that has both."""
    sides: dict[str, dict[bool, str]] = {}
    spelling: dict[str, str] = {}
    for name in names:
        if match := next(filter(None, (form.fullmatch(name) for form in _FORMS)), None):
            variable = spelling.setdefault(plain(match["name"]), match["name"])
            sides.setdefault(variable, {})[match["side"].lower() in _LOWER] = name
    return {variable: [found[True], found[False]] for variable, found in sides.items() if len(found) == 2}

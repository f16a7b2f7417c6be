"""Globs over names that are not on a disk, and the names that hold no data."""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase

# What Spark, Hadoop and Delta keep beside the data; the lock file of an open workbook; and our exports.
_NO_DATA = re.compile(
    r"(?<=/)((?:_temporary|_delta_log|_spark_metadata)(?=/)|ivflow-export-(?=[0-9a-f]{16}/)"
    r"|ivflow-export\.json$|~\$|_SUCCESS$|_(?:common_)?metadata$"
    r"|_(?:started|committed)_(?=\d+$|vacuum))|_\$folder\$$"
)


def holds_data(location: str, pattern: str) -> bool:
    """A pattern that spells out one of those names gets it."""
    return all(match[0] in pattern for match in _NO_DATA.finditer(location))


def matches(location: str, pattern: str) -> bool:
    """As `glob` does it: `**` is any number of folders, and no wildcard stands for a hidden name."""
    return location == pattern or _match(location.split("/"), pattern.split("/"))


def _match(names: Sequence[str], parts: Sequence[str]) -> bool:
    if not names or not parts:
        return not names and not parts
    if parts[0] == "**":
        is_passed = not names[0].startswith(".") and (
            len(names) == len(parts) == 1 or _match(names[1:], parts)
        )
        return is_passed or _match(names, parts[1:])
    is_hidden = names[0].startswith(".") and not parts[0].startswith(".")
    return not is_hidden and fnmatchcase(names[0], parts[0]) and _match(names[1:], parts[1:])

"""Globs over names that are not on a disk, and the names that hold no data."""

import json
import re
from collections.abc import Callable, Iterable, Sequence
from fnmatch import fnmatchcase

SPARK_LOG = "_spark_metadata"
_SPARK_ENTRY = re.compile(r"\d+(\.compact)?")
# What Spark, Hadoop and Delta keep beside the data; the lock file of an open workbook; and our exports.
_NO_DATA = re.compile(
    r"(?<=/)((?:_temporary|_delta_log|_spark_metadata)(?=/)|ivflow-export-(?=[0-9a-f]{16}/)"
    r"|ivflow-export\.json$|~\$|_SUCCESS$|_(?:common_)?metadata$"
    r"|_(?:started|committed)_(?=\d+$|vacuum))|_\$folder\$$"
)


def holds_data(location: str, pattern: str) -> bool:
    """A pattern that spells out one of those names gets it."""
    return all(match[0] in pattern for match in _NO_DATA.finditer(location))


def orphans(paths: Iterable[str], root: str, log: Iterable[str], read: Callable[[str], bytes]) -> set[str]:
    """The files that a streaming Spark job at `root` wrote, but never committed. `log` names its entries."""
    entries = sorted(filter(_SPARK_ENTRY.fullmatch, log), key=lambda name: int(name.partition(".")[0]))
    # A compacted entry holds all before it.
    needed = entries[max((place for place, name in enumerate(entries) if "." in name), default=0) :]
    texts = (read(f"{root}/{SPARK_LOG}/{name}") for name in needed)
    lines = (json.loads(line) for text in texts for line in text.splitlines() if line.startswith(b"{"))
    # By the files' own names. Spark makes them unique, while the paths in its log may be another machine's.
    committed = {each["path"].rpartition("/")[2] for each in lines if each.get("action") == "add"}
    names = {path: path.rpartition("/")[2] for path in paths if path.startswith(f"{root}/")}
    return {path for path, name in names.items() if name.startswith("part-") and name not in committed}


def matches(location: str, pattern: str) -> bool:
    """As `glob` does it: `**` is any number of folders, and no wildcard stands for a hidden name."""
    return location == pattern or _match(location.split("/"), pattern.split("/"))


def _match(names: Sequence[str], parts: Sequence[str]) -> bool:
    if not names or not parts:
        return not names and not parts
    if parts[0] == "**":
        is_last = len(names) == len(parts) == 1
        is_passed = not names[0].startswith(".") and (is_last or _match(names[1:], parts))
        return is_passed or _match(names, parts[1:])
    is_hidden = names[0].startswith(".") and not parts[0].startswith(".")
    return not is_hidden and fnmatchcase(names[0], parts[0]) and _match(names[1:], parts[1:])

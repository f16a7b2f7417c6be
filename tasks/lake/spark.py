"""The output of a streaming Spark job, whose log lists the files that it has committed."""

import json
import re
from collections.abc import Iterable

LOG = "_spark_metadata"
_ENTRY = re.compile(r"\d+(\.compact)?")


def needed_entries(names: Iterable[str]) -> list[str]:
    """Of the log's files, the latest compacted one, which holds all before it, and those after it."""
    entries = sorted(filter(_ENTRY.fullmatch, names), key=lambda name: int(name.partition(".")[0]))
    return entries[max((place for place, name in enumerate(entries) if "." in name), default=0) :]


def committed(entries: Iterable[bytes]) -> set[str]:
    """The files' own names. Spark makes them unique, while the paths in its log may be another machine's."""
    lines = (json.loads(line) for each in entries for line in each.splitlines() if line.startswith(b"{"))
    return {each["path"].rpartition("/")[2] for each in lines if each.get("action") == "add"}

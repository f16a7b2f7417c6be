"""Makes column names of a header's cells."""

import re
import unicodedata
from collections.abc import Sequence

from _ivflow.errors import listed
from _ivflow.tasks.records.columns import plain
from _ivflow.tasks.sources.formats.batches import ReadJob

MOST_COLUMNS = 5_000
RESERVED = {"_unit", "_file", "_row", "_record", "_reason", "_position", "_item", "_bucket", "_counter_time"}
_UNNAMED = re.compile(r"unnamed: \d+|\.\.\.\d+|__unnamed__\d+", re.IGNORECASE)  # from pandas and R
_RSDA_TYPE = re.compile(r"\$[A-Za-z]")


def is_rsda(cells: Sequence[str]) -> bool:
    """Whether this is a header from the R package RSDA, which puts `$I` before each interval variable."""
    return "$I" in (cell.strip() for cell in cells)


def is_unnamed(name: str) -> bool:
    return bool(re.fullmatch(r"column\d+", name))


def tidy_name(cell: str) -> str:
    return " ".join(unicodedata.normalize("NFC", cell).replace("\u200b", "").replace("\0", "").split())


def is_pattern(name: str) -> bool:
    """Whether polars would take it for a pattern, and not a name."""
    return name == "*" or (name.startswith("^") and name.endswith("$"))


def column_names(job: ReadJob, cells: Sequence[str]) -> list[str | None]:
    """A distinct name for each cell of a header; None for a column that is not to be read."""
    if len(cells) > MOST_COLUMNS:
        raise job.error(f"it has {len(cells):,} columns, and the limit is {MOST_COLUMNS:,}")
    tidy = list(map(tidy_name, cells))
    wanted: Sequence[str | None] = _rsda_names(job, tidy) if is_rsda(tidy) else tidy
    given = {plain(name) for name in wanted if name}
    names: list[str | None] = []
    taken: set[str] = set()
    for place, name in enumerate(wanted, 1):
        if name is not None:
            stem = name if name and not _UNNAMED.fullmatch(name) else f"column{place}"
            stem = f"source{stem}" if plain(stem) in RESERVED else stem
            stem += "_" * is_pattern(stem)
            new, copy = stem, 1
            while plain(new) in taken or (new != name and plain(new) in given):
                copy += 1
                new = f"{stem}_{copy}"
            if name and new != name and not _UNNAMED.fullmatch(name):
                job.warn(f'column {place}, "{name}", is called "{new}", as its name is taken')
            taken.add(plain(name := new))
        names.append(name)
    return names


def _rsda_names(job: ReadJob, cells: Sequence[str]) -> list[str | None]:
    """In RSDA's format a marker column starts each variable; after `$I` come its two bounds."""
    names: list[str | None] = []
    skipped: dict[str, None] = {}
    kind, start = "", 0
    for place, cell in enumerate(cells):
        if _RSDA_TYPE.fullmatch(cell):
            kind, start = cell, place
        offset = place - start
        if not kind:
            names.append(cell or "unit")
        elif kind == "$I" and offset in (1, 2):
            names.append(f"{cells[start + 1]}_{'min' if offset == 1 else 'max'}")
        else:
            names.append(None)
            if offset == 1:
                skipped[f"{cell} ({kind})"] = None
    if skipped:
        job.warn(f"skipped the RSDA variables that are not intervals: {listed(skipped, 20)}")
    return names

"""The shape of the records among a table's first rows, against which the other rows are judged."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache

from _ivflow.tasks.sources.values.measures import is_unit
from _ivflow.tasks.sources.values.numbers import MISSING

Cells = Sequence[str]
"""As text, with "" for an empty one."""
Row = tuple[int, Cells]
"""With its line number."""

SAMPLE_ROWS = 1_100
VALUE = re.compile(r"[\W_]*\d(?:[\W\d_]|(?<=\d)[eETZ])*")  # a number, date or interval; no word
_TIME = re.compile(r"\d{1,4}([-/.])\w{1,3}\1\d{2,4}(?:$|[ T]\d)|\d\d?:\d\d(?::\d\d)?(?: ?[AP]M)?$")
_TYPE = re.compile(
    r"\d+[sdn]|[\[(<].*[\])>]|-+|=+|u?int(eger)?\d*|float\d*|double|real|long|numeric|number|decimal|str(ing)?"
    r"|text|(var)?char\d*|bool(ean)?|continuous|discrete|[fiu](32|64)|ts|rn|smp|wvc|utc|gmt|units?|yyyy\W.*"
    r"|degrees?_\w+",
    re.IGNORECASE,
)
TIME_NAME = re.compile("time|dat[eu]|day|stamp|zeit|fecha", re.IGNORECASE)
_SHAPING_ROWS = 60


def width(cells: Cells) -> int:
    """The number of cells up to the last one that holds something."""
    return next((place for place in range(len(cells), 0, -1) if cells[place - 1].strip()), 0)


def usual_width(rows: Sequence[Cells]) -> int:
    return max(Counter(map(width, rows)).items(), key=lambda each: each[::-1])[0]


@lru_cache(maxsize=4096)
def kind(cell: str) -> str:
    """One of "time", "number" and "word", or "" for no value."""
    if (text := cell.strip()).lower() in MISSING:
        return ""
    return "time" if _TIME.match(text) else "number" if VALUE.fullmatch(text) else "word"


def count_words(cells: Cells) -> int:
    return sum(kind(cell) == "word" for cell in cells)


def starts_with_hash(cells: Cells) -> bool:
    first = cells[0].strip() if cells else ""
    return first.startswith("#") and first.lower() not in MISSING


def are_distinct(cells: Cells) -> bool:
    names = [name for cell in cells if (name := cell.strip().lower())]
    return len(set(names)) == len(names)


class Body:
    """Judged by the later rows, since anything may stand above the records."""

    def __init__(self, rows: Sequence[Cells]) -> None:
        filled = [cells for cells in rows if width(cells)]
        plain = [cells for cells in filled if not starts_with_hash(cells)]
        self.has_comments = 2 * len(plain) > len(filled) or not starts_with_hash(filled[-1])
        """False if the records themselves start with #."""
        records = plain if self.has_comments else filled
        records = records[min(len(records) // 2, max(len(records) - _SHAPING_ROWS, 0)) :]
        later = records[len(records) // 2 :] if len(records) <= _SHAPING_ROWS else records
        later = later[:: max(len(later) // _SHAPING_ROWS, 1)]
        self.width, self.longest = usual_width(later), max(map(len, later))
        self.kinds = [
            _commonest([kind(cells[place]) for cells in later if place < len(cells)])
            for place in range(self.longest)
        ]
        self.measured = [place for place, each in enumerate(self.kinds) if each in ("time", "number")]
        """The columns in which a name cannot be mistaken for a record's cell."""
        labelled = [place for place, each in enumerate(self.kinds) if each == "word"]
        self._labels = Counter(
            (place, cells[place]) for cells in records for place in labelled[:3] if place < len(cells)
        )

    def at(self, cells: Cells, wanted: str | None = None) -> list[str]:
        """The cells in the columns of one kind, or in all those of times and numbers."""
        places = (place for place in self.measured if wanted in (None, self.kinds[place]))
        return [cells[place].strip() if place < len(cells) else "" for place in places]

    def is_comment(self, cells: Cells) -> bool:
        return self.has_comments and starts_with_hash(cells) and not self.is_record(cells)

    def is_record(self, cells: Cells) -> bool:
        if width(cells) > self.longest or 2 * width(cells) <= self.width or not self.measured:
            return False
        if starts_with_hash(cells) and self.has_comments and (0 in self.measured or cells[0][1:2] in " #"):
            return False
        if any(kind(cell) not in ("time", "") for cell in self.at(cells, "time")):
            return False
        return 2 * self.count_values(cells) > sum(map(bool, map(kind, self.at(cells))))

    def count_values(self, cells: Cells) -> int:
        return sum(kind(cell) in ("time", "number") for cell in self.at(cells))

    def could_name(self, cells: Cells) -> bool:
        """Whether the row has a word for most columns, and nothing that only a record has."""
        is_labelled = any(self._labels[each] > 2 for each in enumerate(cells))
        return (
            width(cells) <= self.longest
            and 2 * count_words(cells) > self.width
            and 2 * count_words(self.at(cells)) >= len(self.measured)
            and not self.count_values(cells)
            and not is_labelled
        )

    def names_the_time(self, cells: Cells) -> bool:
        return any(map(TIME_NAME.search, self.at(cells, "time")))

    def annotates(self, cells: Cells, share: float) -> bool:
        """Whether at least this share of the row's cells are units, types or widths."""
        filled = [
            cell.lstrip("#") for cell in self.at(cells, "number") if kind(cell) or cell.startswith("--")
        ]
        known = sum(bool(is_unit(cell) or _TYPE.fullmatch(cell)) for cell in filled)
        has_values = self.count_values([cell if cell.strip() != "1" else "" for cell in cells])
        return bool(filled) and known >= share * len(filled) and not has_values


def _commonest(kinds: Sequence[str]) -> str:
    return next((each for each, _ in Counter(kinds).most_common() if each), "")

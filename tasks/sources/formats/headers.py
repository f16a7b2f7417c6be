"""Finds a table's header: the line that fits the records below it, with its further rows and its units."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import zip_longest
from statistics import mode

from _ivflow.errors import counted
from _ivflow.tasks.records.columns import plain
from _ivflow.tasks.sources.formats.batches import ReadJob
from _ivflow.tasks.sources.values.measures import is_unit
from _ivflow.tasks.sources.values.numbers import MISSING
from _ivflow.tasks.sources.values.times_of_day import times_of_day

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
_MOSTLY = 0.8
_MOST_WORDS_IN_A_NAME = 4  # on average; more is a row of descriptions
_PLACEHOLDER = re.compile(r"Unnamed: \d+(_level_\d+)?")
_BOUND = re.compile("min|max|low|high|upper", re.IGNORECASE)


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
    """The shape of the records among a table's first rows: the later ones, as anything may stand above."""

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
        columns = zip_longest(*later, fillvalue="")
        self.kinds = [mode([each for each in map(kind, cells) if each] or [""]) for cells in columns]
        self.measured = [place for place, each in enumerate(self.kinds) if each in ("time", "number")]
        """The columns in which a name cannot be mistaken for a record's cell."""
        labelled = [place for place, each in enumerate(self.kinds) if each == "word"][:3]
        self._labels = Counter((at, cells[at]) for cells in records for at in labelled if at < len(cells))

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
        words, words_over_values = count_words(cells), count_words(self.at(cells))
        is_wordy = 2 * words > self.width and 2 * words_over_values >= len(self.measured)
        return width(cells) <= self.longest and is_wordy and not self.count_values(cells) and not is_labelled

    def names_the_time(self, cells: Cells) -> bool:
        return any(map(TIME_NAME.search, self.at(cells, "time")))

    def annotates(self, cells: Cells, share: float) -> bool:
        """Whether at least this share of the row's cells are units, types or widths."""
        over_numbers = self.at(cells, "number")
        filled = [cell.lstrip("#") for cell in over_numbers if kind(cell) or cell.startswith("--")]
        known = sum(bool(is_unit(cell) or _TYPE.fullmatch(cell)) for cell in filled)
        has_values = self.count_values([cell if cell.strip() != "1" else "" for cell in cells])
        return bool(filled) and known >= share * len(filled) and not has_values


@dataclass(frozen=True)
class Header:
    cells: Cells
    """A name for each column."""
    rows: Sequence[Row]
    """Its own lines, down to the last one above the records."""
    units: Cells
    has_levels: bool

    def note_units(self, job: ReadJob, names: Sequence[str | None]) -> None:
        """`names` are the final ones of its cells."""
        for name, unit in zip(names, self.units, strict=False):
            if name and is_unit(unit := unit.strip().strip("#[]()")):
                job.findings.units[plain(name)] = unit


def find_header(job: ReadJob, rows: Sequence[Row]) -> Header:
    table = [cells for _, cells in rows]
    filled = [place for place, cells in enumerate(table) if width(cells)]
    if not filled:
        raise job.error("it is empty")
    body = Body(table)
    if wanted := job.settings.header_row:
        if (first := next((place for place in filled if rows[place][0] == wanted), None)) is None:
            raise job.error("there is no header here, as source.header_row says", line=wanted)
        last, cells = first, table[first]
    else:
        start = _first_record(body, table)
        clocks = [place for place in filled[:12] if times_of_day(table[place])]  # in a timetable, most rows
        if (best := clocks[0] if 0 < len(clocks) < 4 else _best_fit(job, body, table[:start])) is None:
            best = _most_words(job, table, filled)
        first, last, cells = _levels(body, table[:start], best) or (best, best, table[best])
        if above := filled.index(first):
            title = " ".join(table[filled[0]]).strip()[:60]
            job.warn(f'skipped {counted(above, "line")} above the header, from "{title}"')
    if below := _annotations(body, table, last):
        lines, title = counted(len(below), "line"), " ".join(table[below[0]]).strip()[:60]
        job.warn(f'{lines} of units or notes under the header, from "{title}"')
    units = max((table[place] for place in below), key=lambda each: sum(map(is_unit, each)), default=())
    own = [*rows[first : last + 1], *(rows[place] for place in below)]
    return Header(_without_hash(job, cells), own, units, first < last)


def _first_record(body: Body, table: Sequence[Cells]) -> int:
    """A few rows may look like records and yet be metadata: a blank line and a new header follow them."""
    start = next((place for place, cells in enumerate(table) if body.is_record(cells)), 0)
    for place in range(start + 1, min(len(table) // 4, 100)):
        cells = table[place]
        is_new = not width(table[place - 1]) and cells not in table[:place]
        if is_new and body.could_name(cells) and are_distinct(cells) and width(cells) == body.width:
            later = (each for each in range(place, len(table)) if body.is_record(table[each]))
            start = next(later, start)
    return start


def _best_fit(job: ReadJob, body: Body, above: Sequence[Cells]) -> int | None:
    """Among the rows above the records. Each test decides only where those before it are tied."""
    configured = set(map(plain, job.settings.labels))

    def merit(place: int) -> tuple[int, ...]:
        cells = above[place]
        is_comment = body.is_comment(cells) and cells[0].strip() != "#"
        gaps_below = sum(not width(each) or body.count_values(each) > 0 for each in above[place + 1 :])
        # A table of metadata: its values come right under its names, and a blank line ends it.
        has_blank_below = not all(map(width, above[place + 2 :]))
        heads_metadata = has_blank_below and body.is_record(above[place + 1])
        return (
            len(configured & {plain(cell.lstrip("# ")) for cell in cells}),
            not body.annotates(cells, _MOSTLY),
            body.names_the_time(cells) and not cells[0].startswith("#datatype"),
            not heads_metadata,
            not is_comment,
            -gaps_below,
            sum(len(cell.split()) for cell in cells) <= _MOST_WORDS_IN_A_NAME * width(cells),
            count_words(cells),
            are_distinct(cells),
            not body.annotates(cells, 0.5),
            place if are_distinct(cells) else -place,
        )

    candidates = (place for place, cells in enumerate(above) if body.could_name(cells))
    return max(candidates, key=merit, default=None)


def _most_words(job: ReadJob, table: Sequence[Cells], filled: Sequence[int]) -> int:
    """For a header with numbers in it, or records without any: the wordiest row before a row of values."""
    usual = usual_width([table[place] for place in filled])
    best, most = None, 0
    for place in filled:
        cells = table[place]
        words = count_words(cells)
        values = sum(map(bool, map(kind, cells))) - words
        if values and width(cells) >= usual and (most * 2 > usual or words + values >= usual):
            if most < 2 or most * 2 < usual or words > most:  # nothing better came before it
                best = place if _has_numbers_for_names(cells, words, values) else None
            break
        after_gap = place > 0 and not width(table[place - 1])
        if words > most or (words == most and after_gap and not values and usual <= 2):
            best, most = place, words
    if best is None:
        hint = "add one, or give its line in source.header_row"
        raise job.error("no line looks like a header, with a name for each column", hint)
    return best


def _has_numbers_for_names(cells: Cells, words: int, values: int) -> bool:
    """Whether a row with numbers is a header: mostly words, or rising integers such as years."""
    numbers = [cell.strip() for cell in cells if VALUE.fullmatch(cell.strip())]
    if not all(number.isascii() and number.isdecimal() and len(number) < 10 for number in numbers):
        return False
    return words > values or (values > 2 and list(map(int, numbers)) == sorted(set(map(int, numbers))))


def _annotations(body: Body, table: Sequence[Cells], header: int) -> list[int]:
    """The rows between the header and the records. One that could be a record is not among them."""
    found: list[int] = []
    for place in range(header + 1, len(table)):
        if not width(cells := table[place]):
            continue
        is_timeless = "time" in body.kinds and not body.count_values(cells) and count_words(body.at(cells))
        is_remark = body.is_comment(cells) and (width(cells) < body.width or not body.count_values(cells))
        is_remark |= not any(map(kind, cells))  # such as a dash for each column that has no unit
        if not (body.measured and (is_remark or is_timeless or body.annotates(cells, 0.5))):
            return found
        found.append(place)
    return []  # no record follows, so these are the records


def _without_hash(job: ReadJob, cells: Cells) -> Cells:
    """`# x` is a header that was written as a comment, but `#` and `# of items` are names."""
    bare = cells[0].lstrip("# ")
    if not (starts_with_hash(cells) and bare) or bare.lower().startswith("of "):
        return cells
    if any(cell.strip().startswith("#") or plain(cell) == plain(bare) for cell in cells[1:]):
        return cells
    is_named = job.settings.comment == "" or plain(cells[0]) in map(plain, job.settings.labels)
    return cells if is_named else [bare, *cells[1:]]


def _levels(body: Body, above: Sequence[Cells], best: int) -> tuple[int, int, Cells] | None:
    """The header's first and last row, and its names; None if row `best` of those `above` the records is all.

    Merged cells and pandas' multi-level columns give a header several rows.
    Rows are added only while the names do not yet tell the columns apart, so a title stays a title.
    """
    if best >= len(above):
        return None
    index = _index_names(body, above, best)
    first = last = best

    def lacks_names() -> bool:
        names = body.at(_joined(above[first : last + 1]), "number")
        return not (all(names) and are_distinct(names))

    def is_level(cells: Cells) -> bool:
        return any(body.at(cells)) and not body.is_comment(cells) and width(cells) <= body.longest

    while last + 1 < len(above) - bool(index) and (index or lacks_names()):
        cells = above[last + 1]
        if not is_level(cells) or body.count_values(cells) or (not index and body.annotates(cells, _MOSTLY)):
            break
        last += 1
    while first and is_level(cells := above[first - 1]):
        over_bounds = not above[first][0].strip() and all(map(_BOUND.match, body.at(above[first], "number")))
        repeats = not are_distinct(body.at(_joined(above[first : last + 1]), "number"))
        if not (repeats or (over_bounds and count_words(cells) > 1) or (index and body.could_name(cells))):
            break
        first -= 1
    if first == last or lacks_names():
        return None
    names = _joined(above[first : last + 1])
    return first, last + bool(index), [*index, *names[len(index) :]]


def _index_names(body: Body, above: Sequence[Cells], best: int) -> Cells:
    """pandas names the index on a row of its own, under the levels."""
    cells = above[-1]
    names = cells[: width(cells)]
    is_alone = 0 < count_words(names) == len(names) and not any(body.at(cells, "number"))
    under_levels = best < len(above) - 1 and all(map(width, above[best:])) and len(above) > 2
    is_index = is_alone and under_levels and not body.is_comment(cells) and any(body.at(above[-3]))
    return names if is_index else ()


def _joined(levels: Sequence[Cells]) -> Cells:
    """Each column's names from the top down. A merged cell names the blank ones to its right too."""
    padded = zip(*zip_longest(*levels, fillvalue=""), strict=True)
    rows = [[_PLACEHOLDER.sub("", cell).strip() for cell in cells] for cells in padded]
    for depth, row in enumerate(rows[:-1]):
        for place in range(1, len(row)):
            same_parent = all(upper[place] == upper[place - 1] for upper in rows[:depth])
            if not row[place] and same_parent and rows[-1][place] and rows[-1][place - 1]:
                row[place] = row[place - 1]
    return [" ".join(dict.fromkeys(filter(None, names))) for names in zip(*rows, strict=True)]

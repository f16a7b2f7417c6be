"""Finds a table's header: the line that fits the records below it, with its further rows and its units."""

from collections.abc import Sequence
from dataclasses import dataclass

from _ivflow.errors import counted
from _ivflow.tasks.records.columns import plain
from _ivflow.tasks.sources.formats.batches import ReadJob
from _ivflow.tasks.sources.formats.body import (
    VALUE,
    Body,
    Cells,
    Row,
    are_distinct,
    count_words,
    kind,
    starts_with_hash,
    usual_width,
    width,
)
from _ivflow.tasks.sources.formats.levels import find_levels
from _ivflow.tasks.sources.values.measures import is_unit
from _ivflow.tasks.sources.values.times_of_day import times_of_day

_MOSTLY = 0.8
_MOST_WORDS_IN_A_NAME = 4  # on average; more is a row of descriptions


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
        first, last, cells = find_levels(body, table[:start], best) or (best, best, table[best])
        if above := filled.index(first):
            title = " ".join(table[filled[0]]).strip()[:60]
            job.warn(f'{job.name}: skipped {counted(above, "line")} above the header, from "{title}"')
    below = _annotations(body, table, last)
    if below:
        title = " ".join(table[below[0]]).strip()[:60]
        job.warn(
            f'{job.name}: {counted(len(below), "line")} of units or notes under the header, from "{title}"'
        )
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
        heads_metadata = any(not width(each) for each in above[place + 2 :]) and body.is_record(
            above[place + 1]
        )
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

    return max(
        (place for place, cells in enumerate(above) if body.could_name(cells)), key=merit, default=None
    )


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
        raise job.error(
            "no line looks like a header, with a name for each column",
            "add one, or give its line in source.header_row",
        )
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

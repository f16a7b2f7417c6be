"""Decides how each column is read, from the surveys of all sources."""

from collections import Counter
from collections.abc import Sequence
from enum import StrEnum
from itertools import islice

from pydantic import BaseModel

from _ivflow.config.source import Source
from _ivflow.errors import listed
from _ivflow.tasks.records.columns import ID_NAME, entry_for, plain
from _ivflow.tasks.sources.formats.names import is_unnamed
from _ivflow.tasks.sources.inference.survey import ColumnSurvey, FileSurvey, share_of
from _ivflow.tasks.sources.pairs import find_pairs


class Kind(StrEnum):
    INTEGER = "integer"
    FLOAT = "float"
    INTERVAL = "interval"
    TEXT = "text"
    OTHER = "other"
    """Dates, booleans and the like, in the source's own type."""


class Problem(BaseModel):
    """Why a column is not read as numbers. It stops a run only if something needs them."""

    message: str
    hint: str


class Column(BaseModel):
    name: str
    kind: Kind
    marks: dict[str, str] = {}
    """The decimal mark, by source."""
    unfit: str | None = None
    """Why it is not used as a variable by default."""
    problem: Problem | None = None
    rejected: int = 0
    distinct: int = 0
    sampled: int = 0
    holds: str = ""
    """Numbers, text or the like. Empty if that cannot be told, as of a column without values."""
    note: str | None = None

    @property
    def is_numeric(self) -> bool:
        """Whether it holds numbers, or is meant to."""
        return self.kind in (Kind.INTEGER, Kind.FLOAT) or (self.problem is not None and self.unfit is None)


_HOLDS = {Kind.INTEGER: "numbers", Kind.FLOAT: "numbers", Kind.OTHER: "dates or the like"}
Found = Sequence[tuple[FileSurvey, ColumnSurvey]]
"""One column's survey in each of the files that have it."""


def decide_columns(surveys: Sequence[FileSurvey], settings: Source) -> list[Column]:
    """In the order and spelling of first appearance, less the empty ones from trailing separators."""
    found: dict[str, list[tuple[FileSurvey, ColumnSurvey]]] = {}
    for file in surveys:
        for key, column in file.columns.items():
            found.setdefault(key, []).append((file, column))
    roles = {plain(name): "text" for file in surveys for name in file.findings.text}
    roles |= dict.fromkeys(map(plain, settings.text), "listed under source.text")
    roles |= dict.fromkeys(map(plain, settings.time_parts), "part of the time")
    roles[plain(settings.record_id or "")] = "the record's id"
    roles[plain(settings.time_column or "")] = "the time"
    metrics = set().union(*(file.findings.metrics for file in surveys))
    if metrics:
        roles |= dict.fromkeys(map(plain, settings.variable_parts), "names the metric")
    roles |= dict.fromkeys(map(plain, settings.unit), "the unit")
    folders = set().union(*(file.findings.folders for file in surveys))
    majorities = {file.name: _file_majority(file) for file in surveys if not file.is_empty}
    columns = []
    for key, each in found.items():
        name = each[0][1].name
        if key in roles:
            columns.append(Column(name=name, kind=Kind.TEXT, unfit=roles[key]))
        elif not is_unnamed(name) or any(column.counts or column.types for _, column in each):
            columns.append(decided := _decide(name, each, majorities, settings))
            decided.distinct = sum(column.distinct for _, column in each)
            decided.sampled = sum(column.sampled for _, column in each)
            if any(column.counts["filled"] or column.types for _, column in each):
                decided.holds = _HOLDS.get(decided.kind, decided.kind)
            if not decided.unfit and (key in folders or (metrics and key not in metrics)):
                decided.unfit = "a folder" if key in folders else "beside the values"
    return columns


def decimal_marks(file: FileSurvey, settings: Source) -> list[str | None]:
    """For each column, that of its numbers and that of its intervals' bounds."""
    majority = _file_majority(file)
    counts = (each for column in file.columns.values() for each in (column.counts, column.bounds))
    return [_decimal_mark(file, each, majority, settings) if each else "." for each in counts]


def _file_majority(file: FileSurvey) -> int:
    """How many more cells are numbers with a decimal point than with a comma, in the columns of numbers."""
    counts = (column.counts for column in file.columns.values())
    return sum(each["."] - each[","] for each in counts if 2 * max(each["."], each[","]) > each["filled"])


def _decimal_mark(file: FileSurvey, counts: Counter[str], file_majority: int, settings: Source) -> str | None:
    """A column's decimal mark in one file, or None if the values depend on it and nothing shows which."""
    if settings.decimal:
        return settings.decimal
    own = counts["."] - counts[","]
    # A few odd cells must not outvote the rest of the file on what many cells like 1.234 mean.
    majority = own if abs(own) * 20 >= counts["ambiguous"] else file_majority or own
    if majority or not counts["ambiguous"]:
        return "," if majority < 0 else "."
    return None if counts["ambiguous comma"] else file.decimal


def _decide(name: str, found: Found, majorities: dict[str, int], settings: Source) -> Column:
    total = sum((column.counts for _, column in found), Counter[str]())
    if types := set().union(*(column.types for _, column in found)):
        is_in_every_file = sum(bool(column.types) for _, column in found) == len(majorities)
        same = len(types) == 1 and is_in_every_file and not total
        return Column(name=name, kind=Kind.OTHER if same else Kind.TEXT, unfit="not numbers")

    def marks_for(field: str) -> dict[str, str | None]:
        return {
            file.name: _decimal_mark(file, getattr(each, field), majorities[file.name], settings)
            for file, each in found
        }

    marks = marks_for("counts")
    good = total["typed"] + sum(column.counts[marks[file.name] or "."] for file, column in found)
    intervals = sum(column.bounds["filled"] for _, column in found) // 2
    # 2,9 is a number unless the config, or another cell such as 2.5,9, says that these are intervals.
    declared = settings.kind == "intervals" and intervals == good > 0 and not _has_partner(name, found)
    if as_intervals := intervals > good or declared:
        marks, good = marks_for("bounds"), intervals

    forced = plain(name) in map(plain, (*settings.numbers, *settings.counters))
    bad = total["filled"] - good
    if bad > settings.max_bad_share * total["filled"]:
        how_many = share_of(bad, total["filled"], settings.max_bad_share, "that column is")
        problem = _too_many_bad(name, found, marks, as_intervals, how_many)
        is_id = ID_NAME.search(name) or (2 * total["lettered"] > bad and not total["fractional"])
        unfit = None if forced or (good >= bad and not is_id) else "text"
        return Column(name=name, kind=Kind.TEXT, unfit=unfit, problem=problem)
    has_marks = total["ambiguous"] or not total["."] == total[","] == total["both"]
    if total["code"] and not (forced or has_marks):
        message = f'the column "{name}" holds codes, such as 007 or very long ones, so it is read as text'
        problem = Problem(message=message, hint="if they are numbers, list it under source.numbers")
        return Column(name=name, kind=Kind.TEXT, unfit="codes", problem=problem)
    if ambiguity := _ambiguity(name, found, marks, total, settings):
        return Column(name=name, kind=Kind.TEXT, problem=ambiguity)

    column = Column(name=name, kind=Kind.INTEGER, rejected=bad)
    column.marks = {file: mark or "." for file, mark in marks.items()}
    # Only in the first two columns, or if named like an id: another counter may be a year, say.
    could_be_index = plain(name) in islice(found[0][0].columns, 2) or ID_NAME.search(name)
    counts_up = total["filled"] >= 10 and all(each.counter for _, each in found)
    if as_intervals:
        column.kind = Kind.INTERVAL
    elif total["fractional"] or total["percent"] or not good or entry_for(name, settings.units) is not None:
        column.kind = Kind.FLOAT
    elif not forced and (is_unnamed(name) or (counts_up and could_be_index)):
        column.unfit = "a row index"
    elif not forced and ID_NAME.search(name):
        column.unfit = "an id"
    if len(signs := [key.split()[1] for key in total if key.startswith("currency ")]) > 1:
        column.note = f'the column "{name}" mixes currencies ({listed(signs)}), which are not converted'
    return column


def _has_partner(name: str, found: Found) -> bool:
    pairs = find_pairs(column.name for column in found[0][0].columns.values())
    return any(name in (pair.first, pair.second) for pair in pairs.values())


def _too_many_bad(
    name: str, found: Found, marks: dict[str, str | None], intervals: bool, how_many: str
) -> Problem:
    examples = [
        (example.file or file.name, example)
        for file, column in found
        for example in column.examples.get("interval" if intervals else marks[file.name] or ".", ())
    ]
    what = "an interval" if intervals else "a number"
    if not examples:
        message = f'some cells in column "{name}" are not {what} ({how_many})'
        return Problem(message=message, hint="fix the values")
    file, first = examples[0]
    others = "; ".join(f'"{each.text}" ({other}, line {each.line})' for other, each in examples[1:3])
    message = f'{file}, line {first.line}: "{first.text}" in column "{name}" is not {what} ({how_many})'
    also = f"also {others}\n  " if others else ""
    fix = "fix the values, list them under source.missing, or raise source.max_bad_share"
    return Problem(message=message, hint=f"{also}{fix}; source.text leaves the column out")


def _ambiguity(
    name: str, found: Found, marks: dict[str, str | None], total: Counter[str], settings: Source
) -> Problem | None:
    for file, column in found:
        if marks[file.name] is None:
            example = next(iter(column.examples.get("ambiguous", ())), None)
            place, cell = (f", line {example.line}", f'"{example.text}"') if example else ("", "a cell")
            seen = f'{(example and example.file) or file.name}{place}: {cell} in column "{name}"'
            why = "a decimal mark or a thousands separator, and no other number in the file shows which"
            return Problem(message=f"{seen} may have {why}", hint='set source.decimal to "." or ","')
    numbers = total["typed"] + total["."] + total[","] - total["both"]
    if 0 < total["percent"] < numbers - total["zero"] and not settings.percent:
        message = f'some numbers in column "{name}" have a percent sign and some do not'
        hint = 'set source.percent = "number" if 45% is 45 there, or "fraction" if it is 0.45'
        return Problem(message=message, hint=hint)
    return None

"""What the columns are for: which name the unit, and which are measurements or bounds."""

from collections.abc import Sequence
from typing import Any

from _ivflow.config.source import Source
from _ivflow.errors import InputError
from _ivflow.schemas.notes import SkippedFile, SourceNotes
from _ivflow.tasks.records.columns import find_column, find_columns, plain
from _ivflow.tasks.sources.inference.column_types import Column, Kind, Problem
from _ivflow.tasks.sources.inference.survey import FileSurvey
from _ivflow.tasks.sources.pairs import UNNAMED, Pair, find_pairs

_VARIABLE_NAMES = {"variable", "var", "feature", "measure", "metric", "parameter", "attribute", "indicator"}


class Layout(SourceNotes):
    """The role of each column. The ingest stage stores it for the later stages.

    With no column in `unit` and no `time`, each row is a unit. `left_out` says why each other column is no
    variable by default, and `units` what columns are measured in, where the source or the config says.
    """

    unit_given: bool
    pairs: dict[str, Pair]
    variable: str | None
    """In long form, the column that names the variable of each row."""
    measures: list[str]
    problems: dict[str, Problem]
    rejected: dict[str, int]
    skipped: list[SkippedFile] = []
    is_long: bool = False
    """Whether each record has the value of one metric only."""
    counters: list[str] = []
    learnt: dict[str, Any] = {}
    """The [source] keys that the config lacks, and that the data have proved."""
    holds: dict[str, str] = {}
    """What each column of the latest files holds: numbers, text or the like; or nothing, if it is empty."""
    absent: list[str] = []
    """The columns that only earlier files have."""

    def require_numbers(self, names: Sequence[str]) -> None:
        for name in names:
            if problem := self.problems.get(name):
                raise InputError(problem.message, problem.hint)

    def require_intact(self, names: Sequence[str], key: str) -> None:
        """Refuse a key column with rejected cells: they became NULL, and would all count as the same key."""
        for name in names:
            if name in self.rejected:
                cause = f'{key}: the column "{name}" was read as numbers, and some of its cells are not'
                raise InputError(cause, "list it under source.text")


def bound_names(column: Column, columns: Sequence[Column]) -> tuple[str, str]:
    """The two columns that a column of intervals becomes."""
    taken, stem = {plain(each.name) for each in columns}, column.name
    while {plain(f"{stem}_min"), plain(f"{stem}_max")} & taken:
        stem += "_"
    return f"{stem}_min", f"{stem}_max"


def _names_rows(column: Column) -> bool:
    """False for a class, whose labels repeat, and for counts. An id may have a few repeats by mistake."""
    is_count = column.kind is Kind.INTEGER and not column.unfit
    return column.distinct == column.sampled or (not is_count and 2 * column.distinct > column.sampled)


def _label_column(others: Sequence[Column]) -> list[str]:
    """The column to name the units by: the most varied text, else an id, else whole numbers."""
    found = [each for each in others if each.kind not in (Kind.FLOAT, Kind.INTERVAL)]
    found.sort(key=lambda each: (1, not each.unfit) if each.kind is Kind.INTEGER else (0, -each.distinct))
    return [each.name for each in found[:1]]


def find_layout(surveys: Sequence[FileSurvey], columns: Sequence[Column], settings: Source) -> Layout:
    is_long = any(file.findings.metrics for file in surveys)
    names = [column.name for column in columns]
    unit = find_columns(settings.unit, names, "source.unit")
    time = settings.time_column and find_column(settings.time_column, names, "source.time")
    record_id = settings.record_id and find_column(settings.record_id, names, "source.record_id")
    variable = None if is_long else " + ".join(settings.variable_parts) or None
    variable = variable and find_column(variable, names, "source.variable")
    find_columns(settings.text, names, "source.text")
    find_columns(settings.numbers, names, "source.numbers")

    if not is_long:  # where it is, a metric may be absent tonight
        find_columns(settings.units, names, "source.units")
        find_columns(settings.missing_in, names, "source.missing_in")
    if time:
        _check_clocks(surveys, time, settings.every)

    pairs = {}
    for name, ends in settings.bounds.items():
        first, second = (find_column(each, names, "source.bounds") for each in ends)
        pairs[name] = Pair(first=first, second=second)
    taken = {name for pair in pairs.values() for name in (pair.first, pair.second)}
    pairs |= find_pairs(column.name for column in columns if column.is_numeric and column.name not in taken)
    measures = []
    for column in columns:
        if column.kind is Kind.INTERVAL:
            first, second = bound_names(column, columns)
            pairs[column.name] = Pair(first=first, second=second)
            measures += [first, second]
        elif column.is_numeric and not column.unfit:
            measures.append(column.name)
    paired = {name for pair in pairs.values() for name in (pair.first, pair.second)}
    is_unnamed = len(pairs) == 1 and (UNNAMED in pairs or "interval" in map(plain, pairs))
    if is_unnamed and not (variable or is_long):
        variable = next((name for name in names if plain(name) in _VARIABLE_NAMES and name not in unit), None)
    if variable and len(pairs) != 1:
        raise InputError("source.variable needs one pair of bounds, such as the columns lower and upper")

    unit_given = bool(unit or time)
    if not pairs and (settings.kind == "intervals" or not unit_given):
        for column in columns:  # a column of broken intervals explains more than the lack of a unit does
            if column.problem and not column.unfit:
                raise InputError(column.problem.message, column.problem.hint)
    if not pairs and settings.kind == "intervals":
        hint = "name their columns like x_min and x_max, or write [2.5, 9]"
        raise InputError("the source has no intervals", hint)
    if not unit_given:
        if not pairs or settings.kind == "records":
            raise InputError(
                "source.unit or source.time is required, to put the records into groups",
                "`ivflow init FILE` suggests one. If cells like 2,9 are intervals, set"
                ' source.kind = "intervals"; if two columns are bounds, name them in source.bounds',
            )
        others = [each for each in columns if each.name not in {variable, *paired}]
        unit = _label_column([each for each in others if variable or _names_rows(each)])
    parts = (*settings.time_parts, *settings.variable_parts)
    own = {*unit, time, record_id, variable, *(name for name in names if plain(name) in map(plain, parts))}
    units = {key: each for file in surveys for key, each in file.findings.units.items()}
    units |= {plain(name): each for name, each in settings.units.items()}
    return Layout(
        unit=unit,
        unit_given=unit_given,
        time=time,
        record_id=record_id,
        pairs=pairs,
        variable=variable,
        measures=[name for name in measures if name not in own],
        left_out={each.name: each.unfit for each in columns if each.unfit and each.name not in own},
        problems={each.name: each.problem for each in columns if each.problem},
        rejected={each.name: each.rejected for each in columns if each.rejected},
        is_long=is_long,
        counters=_counters(columns, settings, is_long=is_long),
        units={name: units[plain(name)] for name in names if units.get(plain(name))},
    )


def _counters(columns: Sequence[Column], settings: Source, *, is_long: bool) -> list[str]:
    if settings.counters and not settings.time:
        raise InputError("source.counters needs source.time, which puts the readings in order")
    by_name = {column.name: column for column in columns}
    # In long form, a metric may be absent tonight.
    wanted = [name for name in settings.counters if not is_long or plain(name) in map(plain, by_name)]
    names = find_columns(wanted, by_name, "source.counters")
    for name in names:
        if problem := by_name[name].problem:
            raise InputError(problem.message, problem.hint)
        if not by_name[name].is_numeric:
            why = by_name[name].unfit or "intervals"
            raise InputError(f'source.counters: the column "{name}" is not read as numbers ({why})')
    return names


def _check_clocks(surveys: Sequence[FileSurvey], time: str, every: str) -> None:
    counts = [file.columns[plain(time)].counts for file in surveys if plain(time) in file.columns]
    if sum(each["days"] for each in counts) > 1 and not any(each["clocked"] for each in counts):
        raise InputError(
            f'source.every is "{every}", but the column "{time}" holds dates with no time of day',
            f'if another column has it, list both, as in source.time = ["{time}", "Time"];'
            ' or else use buckets of "1d" or "1w"',
        )

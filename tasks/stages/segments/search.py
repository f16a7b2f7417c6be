"""Answers the questions: copies the records that they need into batches, and runs ivcore's search on each."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from _ivflow.schemas.contracts import polars_schema
from _ivflow.tasks.context import Context
from _ivflow.tasks.records.columns import TIME
from _ivflow.tasks.records.engine import checkpoint, in_threads
from _ivflow.tasks.records.parts import Part, Records, columns, scan
from _ivflow.tasks.stages.aggregate.counters import with_increases
from _ivflow.tasks.stages.aggregate.variables import Variable, columns_of
from _ivflow.tasks.stages.segments.columns import Coded, as_text, sql_filter
from _ivflow.tasks.stages.segments.questions import Question
from _ivflow.tasks.stages.segments.statistics import OTHER, Measured
from _ivflow.tasks.wording.segments import Finding, Move, label, sentence
from ivcore import DataError, Segment, find_segments

Row = dict[str, Any]
Outcome = list[tuple[list[Row], Row]] | str
"""For one unit: the segments and the summary of each variable, or why it could not be searched."""

_PREFERRED_ROWS = 500_000  # in a batch
_WORKING_BYTES, _BYTES_PER_COLUMN = 120, 24  # for each record


@dataclass(frozen=True)
class Answers:
    segments: pl.DataFrame
    summaries: pl.DataFrame
    refused: dict[str, str]
    """Why each of some units could not be searched."""

    @classmethod
    def of(cls, outcomes: Mapping[str, Outcome]) -> "Answers":
        found = [each for own in outcomes.values() if not isinstance(own, str) for each in own]
        return cls(
            pl.DataFrame([row for rows, _ in found for row in rows], polars_schema("segments")),
            pl.DataFrame([summary for _, summary in found], polars_schema("segment_summaries")),
            {unit: why for unit, why in outcomes.items() if isinstance(why, str)},
        )


@dataclass(frozen=True)
class _Job:
    columns: Sequence[str]
    source_columns: Sequence[str]
    places: Mapping[str, Row]
    """Each unit's `entity` and `bucket`."""
    trim: tuple[float, float]
    threads: int


def answer(context: Context, records: Records, names: list[str], questions: list[Question]) -> Answers:
    """`names` are those of the columns that make segments."""
    variables = list(_variables_of(questions).values())
    units = context.results.units().filter(pl.col("unit").is_in(_units_of(questions)))
    sizes = dict(units.select("unit", "n_records").rows())
    width = len(names) + sum(len(each.columns) + 1 for each in variables)
    capacity = context.engine.budget // (_WORKING_BYTES + _BYTES_PER_COLUMN * width)
    outcomes: dict[str, Outcome] = {q.unit: why for q in questions if (why := _obstacle(q, sizes, capacity))}
    if batches := _in_batches([each for each in questions if each.unit not in outcomes], sizes, capacity):
        files = _gather(context, records, list(map(_units_of, batches)), variables, names)
        (lower, upper), threads = context.settings.aggregate.trim, context.engine.threads_for_each(batches)
        places = units.select("unit", "entity", "bucket").rows_by_key("unit", named=True, unique=True)
        search = partial(_search_batch, _Job(names, records.source_columns, places, (lower, upper), threads))
        for found in context.engine.map("searching", search, list(zip(batches, files, strict=True))):
            outcomes |= found
    return Answers.of(outcomes)


def _units_of(questions: Sequence[Question]) -> set[str]:
    return {unit for each in questions for unit in each.units}


def _variables_of(questions: Sequence[Question]) -> dict[str, Variable]:
    return {key: variable for each in questions for key, variable in each.variables.items()}


def _obstacle(question: Question, sizes: Mapping[str, int], capacity: int) -> str | None:
    if not sizes[question.unit]:
        return "it is silent, with no values"
    if not question.usual:
        return "there is no usual unit to compare it with"
    if sum(sizes[unit] for unit in question.units) > capacity:
        return "its records and the usual ones do not fit in execution.memory_limit"
    return None


def _in_batches(questions: list[Question], sizes: Mapping[str, int], capacity: int) -> list[list[Question]]:
    """The questions come sorted by unit, so those that share usual buckets mostly share a batch too."""
    batches: list[list[Question]] = []
    for question in questions:
        joined = _units_of([*batches[-1], question]) if batches else ()
        if not batches or sum(sizes[unit] for unit in joined) > min(capacity, _PREFERRED_ROWS):
            batches.append([])
        batches[-1].append(question)
    return batches


def _gather(
    context: Context, records: Records, groups: list[set[str]], variables: list[Variable], names: list[str]
) -> list[list[Path]]:
    """Like `_copied`, of the columns that the search needs. Counters hold their increases there."""
    names, units = ["_unit", *names, *columns_of(variables)], context.results.units()
    wanted = units.filter(pl.col("unit").is_in(set().union(*groups)))
    if not set(names) & set(context.layout.counters):
        return _copied(context, records, context.parts_with(records, wanted["bucket"]), names, groups)
    related = set(units.join(wanted, "entity", "semi")["unit"])  # an increase depends on other readings
    origin = ["_file", "_row", TIME, *filter(None, [context.layout.record_id])]
    (paths,) = _copied(context, records, records.parts, [*names, *origin], [related])
    quiet = context.quiet()  # aggregate has told of the resets and gaps
    records = with_increases(quiet, Records.of(paths, records.scratch), variables, names).records
    return _copied(context, records, records.parts, names, groups)


def _copied(
    context: Context, records: Records, parts: Sequence[Part], names: Sequence[str], groups: list[set[str]]
) -> list[list[Path]]:
    """For each group of units, the files with their records, in the source's order."""
    pairs = [(unit, number) for number, group in enumerate(groups) for unit in group]
    members = pl.DataFrame(pairs, {"_unit": pl.String, "group": pl.UInt32}, orient="row")
    copy = partial(_copy, replace(records, parts=()), names, members)
    found = context.engine.map("collecting", copy, parts)
    return [[each[number] for each in found if number in each] for number in range(len(groups))]


def _copy(records: Records, names: Sequence[str], members: pl.DataFrame, part: Part) -> dict[int, Path]:
    is_wanted = pl.col("_unit").is_in(members["_unit"].implode())
    frame = scan(part.path).select(columns(names)).filter(is_wanted).collect()
    places = frame.select("_unit").with_row_index("row").join(members, "_unit", maintain_order="left")
    groups = places.select("group", "row").partition_by("group", as_dict=True)
    return {number: records.save(frame[own["row"]]) for (number,), own in groups.items()}


def _search_batch(job: _Job, batch: tuple[list[Question], list[Path]]) -> dict[str, Outcome]:
    questions, files = batch
    found = dict(in_threads(_Searcher(job, _variables_of(questions), files).answer, questions, job.threads))
    return {each.unit: found[place] for place, each in enumerate(questions)}


class _Searcher:
    """Holds the records of a batch, in the form that the search takes."""

    def __init__(self, job: _Job, variables: Mapping[str, Variable], files: Sequence[Path]) -> None:
        self._job, frame = job, scan(files).collect()
        self._coded = {name: Coded.of(frame[name]) for name in job.columns}
        self._measured = {key: Measured.of(variable, frame) for key, variable in variables.items()}
        groups = frame.select("_unit").with_row_index("row").partition_by("_unit", as_dict=True)
        self._rows = {unit: own["row"].to_numpy() for (unit,), own in groups.items()}

    def answer(self, question: Question) -> Outcome:
        checkpoint()
        try:
            return [self._search(question, key) for key in question.variables]
        except DataError as error:
            return str(error)

    def _search(self, question: Question, key: str) -> tuple[list[Row], Row]:
        variable, statistic, measured = question.variables[key], question.statistics[key], self._measured[key]
        # A measure's own column would account for all of its move, and say nothing.
        is_measure = key != variable.name
        names = [name for name in self._job.columns if not (is_measure and name in variable.columns)]
        parts = [self._rows[unit] for unit in question.units]
        rows = np.concatenate(parts)
        records = {name: self._coded[name].codes[rows] for name in names}
        records["_unit"] = np.repeat(np.arange(len(parts)), list(map(len, parts)))
        records |= {f"_unit_{name}": values[rows] for name, values in measured.arrays.items()}
        result = find_segments(
            records,
            names,
            by="_unit",
            unit=0,
            statistic=measured.function(rows) if statistic == OTHER else statistic,
            value="_unit_value" if "value" in measured.arrays else None,
            per="_unit_per" if "per" in measured.arrays else None,
            trim=(0.0, 1.0) if measured.aggregate else self._job.trim,
        )
        cell = {"unit": question.unit, "variable": variable.name}
        place = self._job.places[question.unit]
        described = [self._described(question.unit, statistic, segment) for segment in result.found]
        segments = [cell | place | row | {"rank": rank} for rank, (_, row) in enumerate(described, 1)]
        is_share = statistic == "mean" and measured.is_share(rows)
        move = Move(statistic, bool(measured.aggregate), is_share, result.value, result.usual, len(parts[0]))
        leading = described[0][0] if described else None
        return segments, cell | {
            "text": sentence(move, leading),
            "segment": leading and label(leading.conditions),
            "is_private": leading and leading.is_private,
        }

    def _described(self, unit: str, statistic: str, segment: Segment) -> tuple[Finding, Row]:
        """For the sentence, and for the table `segments`."""
        coded, own = self._coded, self._rows[unit]
        codes = {name: int(segment.conditions[name]) for name in coded if name in segment.conditions}
        values = {name: coded[name].values[code] for name, code in codes.items()}
        texts = {name: as_text(value) for name, value in values.items()}
        # Unlike the search, this counts the records that have no value of the variable.
        count = int(np.all([coded[name].codes[own] == code for name, code in codes.items()], axis=0).sum())
        figures = {"share": segment.share, "value": segment.value, "usual": segment.usual}
        row = {name: figure if math.isfinite(figure) else None for name, figure in figures.items()}
        return Finding(texts, **figures, n_records=count, usual_records=segment.usual_records), row | {
            "segment": label(texts),
            "conditions": json.dumps(texts, ensure_ascii=False),
            "n_records": count,
            "statistic": statistic,
            "sql_filter": sql_filter(unit, values, self._job.source_columns),
        }

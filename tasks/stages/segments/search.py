"""Answers the questions: copies the records that they need into batches, and runs ivcore's search on each."""

import json
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from _ivflow.schemas.contracts import polars_schema
from _ivflow.tasks.context import Context
from _ivflow.tasks.records.columns import TIME
from _ivflow.tasks.records.engine import checkpoint, in_threads
from _ivflow.tasks.records.parts import Part, Records, columns, scan, write_parquet
from _ivflow.tasks.stages.aggregate.counters import with_increases
from _ivflow.tasks.stages.aggregate.variables import Variable
from _ivflow.tasks.stages.segments.columns import Coded, as_text, sql_filter
from _ivflow.tasks.stages.segments.questions import Question
from _ivflow.tasks.stages.segments.statistics import OTHER, Measured
from _ivflow.tasks.wording.segments import Finding, Move, label, sentence
from ivcore import DataError, Segment, find_segments

Row = dict[str, Any]

_PREFERRED_ROWS = 500_000  # in a batch
_WORKING_BYTES, _BYTES_PER_COLUMN = 120, 24  # for each record


@dataclass(frozen=True)
class Answers:
    segments: pl.DataFrame
    summaries: pl.DataFrame
    refused: dict[str, str]
    """Why each of some units could not be searched."""

    @classmethod
    def of(cls, segments: Sequence[Row], summaries: Sequence[Row], refused: dict[str, str]) -> "Answers":
        return cls(
            pl.DataFrame(segments, polars_schema("segments")),
            pl.DataFrame(summaries, polars_schema("segment_summaries")),
            refused,
        )


@dataclass
class _Batch:
    questions: list[Question] = field(default_factory=list)
    units: set[str] = field(default_factory=set)
    files: list[Path] = field(default_factory=list)


@dataclass(frozen=True)
class _Job:
    columns: Sequence[str]
    source_columns: Sequence[str]
    variables: Collection[str]
    """Those of the model. Any other is a column's measure."""
    trim: tuple[float, float]
    threads: int


def answer(context: Context, records: Records, names: list[str], questions: list[Question]) -> Answers:
    """`names` are those of the columns that make segments."""
    variables = {key: variable for each in questions for key, variable in each.variables.items()}
    involved = [unit for each in questions for unit in each.units]
    units = context.results.units().filter(pl.col("unit").is_in(involved))
    sizes = dict(units.select("unit", "n_records").rows())
    width = len(names) + sum(len(each.columns) + 1 for each in variables.values())
    capacity = context.engine.budget // (_WORKING_BYTES + _BYTES_PER_COLUMN * width)
    refused = {each.unit: why for each in questions if (why := _obstacle(each, sizes, capacity))}
    batches = _in_batches([each for each in questions if each.unit not in refused], sizes, capacity)
    if not batches:
        return Answers.of([], [], refused)
    _gather(context, records, batches, list(variables.values()), names)
    (lower, upper), threads = context.settings.aggregate.trim, context.engine.threads_for_each(batches)
    job = _Job(names, records.source_columns, context.results.variables, (lower, upper), threads)
    places = units.select("unit", "entity", "bucket").rows_by_key("unit", named=True, unique=True)
    segments, summaries = [], []
    for found in context.engine.map("searching", partial(_search_batch, job), batches):
        for unit, result in found.items():
            if isinstance(result, str):
                refused[unit] = result
                continue
            segments += [row | places[unit] for rows, _ in result for row in rows]
            summaries += [summary for _, summary in result]
    return Answers.of(segments, summaries, refused)


def _obstacle(question: Question, sizes: Mapping[str, int], capacity: int) -> str | None:
    if not sizes[question.unit]:
        return "it is silent, with no values"
    if not question.usual:
        return "there is no usual unit to compare it with"
    if sum(sizes[unit] for unit in question.units) > capacity:
        return "its records and the usual ones do not fit in execution.memory_limit"
    return None


def _in_batches(questions: Sequence[Question], sizes: Mapping[str, int], capacity: int) -> list[_Batch]:
    """The questions come sorted by unit, so those that share usual buckets mostly share a batch too."""
    batches: list[_Batch] = []
    for question in questions:
        joined = batches[-1].units.union(question.units) if batches else ()
        if not batches or sum(sizes[unit] for unit in joined) > min(capacity, _PREFERRED_ROWS):
            batches.append(_Batch())
        batches[-1].questions.append(question)
        batches[-1].units.update(question.units)
    return batches


def _gather(
    context: Context, records: Records, batches: list[_Batch], variables: list[Variable], names: list[str]
) -> None:
    """Fills in the batches' `files`, in one pass over the records. Counters hold their increases there."""
    names = ["_unit", *names, *(name for each in variables for name in each.columns)]
    units = context.results.units()
    wanted = units.filter(pl.col("unit").is_in(list(set().union(*(each.units for each in batches)))))
    if set(names) & set(context.layout.counters):  # an increase depends on the entity's other readings
        related = set(units.join(wanted, "entity", "semi")["unit"])
        origin = ["_file", "_row", TIME, *filter(None, [context.layout.record_id])]
        (paths,) = _copied(context, records, records.parts, [*names, *origin], [related])
        quiet = context.quiet()  # aggregate has told of the resets and gaps
        records = with_increases(quiet, Records.of(paths, records.scratch), variables, names).records
        parts: Sequence[Part] = records.parts
    else:
        parts = context.parts_with(records, wanted["bucket"])
    copied = _copied(context, records, parts, names, [each.units for each in batches])
    for batch, files in zip(batches, copied, strict=True):
        batch.files = files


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
    written = {}
    for (number,), own in places.select("group", "row").partition_by("group", as_dict=True).items():
        written[number] = records.temporary()
        write_parquet(frame[own["row"]], written[number])
    return written


def _search_batch(job: _Job, batch: _Batch) -> dict[str, list[tuple[list[Row], Row]] | str]:
    """For each unit, the segments and the summary of each variable; or why the search refused it."""
    found = dict(in_threads(_Searcher(job, batch).answer, batch.questions, job.threads))
    return {each.unit: found[place] for place, each in enumerate(batch.questions)}


class _Searcher:
    """Holds the records of a batch, in the form that the search takes."""

    def __init__(self, job: _Job, batch: _Batch) -> None:
        self._job, frame = job, scan(batch.files).collect()
        self._coded = {name: Coded.of(frame[name]) for name in job.columns}
        variables = {key: variable for each in batch.questions for key, variable in each.variables.items()}
        self._measured = {key: Measured.of(variable, frame) for key, variable in variables.items()}
        groups = frame.select("_unit").with_row_index("row").partition_by("_unit", as_dict=True)
        self._rows = {unit: own["row"].to_numpy() for (unit,), own in groups.items()}

    def answer(self, question: Question) -> list[tuple[list[Row], Row]] | str:
        checkpoint()
        try:
            return [self._search(question, key) for key in question.variables]
        except DataError as error:
            return str(error)

    def _search(self, question: Question, key: str) -> tuple[list[Row], Row]:
        variable, statistic, measured = question.variables[key], question.statistics[key], self._measured[key]
        # A measure's own column would account for all of its move, and say nothing.
        is_measure = key not in self._job.variables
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
        described = [self._described(question.unit, statistic, segment) for segment in result.found]
        segments = [cell | row | {"rank": rank} for rank, (_, row) in enumerate(described, 1)]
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

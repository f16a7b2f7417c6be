"""Runs ivcore's search for each question, and turns what it finds into rows."""

import json
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from _ivflow.schemas.contracts import polars_schema
from _ivflow.tasks.context import Context
from _ivflow.tasks.records.engine import checkpoint, in_threads
from _ivflow.tasks.records.parts import Records, scan
from _ivflow.tasks.stages.aggregate.variables import Variable
from _ivflow.tasks.stages.segments.columns import Coded, as_text, sql_filter
from _ivflow.tasks.stages.segments.gathering import Batch, gather, in_batches
from _ivflow.tasks.stages.segments.questions import Question
from _ivflow.tasks.stages.segments.statistics import OTHER, Measured
from _ivflow.tasks.wording.segments import Finding, Move, label, sentence
from ivcore import DataError, find_segments

Row = dict[str, Any]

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


@dataclass(frozen=True)
class _Job:
    columns: Sequence[str]
    source_columns: Sequence[str]
    variables: Mapping[str, Variable]
    trim: tuple[float, float]
    threads: int
    measures: Collection[str]


def answer(
    context: Context,
    records: Records,
    columns: Sequence[str],
    units: pl.DataFrame,
    questions: Sequence[Question],
) -> Answers:
    variables = {name: variable for each in questions for name, variable in each.variables.items()}
    involved = units.filter(pl.col("unit").is_in([unit for each in questions for unit in each.units]))
    about = involved.rows_by_key("unit", named=True, unique=True)
    sizes = {unit: row["n_records"] for unit, row in about.items()}
    width = len(columns) + sum(len(each.columns) + 1 for each in variables.values())
    capacity = context.engine.budget // (_WORKING_BYTES + _BYTES_PER_COLUMN * width)
    refused = {each.unit: why for each in questions if (why := _obstacle(each, sizes, capacity))}
    if not (batches := in_batches([each for each in questions if each.unit not in refused], sizes, capacity)):
        return Answers.of([], [], refused)
    gather(context, records, units, batches, list(variables.values()), columns)
    lower, upper = context.settings.aggregate.trim
    job = _Job(
        columns,
        records.source_columns,
        variables,
        (lower, upper),
        context.engine.threads_for_each(batches),
        variables.keys() - set(context.results.variables),
    )
    segments, summaries = [], []
    for found in context.engine.map("searching", partial(_search_batch, job), batches):
        for unit, result in found.items():
            if isinstance(result, str):
                refused[unit] = result
                continue
            place = {name: about[unit][name] for name in ("entity", "bucket")}
            segments += [row | place for rows, _ in result for row in rows]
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


def _search_batch(job: _Job, batch: Batch) -> dict[str, list[tuple[list[Row], Row]] | str]:
    """For each unit, the segments and the summary of each variable; or why the search refused it."""
    frame = scan(batch.files).collect()
    coded = {name: Coded.of(frame[name]) for name in job.columns}
    names = dict.fromkeys(name for each in batch.questions for name in each.statistics)
    measured = {name: Measured.of(job.variables[name], frame) for name in names}
    groups = frame.select("_unit").with_row_index("row").partition_by("_unit", as_dict=True)
    rows_of = {unit: own["row"].to_numpy() for (unit,), own in groups.items()}
    del frame, groups

    def search(question: Question) -> list[tuple[list[Row], Row]] | str:
        checkpoint()
        rows = [rows_of[unit] for unit in question.units]
        try:
            found = (
                _search(job, question, name, coded, measured[name], rows) for name in question.statistics
            )
            return list(filter(None, found))
        except DataError as error:
            return str(error)

    found = dict(in_threads(search, batch.questions, job.threads))
    return {each.unit: found[place] for place, each in enumerate(batch.questions)}


def _search(
    job: _Job,
    question: Question,
    variable: str,
    coded: Mapping[str, Coded],
    measured: Measured,
    rows_of_units: Sequence[NDArray[Any]],
) -> tuple[list[Row], Row] | None:
    """`rows_of_units` has the positions of the unit's own records, and then those of each usual unit."""
    rows, statistic = np.concatenate(rows_of_units), question.statistics[variable]
    # A measure's own column would account for all of its move, and say nothing.
    own_columns = job.variables[variable].columns if variable in job.measures else ()
    columns = [name for name in job.columns if name not in own_columns]
    if not columns:
        return None
    records = {name: coded[name].codes[rows] for name in columns}
    records["_unit"] = np.repeat(np.arange(len(rows_of_units)), list(map(len, rows_of_units)))
    records |= {f"_unit_{name}": values[rows] for name, values in measured.arrays.items()}
    result = find_segments(
        records,
        columns,
        by="_unit",
        unit=0,
        statistic=measured.function(rows) if statistic == OTHER else statistic,
        value="_unit_value" if "value" in measured.arrays else None,
        per="_unit_per" if "per" in measured.arrays else None,
        trim=(0.0, 1.0) if measured.aggregate else job.trim,
    )
    cell, own = {"unit": question.unit, "variable": job.variables[variable].name}, rows_of_units[0]
    findings, segments = [], []
    for rank, segment in enumerate(result.found, 1):
        codes = {name: int(segment.conditions[name]) for name in job.columns if name in segment.conditions}
        values = {name: coded[name].values[code] for name, code in codes.items()}
        texts = {name: as_text(value) for name, value in values.items()}
        # Unlike the search, this counts the records that have no value of the variable.
        count = int(np.all([coded[name].codes[own] == code for name, code in codes.items()], axis=0).sum())
        findings.append(
            Finding(texts, segment.share, segment.value, segment.usual, count, segment.usual_records)
        )
        figures = {name: getattr(segment, name) for name in ("share", "value", "usual")}
        segments.append(
            cell
            | {name: figure if math.isfinite(figure) else None for name, figure in figures.items()}
            | {
                "rank": rank,
                "segment": label(texts),
                "conditions": json.dumps(texts, ensure_ascii=False),
                "n_records": count,
                "statistic": statistic,
                "sql_filter": sql_filter(question.unit, values, job.source_columns),
            }
        )
    is_share = statistic == "mean" and measured.is_share(rows)
    move = Move(statistic, bool(measured.aggregate), is_share, result.value, result.usual, len(own))
    leading = findings[0] if findings else None
    return segments, cell | {
        "text": sentence(move, leading),
        "segment": leading and label(leading.conditions),
        "is_private": leading and leading.is_private,
    }

"""Adds up the surveys of consecutive files that are read alike, so that deciding the types stays quick."""

from collections.abc import Sequence
from itertools import groupby

from _ivflow.config.source import Source
from _ivflow.tasks.records.columns import plain
from _ivflow.tasks.sources.findings import distinct
from _ivflow.tasks.sources.inference.column_types import decimal_marks
from _ivflow.tasks.sources.inference.survey import EXAMPLES, ColumnSurvey, FileSurvey
from _ivflow.tasks.sources.values import times


def summarised(surveys: Sequence[FileSurvey], settings: Source) -> list[FileSurvey]:
    """Fewer surveys, which lead to the same columns, conversions and messages."""
    found = []
    for treatment, run in groupby(surveys, lambda survey: _treatment(survey, settings)):
        total = _added(alike := list(run))
        found += [total] if treatment and _treatment(total, settings) == treatment else alike
    return found


def _treatment(survey: FileSurvey, settings: Source) -> tuple[object, ...] | None:
    """All that is decided for a file by itself. None if its dates cannot be read."""
    time = survey.columns.get(plain(settings.time_column)) if settings.time_column else None
    try:
        order = times.date_order(time.counts, settings) if time else None
    except times.AmbiguousDates:
        return None
    columns = [(column.name, column.types) for column in survey.columns.values()]
    return columns, bool(survey.rows), survey.decimal, decimal_marks(survey, settings), order


def _added(surveys: Sequence[FileSurvey]) -> FileSurvey:
    name, *others = (name for survey in surveys for name in survey.names)
    total = FileSurvey(name=name, others=others, decimal=surveys[0].decimal)
    total.columns = {key: ColumnSurvey(name=c.name, types=c.types) for key, c in surveys[0].columns.items()}
    for survey in surveys:
        total.rows += survey.rows
        total.warnings += survey.warnings
        total.findings.units |= survey.findings.units
        total.findings.metrics |= survey.findings.metrics
        total.findings.folders |= survey.findings.folders
        total.findings.queries += survey.findings.queries
        total.findings.text |= survey.findings.text
    total.findings.proposals = distinct(each for survey in surveys for each in survey.findings.proposals)
    for key, column in total.columns.items():
        parts = [survey.columns[key] for survey in surveys]
        column.distinct, column.sampled = sum(c.distinct for c in parts), sum(c.sampled for c in parts)
        column.counter = all(each.counter for each in parts)
        for survey, each in zip(surveys, parts, strict=True):
            column.counts.update(each.counts)
            column.bounds.update(each.bounds)
            for kind, examples in each.examples.items():
                kept = column.examples.setdefault(kind, [])
                kept += (
                    example.model_copy(update={"file": example.file or survey.name})
                    for example in examples[: EXAMPLES - len(kept)]
                )
    return total

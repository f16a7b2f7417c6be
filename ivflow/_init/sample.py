"""What `init` sees of the sources under some settings."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from tempfile import mkdtemp

import polars as pl

from _ivflow.config.source import Source
from _ivflow.errors import InputError
from _ivflow.tasks.records.columns import plain
from _ivflow.tasks.records.engine import Engine
from _ivflow.tasks.sources.files import SourceFile
from _ivflow.tasks.sources.inference.column_types import decide_columns
from _ivflow.tasks.sources.inference.survey import survey_as_time, survey_file
from _ivflow.tasks.sources.values import times

SAMPLE = 1_000_000


class Sample:
    def __init__(self, source: Source, files: Sequence[SourceFile], scratch: Path, engine: Engine) -> None:
        threads = engine.threads_for_each(files)
        found = engine.map(
            "reading", lambda file: survey_file(source, file, Path(mkdtemp(dir=scratch)), threads), files
        )
        self.source = source
        self.surveys = [survey for survey, _ in found]
        self.pieces = [pieces for _, pieces in found]
        if not any(survey.rows for survey in self.surveys):
            cause = "".join(f"; {message}" for message in self.surveys[0].warnings[-1:])
            raise InputError(f"there are no records in {files[0].name}{cause}")
        self.columns = decide_columns(self.surveys, source)
        self.metrics = set().union(*(survey.findings.metrics for survey in self.surveys))
        self._cells: dict[str, pl.Series] = {}

    def regroup(self, source: Source) -> None:
        """Take settings that differ only in which columns make the units. The files are not read again."""
        for survey, pieces in zip(self.surveys, self.pieces, strict=True):
            survey_as_time(source, survey, pieces)
        self.source, self.columns = source, decide_columns(self.surveys, source)

    def cells(self, name: str) -> pl.Series:
        """A column's first cells, as text. In long form, only in the rows of one metric."""
        if name not in self._cells:
            cells = self.all_cells(name)
            self._cells[name] = cells.filter(self._of_one_metric) if self.metrics else cells
        return self._cells[name]

    @cached_property
    def _of_one_metric(self) -> pl.Series:
        metric = self.all_cells(self.source.variable_parts[-1])
        return metric.eq_missing(str(metric.drop_nulls().mode().sort()[0]))

    def all_cells(self, name: str) -> pl.Series:
        found: list[pl.Series] = []
        for piece in (piece for own in self.pieces for piece in own):
            spelling = next((each for each in piece.schema if plain(each) == plain(name)), name)
            found.append(piece.text(spelling).alias(name))
            if sum(map(len, found)) > SAMPLE:
                break
        return pl.concat(found)


def are_times(values: pl.Series, source: Source) -> bool:
    first = values.drop_nulls().head(200)
    return times.survey(first, source)["times"] >= max(0.9 * len(first), 1)

"""What `init` sees of the sources under some settings."""

from collections.abc import Sequence
from functools import cached_property, partial
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp

import polars as pl

from _ivflow.config.settings import Settings
from _ivflow.config.source import Source
from _ivflow.errors import InputError
from _ivflow.tasks.records.columns import plain
from _ivflow.tasks.records.engine import Engine, in_threads
from _ivflow.tasks.records.parts import scan
from _ivflow.tasks.sources.conversion import plan_conversion
from _ivflow.tasks.sources.files import DeferredFile, SourceFile, Wanted
from _ivflow.tasks.sources.finder import Sources
from _ivflow.tasks.sources.inference.column_types import decide_columns
from _ivflow.tasks.sources.inference.layout import Layout
from _ivflow.tasks.sources.inference.survey import survey_as_time, survey_file
from _ivflow.tasks.sources.values import times
from _ivflow.tasks.stages.ingest.reading import DOWNLOADS, convert_one

SAMPLE = 1_000_000


class FetchedSources(Sources):
    """All are on this disk. An object is fetched once, however often it is found."""

    def __init__(self) -> None:
        super().__init__()
        self._copies: dict[tuple[str, str], SourceFile] = {}

    def find(self, settings: Settings, wanted: Wanted | None = None) -> list[SourceFile]:
        files = {(file.name, file.sha256): file for file in super().find(settings, wanted)}
        if new := [key for key in files if isinstance(files[key], DeferredFile) and key not in self._copies]:
            folder = Path(self.enter_context(TemporaryDirectory(prefix="ivflow-")))
            for place, copy in in_threads(lambda key: files[key].on_disk(folder), new, DOWNLOADS):
                self._copies[new[place]] = copy
        return list((files | {key: self._copies[key] for key in files.keys() & self._copies}).values())


class Sample:
    def __init__(self, source: Source, files: Sequence[SourceFile], scratch: Path, engine: Engine) -> None:
        threads = engine.threads_for_each(files)
        found = engine.map("reading", lambda file: survey_file(source, file, scratch, threads), files)
        self.source, self._files, self._scratch, self._engine = source, files, scratch, engine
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

    def converted(self, layout: Layout) -> tuple[pl.LazyFrame, pl.LazyFrame, set[str]]:
        """The records, the dropped rows, and the orders of day and month that the files prove."""
        plans = [plan_conversion(survey, self.columns, layout, self.source) for survey in self.surveys]
        folder = Path(mkdtemp(dir=self._scratch))
        by_file = zip(self._files, plans, self.pieces, strict=True)
        pieces = [(file, plan, piece) for file, plan, own in by_file for piece in own]
        jobs = [(file, plan, folder, number, piece) for number, (file, plan, piece) in enumerate(pieces)]
        # Codes such as -9999 stay in, so that the config can name them.
        as_they_are = self.source.model_copy(update={"numbers": layout.measures, "on_bad_file": "stop"})
        self._engine.map("converting", partial(convert_one, as_they_are), jobs)
        records, dropped = (scan(sorted((folder / name).iterdir())) for name in ("records", "dropped"))
        return records, dropped, {plan.date_order for plan in plans if plan.date_order}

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

"""Converted sources, kept in groups of consecutive files so that a run's work hardly grows with their number.

A group is a folder with its files' tables, their surveys, and a summary of those. While all its files are
unchanged, only the summary is used. Otherwise the group is made anew from the rows that it has stored.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from itertools import groupby
from pathlib import Path
from typing import TypeVar
from uuid import uuid4

import numpy as np
import polars as pl
from pydantic import BaseModel, Field, TypeAdapter, ValidationError

from _ivflow import checksums
from _ivflow.config.source import Source
from _ivflow.schemas.notes import SourceNotes
from _ivflow.tasks.records.columns import plain
from _ivflow.tasks.records.parts import REASON, count_rows, scan, write_parquet
from _ivflow.tasks.sources.findings import distinct
from _ivflow.tasks.sources.formats.batches import CELLS_IN_A_PIECE
from _ivflow.tasks.sources.inference.column_types import decimal_marks
from _ivflow.tasks.sources.inference.survey import EXAMPLES, ColumnSurvey, FileSurvey
from _ivflow.tasks.sources.values import times
from _ivflow.tasks.store.draft import Draft
from _ivflow.tasks.store.folder import Folder
from _ivflow.tasks.store.units import bucket_of

T = TypeVar("T")
TABLES = ("records", "dropped", "rejects", "times")
MOST_MEMBERS, _MOST_FILES = 128, 1_024  # in a group
MERGED_ROWS = 50_000  # the most in a merged part; a part with under half as many is small
FEWEST_TO_MERGE = 16  # small parts of records; not at once, since merging rewrites them


class Part(BaseModel):
    rows: int
    first: datetime | None = None
    """The earliest bucket of its records."""
    last: datetime | None = None
    reasons: dict[str, int] = {}
    """In `dropped` and `rejects`, the number of rows with each reason."""


class Contents(BaseModel):
    """What is noted of a group, or of one of its members: a file, or small files that were read together."""

    files: list[tuple[str, str]]
    """Their names and hashes."""
    surveys: list[FileSurvey] = []
    conversions: dict[str, str] = {}
    """The fingerprint of each survey's conversion, by its name. Files that are left out have none."""
    rows: dict[str, int] = {}
    """In each table."""


_MEMBERS = TypeAdapter(list[Contents])


class Converted(BaseModel):
    """Consecutive sources, and where their rows are: a group, a member of one, or what was just converted."""

    contents: Contents
    members: int | None = None
    """Their number, if this is a whole group."""
    parts: dict[str, list[Part]]
    """All those in `folder`, by table."""
    folder: Path = Field(Path(), exclude=True)
    starts: dict[str, int] = {}
    """The rows before its own, in each table."""

    def path(self, table: str, number: int) -> Path:
        return self.folder / f"{table}/{number:09d}.parquet"

    def split(self) -> list["Converted"]:
        """A group's members."""
        if not self.members:
            return [self]
        found, starts = [], Counter[str]()
        for each in _MEMBERS.validate_json((self.folder / "members.json").read_bytes()):
            found.append(Converted(contents=each, parts=self.parts, folder=self.folder, starts=starts))
            starts.update(each.rows)
        return found


def stored_groups(home: Path) -> list[Converted]:
    """Those that are whole."""
    found = []
    for folder in home.iterdir() if home.exists() else ():
        with suppress(FileNotFoundError, NotADirectoryError, ValidationError):
            group = Converted.model_validate_json((folder / "group.json").read_bytes())
            if checksums.is_whole(folder):
                found.append(group.model_copy(update={"folder": folder}))
    return found


def just_converted(contents: Contents, folder: Path, source: SourceNotes) -> Converted:
    """Of the tables that `convert` has written to `folder`."""
    parts = {table: [_part(path, source) for path in sorted((folder / table).glob("*"))] for table in TABLES}
    contents.rows = {table: sum(part.rows for part in each) for table, each in parts.items()}
    return Converted(contents=contents, parts=parts, folder=folder)


def _part(path: Path, source: SourceNotes) -> Part:
    part = Part(rows=count_rows(path))
    if path.parent.name == "records" and source.time:
        bucket = bucket_of(pl.col("_unit").unique(), source)
        part.first, part.last = scan(path).select(first=bucket.min(), last=bucket.max()).collect().row(0)
    if part.rows and (reason := {"dropped": REASON, "rejects": "reason"}.get(path.parent.name)):
        part.reasons = dict(scan(path).group_by(reason).len().collect().rows())
    return part


def packed(items: Iterable[T], sizes: Callable[[T], Sequence[int]], limits: Sequence[int]) -> list[list[T]]:
    """Consecutive items in batches, which grow while each sum of their `sizes` stays within its limit."""
    batches: list[list[T]] = []
    sums = np.zeros(len(limits))
    for each in items:
        if not batches or (sums + sizes(each) > limits).any():
            batches.append([])
            sums[:] = 0
        batches[-1].append(each)
        sums += sizes(each)
    return batches


def grouped(sources: Sequence[Converted]) -> list[list[Converted]]:
    """Consecutive sources, cut into what fits in a group."""
    limits = MOST_MEMBERS, _MOST_FILES
    return packed(sources, lambda each: (each.members or 1, len(each.contents.files)), limits)


def store(
    sources: Sequence[Converted], folder: Folder, home: Path, settings: Source, notes: SourceNotes
) -> Converted:
    """Keep the sources as one group under `home`, unless they are one already."""
    if len(sources) == 1 and sources[0].members:
        return sources[0]
    members = [member.contents for each in sources for member in each.split()]
    surveys = summarised([survey for each in members for survey in each.surveys], settings)
    conversions = {name: value for each in members for name, value in each.conversions.items()}
    width = len({key for survey in surveys for key in survey.columns})
    most, draft, parts = min(MERGED_ROWS, CELLS_IN_A_PIECE // max(width, 1)), Draft(folder.scratch()), {}
    for table in TABLES:
        fewest = FEWEST_TO_MERGE if table == "records" and len(members) < MOST_MEMBERS else 2
        merged = _merged(_slices(sources, table), most, fewest)
        parts[table] = [_write(draft, table, number, each, notes) for number, each in enumerate(merged)]
    contents = Contents(files=[file for each in members for file in each.files], surveys=surveys)
    contents.conversions = {each.name: conversions[each.name] for each in surveys if each.name in conversions}
    contents.rows = {table: sum(part.rows for part in each) for table, each in parts.items()}
    group = Converted(contents=contents, members=len(members), parts=parts, folder=home / uuid4().hex)
    (draft.folder / "group.json").write_text(group.model_dump_json(exclude_defaults=True), "utf-8")
    (draft.folder / "members.json").write_bytes(_MEMBERS.dump_json(members, exclude_defaults=True))
    home.mkdir(exist_ok=True)
    folder.keep(draft.folder, group.folder)
    return group


@dataclass
class _Slice:
    path: Path
    part: Part
    offset: int
    rows: int


def _slices(sources: Sequence[Converted], table: str) -> list[_Slice]:
    """The sources' rows of a table. If they have none, one empty slice gives the table's columns."""
    found: list[_Slice] = []
    for each in sources:
        start, rows = each.starts.get(table, 0), each.contents.rows.get(table, 0)
        for number, part in enumerate(each.parts.get(table, ()) if rows else ()):
            if (count := min(start + rows, part.rows) - (offset := max(start, 0))) > 0:
                path = each.path(table, number)
                if found and (found[-1].path, found[-1].offset + found[-1].rows) == (path, offset):
                    found[-1].rows += count
                else:
                    found.append(_Slice(path, part, offset, count))
            start -= part.rows
    typed = (each for each in sources if each.contents.conversions and each.parts.get(table))
    return found or [_Slice(each.path(table, 0), each.parts[table][0], 0, 0) for each in typed][:1]


def _merged(slices: Sequence[_Slice], most: int, fewest: int) -> Iterator[list[_Slice]]:
    """The slices of each new part. Small ones are merged where at least `fewest` follow each other."""
    for is_small, run in groupby(slices, lambda each: 2 * each.rows < most):
        following = list(run)
        limit = most if is_small and len(following) >= fewest else 0
        yield from packed(following, lambda each: [each.rows], [limit])


def _write(draft: Draft, table: str, number: int, slices: Sequence[_Slice], notes: SourceNotes) -> Part:
    if len(slices) == 1 and slices[0].rows == slices[0].part.rows:
        draft.link(table, slices[0].path, number, slices[0].rows)
        return slices[0].part
    rows = pl.concat(scan(each.path).slice(each.offset, each.rows) for each in slices).collect()
    write_parquet(rows.rechunk(), path := draft.path(table, number))
    return _part(path, notes)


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
    marks = survey.decimal, decimal_marks(survey, settings)
    return columns, bool(survey.rows), survey.findings.format, marks, order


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
    total.findings.format = surveys[0].findings.format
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
                for example in examples[: EXAMPLES - len(kept)]:
                    kept.append(example.model_copy(update={"file": example.file or survey.name}))
    return total

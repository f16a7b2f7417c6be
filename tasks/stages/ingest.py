"""The ingest stage: the sources' records, each with its unit and its origin.

Every source is surveyed, the surveys together decide the columns' types, and every source is converted.
Both results are kept for each file, so a run reads only the files that are new or changed, unless those
change a column's type.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from operator import methodcaller
from pathlib import Path
from typing import Any

import polars as pl
from pydantic import ValidationError

from _ivflow.config.source import Source
from _ivflow.errors import InputError, counted, listed
from _ivflow.fingerprints import fingerprint
from _ivflow.schemas.contracts import polars_schema
from _ivflow.schemas.notes import SkippedFile, SourceNotes
from _ivflow.tasks.context import Context, Result
from _ivflow.tasks.records.columns import plain
from _ivflow.tasks.records.engine import R, in_threads
from _ivflow.tasks.records.parts import scan
from _ivflow.tasks.sources.conversion import Conversion, convert, plan_conversion
from _ivflow.tasks.sources.converted import TABLES, parts_in
from _ivflow.tasks.sources.files import SourceFile
from _ivflow.tasks.sources.findings import distinct
from _ivflow.tasks.sources.formats import Piece
from _ivflow.tasks.sources.inference.column_types import Column, decide_columns
from _ivflow.tasks.sources.inference.layout import Layout, find_layout
from _ivflow.tasks.sources.inference.survey import FileSurvey, reading_faults, share_of, survey_file
from _ivflow.tasks.sources.where import FILTERED, nothing_left
from _ivflow.tasks.store import sizes

_MOST_FILE_WARNINGS = 20
_DOWNLOADS = 8  # at a time
_READERS = 3  # raise this when a survey would come out differently, so that no stored one is used


@dataclass
class _File:
    source: SourceFile
    cache: Path
    local: SourceFile | None = None
    """The source on this disk, once this run has had to read it."""
    pieces: list[Piece] | None = None
    found: FileSurvey | None = None
    fault: InputError | None = None
    """Why the file is left out, if `source.on_bad_file` is "skip" and it cannot be read."""

    @property
    def survey(self) -> Path:
        return self.cache / "survey.json"

    def stored_survey(self) -> FileSurvey | None:
        try:
            return FileSurvey.model_validate_json(self.survey.read_bytes())
        except (FileNotFoundError, ValidationError):
            return None


def run(context: Context) -> Result:
    folder = context.catalog.folder
    files = [
        _File(each, folder.cache / fingerprint([_READERS, context.definition, each.name, each.sha256]))
        for each in context.sources
    ]
    for file in files:
        file.found = file.stored_survey()
    _survey(context, [file for file in files if not file.found])
    if context.settings.source.on_bad_file == "skip":
        _skip_files_without_unit(context.settings.source, files)
    return _ingest(context, files)


def _skip_files_without_unit(settings: Source, files: Sequence[_File]) -> None:
    """A file of random bytes may well be read as CSV, but it then lacks the columns that name the unit."""
    surveyed = [file for file in files if file.found]
    for name in (*settings.unit, *settings.time_parts):
        lacking = [file for file in surveyed if file.found and plain(name) not in file.found.columns]
        if len(lacking) < len(surveyed):  # if every file lacks the column, the config is wrong
            for file in lacking:
                file.fault = InputError(f'{file.source.name} has no column "{name}"')


def _ingest(context: Context, every: Sequence[_File]) -> Result:
    settings, folder = context.settings.source, context.catalog.folder
    if not (files := [file for file in every if not file.fault]):
        raise next(file.fault for file in every if file.fault)
    surveys = [file.found for file in files if file.found]
    columns = decide_columns(surveys, settings)
    layout = find_layout(surveys, columns, settings)

    conversions = [plan_conversion(survey, columns, layout, settings) for survey in surveys]
    conversions = [each.model_copy(update={"notes_times": context.needs_times}) for each in conversions]
    converted = [
        file.cache / fingerprint(each.model_dump(exclude={"notes_times"}))
        for file, each in zip(files, conversions, strict=True)
    ]
    jobs = zip(files, conversions, converted, strict=True)
    _convert(context, [job for job in jobs if not _is_converted(context, *job)])
    if any(file.fault for file in files):  # start again: without those files, the types may differ
        return _ingest(context, every)
    _link_parts(context, converted, SourceNotes.model_validate(layout.model_dump()))
    keep = {*converted, *(file.cache for file in files)}
    for entry in [*folder.cache.iterdir(), *(path for file in files for path in file.cache.iterdir())]:
        if entry.is_dir() and entry not in keep:
            folder.discard(entry)

    hashes = [(file.source.name, file.source.sha256, file.source.size) for file in files]
    context.draft.write("sources", pl.DataFrame(hashes, ["path", "sha256", "bytes"], orient="row"))
    rows = context.draft.row_counts()
    layout.skipped = [
        SkippedFile(name=file.source.name, sha256=file.source.sha256, cause=file.fault.message)
        for file in every
        if file.fault
    ]
    _report(context, surveys, columns, layout, rows)
    return Result(rows["records"] + rows["dropped"], rows["records"], layout)


def _attempt(read: Callable[..., R], settings: Source, job: tuple[Any, ...]) -> R | InputError:
    """The result of `read(settings, *job)`; or, if bad files are skipped, what is wrong with the file."""
    try:
        return read(settings, *job)
    except InputError as error:
        if settings.on_bad_file == "stop":
            raise
        return error


def _survey(context: Context, files: Sequence[_File]) -> None:
    folder = context.catalog.folder
    threads = context.engine.threads_for_each(files)
    # Fetched here and not by the workers, which then need no credentials. A fault is never skipped.
    fetch = methodcaller("on_disk", folder.scratch())
    for place, local in in_threads(fetch, [file.local or file.source for file in files], _DOWNLOADS):
        files[place].local = local
    jobs = [(file.local, folder.scratch(), threads) for file in files]
    results = context.engine.map("reading", partial(_attempt, survey_file, context.settings.source), jobs)
    for file, result in zip(files, results, strict=True):
        if isinstance(result, InputError):
            file.fault = result
            continue
        survey, file.pieces = result
        file.cache.mkdir(exist_ok=True)
        folder.write(file.survey, survey.model_dump_json())
        file.found = file.stored_survey()


def _is_converted(context: Context, file: _File, conversion: Conversion, target: Path) -> bool:
    assert file.found
    tables = [table for table in TABLES if table != "times" or conversion.notes_times]
    if whole := sizes.is_whole(target, partial(sizes.has_pieces, target, tables, file.found.rows)):
        context.catalog.folder.list_sizes(target)
    return whole


def _convert_one(settings: Source, file: SourceFile, *arguments: Any) -> None:
    with reading_faults(file):
        convert(settings, *arguments)


def _convert(context: Context, todo: Sequence[tuple[_File, Conversion, Path]]) -> None:
    folder = context.catalog.folder
    _survey(context, [file for file, _, _ in todo if file.pieces is None])
    drafts = [folder.scratch() for _ in todo]
    jobs = [
        (file.local or file.source, conversion, draft, number, piece)
        for (file, conversion, _), draft in zip(todo, drafts, strict=True)
        for number, piece in enumerate(file.pieces or ())
    ]
    results = context.engine.map("converting", partial(_attempt, _convert_one, context.settings.source), jobs)
    faults = {job[0].name: fault for job, fault in zip(jobs, results, strict=True) if fault}
    for (file, _, target), draft in zip(todo, drafts, strict=True):
        file.fault = file.fault or faults.get(file.source.name)
        if not file.fault:
            folder.keep(draft, target)


def _link_parts(context: Context, converted: Sequence[Path], source: SourceNotes) -> None:
    counts, records = Counter[str](), []
    for folder in converted:
        for part in parts_in(folder, source, context.catalog.folder):
            if part.rows or not counts[part.table]:  # one empty part is enough to give a table's columns
                context.draft.link(part.table, folder / part.table / part.file, counts[part.table], part.rows)
                if part.table == "records":
                    name = fingerprint([folder.parent.name, folder.name, part.file])
                    records.append((counts["records"], name, part.rows, part.first, part.last))
                counts[part.table] += 1
    context.draft.write("parts", pl.DataFrame(records, polars_schema("parts"), orient="row"))


def _report(
    context: Context,
    surveys: Sequence[FileSurvey],
    columns: Sequence[Column],
    layout: Layout,
    rows: dict[str, int],
) -> None:
    if not rows.get("records", 0) + rows.get("dropped", 0):
        raise InputError(f"there are no records in {listed(survey.name for survey in surveys)}")
    if layout.time:
        _check_times(context, layout.time, rows["records"] + rows["dropped"])
    dropped = scan(sorted((context.draft.folder / "dropped").iterdir()))
    if not rows["records"]:
        if removed := dropped.filter(_reason=FILTERED).select(pl.len()).collect().item():
            raise nothing_left(str(context.settings.source.where), removed)
        raise InputError(
            f"no record has a unit: {listed(filter(None, (*layout.unit, layout.time)))} is empty"
        )
    messages = [f"skipped a file: {file.cause}" for file in layout.skipped]
    proposals = distinct(each for survey in surveys for each in survey.findings.proposals)
    messages += [each.warning for each in proposals]
    messages += [message for survey in surveys for message in survey.warnings]
    for message in messages[:_MOST_FILE_WARNINGS]:
        context.warn(message)
    if len(messages) > _MOST_FILE_WARNINGS:
        context.warn(f"and {counted(len(messages) - _MOST_FILE_WARNINGS, 'more warning')} about single files")
    for column in columns:
        if column.note:
            context.warn(column.note)
        lacking = [each.name for each in surveys if each.rows and plain(column.name) not in each.columns]
        if lacking and not (layout.is_long and column.name in layout.measures):
            context.warn(
                f'there is no column "{column.name}" in {listed(lacking, 3)}, so it is missing there'
            )
    if layout.rejected:
        cells = listed((f"{count:,} in {name}" for name, count in layout.rejected.items()), 20)
        context.warn(f"cells that are not numbers count as missing: {cells}; see the view rejects")
    if nameless := dropped.filter(_reason="no unit").select(pl.len()).collect().item():
        context.warn(f"{counted(nameless, 'record')} had no unit; see the view dropped")


def _check_times(context: Context, name: str, records: int) -> None:
    limit = context.settings.source.max_bad_share
    bad = scan(sorted((context.draft.folder / "rejects").iterdir())).filter(reason="not a time")
    if (count := bad.select(pl.len()).collect().item()) > limit * records:
        file, line, text = bad.select("file", "line", "text").head(1).collect().row(0)
        raise InputError(
            f'{file}, line {line}: "{text[:80]}" in column "{name}" is not a time'
            f" ({share_of(count, records, limit, 'that column is')})",
            "fix the values, set source.date_order or source.time_format, or raise source.max_bad_share",
        )

"""The ingest stage: the sources' records, each with its unit and its origin.

Every source is surveyed, the surveys together decide the columns' types, and every source is converted.
Both results are kept, so a run reads only the files that are new or changed, unless those change a column's
type. Small files that were read together are read again when one of them changes.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby
from operator import methodcaller
from pathlib import Path
from typing import Any

import polars as pl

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
from _ivflow.tasks.sources.converted import Contents, Converted, grouped, just_converted, store, stored_groups
from _ivflow.tasks.sources.files import DeferredFile, SourceFile
from _ivflow.tasks.sources.findings import distinct
from _ivflow.tasks.sources.formats import Piece
from _ivflow.tasks.sources.formats.joined import LARGEST_FILE
from _ivflow.tasks.sources.inference.column_types import Column, decide_columns
from _ivflow.tasks.sources.inference.layout import Layout, find_layout
from _ivflow.tasks.sources.inference.survey import FileSurvey, reading_faults, share_of, survey_file
from _ivflow.tasks.sources.inference.together import may_be_joined, survey_together
from _ivflow.tasks.sources.where import FILTERED, nothing_left

_MOST_FILE_WARNINGS = 20
_DOWNLOADS = 8  # at a time
_READERS = 4  # raise this when a survey would come out differently, so that no stored one is used
FEWEST_JOINED = 16  # small files to read; fewer are each read alone, and so never read again
MOST_JOINED, _MOST_JOINED_BYTES = 256, 4 << 20


@dataclass
class _Files:
    """Consecutive sources, dealt with as one: a file, small files read together, or a stored group."""

    sources: Sequence[SourceFile]
    surveys: Sequence[FileSurvey] = ()
    converted: Converted | None = None
    pieces: Sequence[Piece] | None = None
    """If this run has read them."""
    fault: InputError | None = None
    """Why the file is left out, if `source.on_bad_file` is "skip" and it cannot be read."""
    may_join: bool = True
    plans: dict[str, Conversion] = field(default_factory=dict)
    """By the name of each survey whose files have records to give."""

    @property
    def is_unread(self) -> bool:
        return not self.surveys and not self.fault

    def contents(self) -> Contents:
        conversions = {name: fingerprint(p.model_dump(exclude={"file"})) for name, p in self.plans.items()}
        return Contents(files=_keys(self.sources), surveys=list(self.surveys), conversions=conversions)

    def is_stale(self) -> bool:
        return not self.converted or self.converted.contents.conversions != self.contents().conversions


def _keys(sources: Iterable[SourceFile]) -> list[tuple[str, str]]:
    return [(each.name, each.sha256) for each in sources]


def run(context: Context) -> Result:
    settings, folder = context.settings.source, context.catalog.folder
    home = folder.cache / fingerprint([_READERS, context.definition])
    groups = stored_groups(home)
    every = _among([_Files([each]) for each in context.sources], groups)
    intact = {each.converted.folder for each in every if each.converted}
    every = _among(
        every, [member for each in groups if each.folder not in intact for member in each.members()]
    )
    while True:  # until nothing turns up that may change the types
        every = _surveyed(context, every)
        faults = _faults(settings, every)
        surveys = [survey for each in every for survey in each.surveys if survey.name not in faults]
        if all(survey.is_empty for survey in surveys):
            raise next(iter(faults.values()), None) or InputError(f"{surveys[0].name}: it is empty")
        columns = decide_columns(surveys, settings)
        layout = find_layout(surveys, columns, settings)
        for each in every:
            each.plans = {
                survey.name: plan_conversion(survey, columns, layout, settings)
                for survey in each.surveys
                if not survey.is_empty and survey.name not in faults
            }
        notes = SourceNotes.model_validate(layout.model_dump())
        stale = [each for each in every if not each.fault and each.is_stale()]
        if all(each.pieces is not None for each in stale):
            stale = _convert(context, stale, notes)
        if not stale:
            break
        redone = {id(each): _taken_apart(each) for each in stale}
        every = [part for each in every for part in redone.get(id(each), [each])]

    groups = _store(context, every, home, notes)
    reasons = _link_parts(context, groups)
    hashes = [(each.name, each.sha256, each.size) for each in context.sources if each.name not in faults]
    context.draft.write("sources", pl.DataFrame(hashes, ["path", "sha256", "bytes"], orient="row"))
    rows = context.draft.row_counts()
    layout.skipped = [
        SkippedFile(name=each.name, sha256=each.sha256, cause=faults[each.name].message)
        for each in context.sources
        if each.name in faults
    ]
    _report(context, surveys, columns, layout, rows, reasons)
    return Result(rows["records"] + rows["dropped"], rows["records"], layout)


def _among(every: Sequence[_Files], stored: Iterable[Converted]) -> list[_Files]:
    """Put what is stored in the place of unread files, where it is of just those files in that order."""
    by_first = {each.contents.files[0]: each for each in stored}
    found, place = [], 0
    while place < len(every):
        each = every[place]
        if each.is_unread and (known := by_first.get(_keys(each.sources)[0])):
            following = every[place : place + len(known.contents.files)]
            sources = [other.sources[0] for other in following if other.is_unread]
            if _keys(sources) == known.contents.files:
                each, place = _Files(sources, known.contents.surveys, known), place + len(sources) - 1
        found.append(each)
        place += 1
    return found


def _taken_apart(files: _Files) -> list[_Files]:
    """What to try next with files whose conversion is out of date, or has failed."""
    if files.pieces is not None or files.fault:
        return [files]
    unread = [_Files([each], may_join=files.may_join) for each in files.sources]
    return _among(unread, files.converted.members()) if files.converted and files.converted.size else unread


def _faults(settings: Source, every: Sequence[_Files]) -> dict[str, InputError]:
    """Why each file is left out. Random bytes may be read as CSV, but then lack the unit's columns."""
    faults = {each.sources[0].name: each.fault for each in every if each.fault}
    surveys = [survey for each in every for survey in each.surveys if not survey.is_empty]
    for name in (*settings.unit, *settings.time_parts) if settings.on_bad_file == "skip" else ():
        lacking = [survey for survey in surveys if plain(name) not in survey.columns]
        if len(lacking) < len(surveys):  # if every file lacks the column, the config is wrong
            files = (file for survey in lacking for file in survey.names)
            faults |= {file: InputError(f'{file} has no column "{name}"') for file in files}
    return dict(sorted(faults.items()))


def _attempt(read: Callable[..., R], settings: Source, job: tuple[Any, ...]) -> R | InputError:
    """The result of `read(settings, *job)`; or, if bad files are skipped, what is wrong with the file."""
    try:
        return read(settings, *job)
    except InputError as error:
        if settings.on_bad_file == "stop":
            raise
        return error


def _surveyed(context: Context, every: Sequence[_Files]) -> list[_Files]:
    settings, folder = context.settings.source, context.catalog.folder
    every = _joined(context, every) if may_be_joined(settings) else list(every)
    if not (unread := [each for each in every if each.is_unread]):
        return every
    # Fetched here and not by the workers, which then need no credentials. A fault is never skipped.
    fetch = methodcaller("on_disk", folder.scratch())
    for place, local in in_threads(fetch, [each.sources[0] for each in unread], _DOWNLOADS):
        unread[place].sources = [local]
    jobs = [(each.sources[0], folder.scratch(), context.engine.threads_for_each(unread)) for each in unread]
    results = context.engine.map("reading", partial(_attempt, survey_file, settings), jobs)
    for each, result in zip(unread, results, strict=True):
        if isinstance(result, InputError):
            each.fault = result
        else:
            each.surveys, each.pieces = [result[0]], result[1]
    return every


def _joined(context: Context, every: Sequence[_Files]) -> list[_Files]:
    """Read small files together. Objects are not among them, since they would have to be fetched again."""
    batches = [each for each in _small_files(every) if len(each) > 1]
    if sum(map(len, batches)) < FEWEST_JOINED:
        return list(every)
    jobs = [(each, context.catalog.folder.scratch()) for each in batches]
    results = context.engine.map("reading", partial(_attempt, survey_together, context.settings.source), jobs)
    sources = {each.name: each for batch in batches for each in batch}
    joined: dict[str, _Files | None] = {}
    for survey, piece in (each for result in results if isinstance(result, list) for each in result):
        joined |= dict.fromkeys(survey.others)
        joined[survey.name] = _Files([sources[name] for name in survey.names], [survey], pieces=[piece])
    for each in every:
        each.may_join &= each.sources[0].name not in sources
    return list(filter(None, (joined.get(each.sources[0].name, each) for each in every)))


def _small_files(every: Sequence[_Files]) -> Iterator[list[SourceFile]]:
    """Consecutive ones that are unread, in batches."""
    batch: list[SourceFile] = []
    size = 0
    for each in every:
        file = each.sources[0]
        is_small = file.size <= LARGEST_FILE and not isinstance(file, DeferredFile)
        is_wanted = is_small and each.is_unread and each.may_join
        if not is_wanted or len(batch) == MOST_JOINED or size + file.size > _MOST_JOINED_BYTES:
            yield batch
            batch, size = [], 0
        if is_wanted:
            batch.append(file)
            size += file.size
    yield batch


def _convert_one(settings: Source, job: tuple[SourceFile, Conversion, Path, int, Piece]) -> InputError | None:
    """What is wrong, unless that stops the run. Joined files are read again alone, to name the faulty one."""
    try:
        with reading_faults(job[0]):
            convert(settings, *job[1:])
    except InputError as error:
        if settings.on_bad_file == "stop" and not job[-1].files:
            raise
        return error
    return None


def _convert(context: Context, todo: Sequence[_Files], notes: SourceNotes) -> list[_Files]:
    """Returns those that failed."""
    drafts = [context.catalog.folder.scratch() for _ in todo]
    jobs = [
        (each.sources[0], plan, draft, number, piece)
        for each, draft in zip(todo, drafts, strict=True)
        for plan in each.plans.values()
        for number, piece in enumerate(each.pieces or ())
    ]
    results = context.engine.map("converting", partial(_convert_one, context.settings.source), jobs)
    faults = {job[0].name: fault for job, fault in zip(jobs, results, strict=True) if fault}
    for each, draft in zip(todo, drafts, strict=True):
        if fault := faults.get(each.sources[0].name):
            each.surveys, each.pieces, each.converted, each.may_join = (), None, None, False
            each.fault = fault if len(each.sources) == 1 else None
        else:
            each.converted = just_converted(each.contents(), draft, notes)
    return [each for each in todo if not each.converted]


def _store(context: Context, every: Sequence[_Files], home: Path, notes: SourceNotes) -> list[Converted]:
    """Keep what is new, and discard what is no longer used. No group reaches across an unreadable file."""
    folder = context.catalog.folder
    groups = [
        store(group, folder, home, context.settings.source, notes)
        for _, run in groupby(every, lambda each: not each.fault)
        for group in grouped([each.converted for each in run if each.converted])
    ]
    keep = {home, *(group.folder for group in groups)}
    for entry in [*folder.cache.iterdir(), *home.iterdir()]:
        if entry not in keep and entry.is_dir():
            folder.discard(entry)
    return groups


def _link_parts(context: Context, groups: Sequence[Converted]) -> Counter[str]:
    """Returns how many rows of `dropped` and `rejects` have each reason."""
    counts, reasons, records = Counter[str](), Counter[str](), []
    for group in groups:
        for table, parts in group.parts.items():
            for number, part in enumerate(parts):
                if part.rows or not counts[table]:  # one empty part is enough to give a table's columns
                    context.draft.link(table, group.path(table, number), counts[table], part.rows)
                    if table == "records":
                        records.append((counts[table], part.rows, part.first, part.last))
                    counts[table] += 1
                    reasons.update(part.reasons)
    context.draft.write("parts", pl.DataFrame(records, polars_schema("parts"), orient="row"))
    return reasons


def _report(
    context: Context,
    surveys: Sequence[FileSurvey],
    columns: Sequence[Column],
    layout: Layout,
    rows: dict[str, int],
    reasons: Counter[str],
) -> None:
    if not rows.get("records", 0) + rows.get("dropped", 0):
        raise InputError(
            f"there are no records in {listed(name for survey in surveys for name in survey.names)}"
        )
    if layout.time:
        _check_times(context, layout.time, reasons["not a time"], rows["records"] + rows["dropped"])
    if not rows["records"]:
        if removed := reasons[FILTERED]:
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
        without = (each for each in surveys if each.rows and plain(column.name) not in each.columns)
        lacking = [name for each in without for name in each.names]
        if lacking and not (layout.is_long and column.name in layout.measures):
            context.warn(
                f'there is no column "{column.name}" in {listed(lacking, 3)}, so it is missing there'
            )
    if layout.rejected:
        cells = listed((f"{count:,} in {name}" for name, count in layout.rejected.items()), 20)
        context.warn(f"cells that are not numbers count as missing: {cells}; see the view rejects")
    if nameless := reasons["no unit"]:
        context.warn(f"{counted(nameless, 'record')} had no unit; see the view dropped")


def _check_times(context: Context, name: str, count: int, records: int) -> None:
    limit = context.settings.source.max_bad_share
    if count > limit * records:
        bad = scan(sorted((context.draft.folder / "rejects").iterdir())).filter(reason="not a time")
        file, line, text = bad.select("file", "line", "text").head(1).collect().row(0)
        raise InputError(
            f'{file}, line {line}: "{text[:80]}" in column "{name}" is not a time'
            f" ({share_of(count, records, limit, 'that column is')})",
            "fix the values, set source.date_order or source.time_format, or raise source.max_bad_share",
        )

"""Reads and converts the sources.

Every source is surveyed, the surveys together decide the columns' types, and every source is converted.
Both results are kept, so a run reads only the files that are new or changed, unless those change a column's
type. Small files that were read together are read again when one of them changes.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, groupby
from operator import methodcaller
from pathlib import Path
from typing import Any, NamedTuple

from _ivflow.config.source import Source
from _ivflow.errors import InputError
from _ivflow.fingerprints import fingerprint
from _ivflow.schemas.notes import Clock, SkippedFile, SourceNotes
from _ivflow.tasks.context import Context
from _ivflow.tasks.records.columns import plain
from _ivflow.tasks.records.engine import in_threads
from _ivflow.tasks.sources import converted
from _ivflow.tasks.sources.conversion import Conversion, convert, plan_conversion
from _ivflow.tasks.sources.converted import Contents, Converted
from _ivflow.tasks.sources.files import DeferredFile, SourceFile
from _ivflow.tasks.sources.findings import merged
from _ivflow.tasks.sources.formats.batches import Piece
from _ivflow.tasks.sources.inference.column_types import Column, decide_columns
from _ivflow.tasks.sources.inference.layout import Layout, find_layout
from _ivflow.tasks.sources.inference.proposals import proposals
from _ivflow.tasks.sources.inference.survey import FileSurvey, Surveyed, reading_faults, survey_file
from _ivflow.tasks.sources.inference.together import LARGEST_FILE, survey_together
from _ivflow.tasks.sources.values import clocks
from _ivflow.tasks.store import ledger

DOWNLOADS = 8  # at a time
_READERS = 5  # raise this when a survey would come out differently, so that no stored one is used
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


class Read(NamedTuple):
    groups: list[Converted]
    surveys: list[FileSurvey]
    columns: list[Column]
    layout: Layout


def read(context: Context, learnt: dict[str, Any]) -> Read:
    """`learnt` has the [source] keys that the data have proved so far. More of them mean reading again."""
    settings, folder = context.settings.source.model_copy(update=learnt), context.catalog.folder
    context = replace(context, settings=context.settings.model_copy(update={"source": settings}))
    home = folder.cache / fingerprint([_READERS, context.definition, learnt])
    groups = converted.stored_groups(home)
    every = _with_stored_groups([_Files([each]) for each in context.sources], groups)
    intact = {each.converted.folder for each in every if each.converted}
    members = [member for each in groups if each.folder not in intact for member in each.split()]
    every = _with_stored_groups(every, members)
    while True:  # until nothing turns up that may change the types
        every = _surveyed(context, every)
        faults = _faults(settings, every)
        surveys = [survey for each in every for survey in each.surveys if survey.name not in faults]
        if all(survey.is_empty for survey in surveys):
            raise next(iter(faults.values()), None) or InputError(f"{surveys[0].name}: it is empty")
        if more := _proven(surveys, settings):
            return read(context, learnt | more)
        columns = decide_columns(surveys, settings)
        layout = find_layout(surveys, columns, settings)
        layout = layout.model_copy(update={"learnt": learnt, "clock": _clock(context, surveys)})
        for each in every:
            usable = (survey for survey in each.surveys if not survey.is_empty and survey.name not in faults)
            each.plans = {one.name: plan_conversion(one, columns, layout, settings) for one in usable}
        stale = [each for each in every if not each.fault and each.is_stale()]
        if all(each.pieces is not None for each in stale):
            stale = _convert(context, stale, layout)
        if not stale:
            break
        redone = {id(each): _taken_apart(each) for each in stale}
        every = [part for each in every for part in redone.get(id(each), [each])]

    causes = ((each, faults[each.name].message) for each in context.sources if each.name in faults)
    skipped = [SkippedFile(name=each.name, sha256=each.sha256, cause=why) for each, why in causes]
    layout = layout.model_copy(update={"skipped": skipped})
    return Read(_store(context, every, home, layout), surveys, columns, layout)


def _proven(surveys: Sequence[FileSurvey], settings: Source) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for each in (each for each in proposals(surveys, settings) if not each.otherwise):
        found[each.key] = merged(found.get(each.key, getattr(settings, each.key)), each.value)
    return {key: value for key, value in found.items() if value != getattr(settings, key)}


def _clock(context: Context, surveys: Sequence[FileSurvey]) -> Clock | None:
    """It goes on from the base's. Buckets that were stored without one keep their labels."""
    settings, base, counts = context.settings.source, context.base, Counter[str]()
    for column in filter(None, (each.columns.get(plain(settings.time_column or "")) for each in surveys)):
        counts.update(column.counts)
    clock = base.run.outputs["ingest"].noted(SourceNotes).clock if base else None
    if not clock and clocks.has_offsets(counts):
        query = f"SELECT max(last) FROM {ledger.rows_of('units', base.run.run_id)}" if base else "SELECT NULL"
        clock = Clock(as_written_until=context.catalog.scalar(query))
    return clock and clocks.followed(clock, counts, settings.timezone)


def _with_stored_groups(every: Sequence[_Files], stored: Iterable[Converted]) -> list[_Files]:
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
    group = files.converted
    return _with_stored_groups(unread, group.split()) if group and group.members else unread


def _faults(settings: Source, every: Sequence[_Files]) -> dict[str, InputError]:
    """Why each file is left out. Random bytes may be read as CSV, but then lack the unit's columns."""
    faults = {each.sources[0].name: each.fault for each in every if each.fault}
    surveys = [survey for each in every for survey in each.surveys if not survey.is_empty]
    for name in (*settings.unit, *settings.time_parts) if settings.on_bad_file == "skip" else ():
        without_column = [survey for survey in surveys if plain(name) not in survey.columns]
        if len(without_column) < len(surveys):  # if every file lacks the column, the config is wrong
            files = (file for survey in without_column for file in survey.names)
            faults |= {file: InputError(f'{file} has no column "{name}"') for file in files}
    return dict(sorted(faults.items()))


def _survey_one(settings: Source, scratch: Path, threads: int, file: SourceFile) -> Surveyed | InputError:
    """Its survey; or, if bad files are skipped, what is wrong with it."""
    try:
        return survey_file(settings, file, scratch, threads)
    except InputError as error:
        if settings.on_bad_file == "stop":
            raise
        return error


def _surveyed(context: Context, every: Sequence[_Files]) -> list[_Files]:
    settings, folder = context.settings.source, context.catalog.folder
    every = list(every) if settings.time_columns else _joined(context, every)
    if not (unread := [each for each in every if each.is_unread]):
        return every
    # Fetched here and not by the workers, which then need no credentials. A fault is never skipped.
    fetch = methodcaller("on_disk", folder.scratch())
    for place, local in in_threads(fetch, [each.sources[0] for each in unread], DOWNLOADS):
        unread[place].sources = [local]
    survey = partial(_survey_one, settings, folder.scratch(), context.engine.threads_for_each(unread))
    results = context.engine.map("reading", survey, [each.sources[0] for each in unread])
    for each, result in zip(unread, results, strict=True):
        if isinstance(result, InputError):
            each.fault = result
        else:
            each.surveys, each.pieces = [result[0]], result[1]
    return every


def _joined(context: Context, every: Sequence[_Files]) -> list[_Files]:
    """Read small files together. Objects are not among them, since they would have to be fetched again."""

    def is_wanted(each: _Files) -> bool:
        is_small = each.sources[0].size <= LARGEST_FILE and not isinstance(each.sources[0], DeferredFile)
        return is_small and each.is_unread and each.may_join

    runs = ([each.sources[0] for each in run] for wanted, run in groupby(every, is_wanted) if wanted)
    limits = MOST_JOINED, _MOST_JOINED_BYTES
    packs = (batch for run in runs for batch in converted.packed(run, lambda file: (1, file.size), limits))
    if sum(map(len, batches := [each for each in packs if len(each) > 1])) < FEWEST_JOINED:
        return list(every)
    together = partial(survey_together, context.settings.source, context.catalog.folder.scratch())
    sources = {each.name: each for batch in batches for each in batch}
    joined: dict[str, _Files | None] = {}
    for survey, pieces in chain.from_iterable(context.engine.map("reading", together, batches)):
        joined |= dict.fromkeys(survey.others)
        joined[survey.name] = _Files([sources[name] for name in survey.names], [survey], pieces=pieces)
    for each in every:
        each.may_join &= each.sources[0].name not in sources
    return list(filter(None, (joined.get(each.sources[0].name, each) for each in every)))


def convert_one(settings: Source, job: tuple[SourceFile, Conversion, Path, int, Piece]) -> InputError | None:
    """What is wrong, unless that stops the run. Joined files are read again alone, to name the faulty one."""
    try:
        with reading_faults(job[0], is_in_use=job[-1].offset is not None):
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
    results = context.engine.map("converting", partial(convert_one, context.settings.source), jobs)
    faults = {job[0].name: fault for job, fault in zip(jobs, results, strict=True) if fault}
    for each, draft in zip(todo, drafts, strict=True):
        if fault := faults.get(each.sources[0].name):
            each.surveys, each.pieces, each.converted, each.may_join = (), None, None, False
            each.fault = fault if len(each.sources) == 1 else None
        else:
            each.converted = converted.just_converted(each.contents(), draft, notes)
    return [each for each in todo if not each.converted]


def _store(context: Context, every: Sequence[_Files], home: Path, notes: SourceNotes) -> list[Converted]:
    """Keep what is new, and discard what is no longer used. No group reaches across an unreadable file."""
    folder = context.catalog.folder
    groups = [
        converted.store(group, folder, home, context.settings.source, notes)
        for _, run in groupby(every, lambda each: not each.fault)
        for group in converted.grouped([each.converted for each in run if each.converted])
    ]
    keep = {home, *(group.folder for group in groups)}
    for entry in [*folder.cache.iterdir(), *home.iterdir()]:
        if entry not in keep and entry.is_dir():
            folder.discard(entry)
    return groups

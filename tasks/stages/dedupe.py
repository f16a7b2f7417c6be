"""The dedupe stage: exact duplicates, required columns, unit synonyms, one record per item and unit."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import polars as pl

from _ivflow.errors import InputError
from _ivflow.schemas.notes import RecordNotes, SourceNotes
from _ivflow.tasks.context import Context, Result
from _ivflow.tasks.records.columns import find_column, find_columns
from _ivflow.tasks.records.partitions import rows_that_fit
from _ivflow.tasks.records.parts import POSITION, REASON, Part, Records
from _ivflow.tasks.records.repeats import Key, find_repeats, keep_best
from _ivflow.tasks.sources.summaries import summarise
from _ivflow.tasks.store.draft import Draft


def run(context: Context) -> Result:
    settings, engine = context.settings.dedupe, context.engine
    records = context.records()
    available = records.source_columns
    ignored = find_columns(settings.ignore, available, "dedupe.ignore")
    required = find_columns(settings.require, available, "dedupe.require")
    key, highest = item_columns(context, records)

    item, repeats = [*key, "_unit"], None
    if settings.exact:
        compared = ["_unit", *(name for name in available if name not in ignored)]
        if key and set(key) <= set(compared) and records.rows > rows_that_fit(records, compared, engine):
            # An exact duplicate repeats its item too, so one search of these few columns serves both steps.
            repeats = find_repeats(replace(records, rename=settings.rename), Key(item), engine)
        records = keep_best(records, Key(compared, repeats=repeats), None, "exact duplicate", engine)
    if required:
        marks = engine.map("checking", partial(_mark_empty, records, required), records.parts)
        records = records.without(marks)
    records = replace(records, rename=settings.rename)
    if key:
        records = keep_best(records, Key(item, key, repeats), highest, "duplicate item in its unit", engine)
    return store_records(context, records, "dedupe")


def item_columns(context: Context, records: Records) -> tuple[list[str], str | None]:
    """The columns that name an item, and the one that ranks its records."""
    settings, available = context.settings.dedupe, records.source_columns
    highest = settings.keep_highest and find_column(settings.keep_highest, available, "dedupe.keep_highest")
    key = find_columns(settings.key, available, "dedupe.key")
    context.layout.require_intact(key, "dedupe.key")
    if highest in context.layout.measures:  # as text, 9 would rank above 10
        context.layout.require_numbers([highest])
    return key, highest


def _mark_empty(records: Records, required: Sequence[str], part: Part) -> list[Path]:
    frame = records.read(part, [*required, POSITION])
    marks = []
    for name in required:
        empty = pl.col(name).is_null()
        if frame.schema[name] == pl.String:
            empty |= pl.col(name).str.strip_chars() == ""
        elif frame.schema[name].is_float():
            empty |= pl.col(name).is_nan()
        marks += records.mark(frame.filter(empty)[POSITION], f"empty {name}")
        frame = frame.filter(~empty)
    return marks


def store_records(context: Context, records: Records, stage: str) -> Result:
    """Write the records that stay, and the others with their reasons."""
    source, every = context.inputs["ingest"].noted(SourceNotes), context.settings.source.every
    store = partial(_store_part, context.draft, records, source, every)
    kept = sum(context.engine.map("writing", store, records.parts))
    if not kept:
        raise InputError(f"no record is left after the {stage} stage", f"check the keys under [{stage}]")
    return Result(records.rows, kept, RecordNotes(record_id=context.layout.record_id))


def _store_part(draft: Draft, records: Records, source: SourceNotes, every: str, part: Part) -> int:
    frame = records.read_all(part, records.schema)
    marked = records.marked(part)
    kept = records.kept(part, marked)
    draft.write("dropped", frame.filter(~kept).with_columns(marked[REASON]), part.number)
    # Where one text column alone names the unit, a renamed unit is renamed in that column too.
    is_one_text = not source.time and [records.schema.get(name) for name in source.unit] == [pl.String]
    if records.rename and is_one_text:
        frame = frame.with_columns(pl.col(source.unit).replace(dict(records.rename)))
    draft.write("records", frame := frame.filter(kept), part.number)
    if source.time:  # a copy that was removed here may leave the source without changing its unit
        draft.write("times", summarise(frame, source, every), part.number)
    return part.rows - marked.height

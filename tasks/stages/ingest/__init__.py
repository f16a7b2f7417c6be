"""The ingest stage: the sources' records, each with its unit and its origin."""

from collections import Counter
from contextlib import suppress

import polars as pl

from _ivflow.errors import InputError, counted, listed
from _ivflow.tasks.context import Context, Result
from _ivflow.tasks.records.columns import plain
from _ivflow.tasks.records.parts import scan
from _ivflow.tasks.sources.formats import json_lines
from _ivflow.tasks.sources.inference.layout import Layout
from _ivflow.tasks.sources.inference.proposals import proposals
from _ivflow.tasks.sources.inference.survey import share_of
from _ivflow.tasks.sources.values.stand_ins import STAND_IN
from _ivflow.tasks.sources.where import FILTERED, nothing_left
from _ivflow.tasks.stages.ingest.linking import link_parts
from _ivflow.tasks.stages.ingest.reading import Read, read

_MOST_FILE_WARNINGS = 20


def run(context: Context) -> Result:
    found = _read(context)
    reasons = link_parts(context, found.groups, found.layout)
    skipped = {each.name for each in found.layout.skipped}
    hashes = [(each.name, each.sha256, each.size) for each in context.sources if each.name not in skipped]
    context.draft.write("sources", pl.DataFrame(hashes, ["path", "sha256", "bytes"], orient="row"))
    _report(context, found, rows := context.draft.row_counts(), reasons)
    return Result(rows["records"] + rows["dropped"], rows["records"], _with_latest_columns(context, found))


def _with_latest_columns(context: Context, found: Read) -> Layout:
    """JSON leaves out what has no value, and long form a metric, so neither shows that a column is gone."""
    _, surveys, columns, layout = found
    if not layout.time or layout.is_long:
        return layout
    last = pl.max("bucket").over("entity")
    times = scan(sorted((context.draft.folder / "times").iterdir())).filter(pl.col("bucket") == last)
    files = set(times.filter(pl.col("bucket") >= pl.median("bucket")).select("file").collect()["file"])
    latest = [each for each in surveys if files.intersection(each.names)]
    there = {key for each in latest for key in each.columns}
    is_sparse = any(each.findings.format == json_lines.NAME for each in latest)
    absent = [each.name for each in columns if plain(each.name) not in there and not is_sparse]
    holds = {each.name: each.holds for each in columns if each.name not in absent}
    return layout.model_copy(update={"holds": holds, "absent": absent})


def _read(context: Context) -> Read:
    """What earlier files proved still holds, such as a column's unit, unless today's cannot be read so."""
    before = context.base.run if context.base else None
    source = context.settings.source.model_dump(mode="json")
    learnt = before.outputs["ingest"].noted(Layout).learnt if before else {}
    if before and learnt and all(before.config["source"][key] == source[key] for key in learnt):
        with suppress(InputError):
            return read(context, learnt)
    return read(context, {})


def _report(context: Context, found: Read, rows: dict[str, int], reasons: Counter[str]) -> None:
    _, surveys, columns, layout = found
    if not rows.get("records", 0) + rows.get("dropped", 0):
        names = (name for survey in surveys for name in survey.names)
        raise InputError(f"there are no records in {listed(names)}")
    if layout.time:
        _check_times(context, layout.time, reasons["not a time"], rows["records"] + rows["dropped"])
    if not rows["records"]:
        if removed := reasons[FILTERED]:
            raise nothing_left(str(context.settings.source.where), removed)
        needed = filter(None, (*layout.unit, layout.time))
        raise InputError(f"no record has a unit: {listed(needed)} is empty")
    messages = [f"skipped a file: {file.cause}" for file in layout.skipped]
    for each in (each for each in proposals(surveys, context.settings.source) if each.otherwise):
        hint = f"{each.setting} {each.effect}; or else {each.otherwise}"
        if not (context.base or context.settings.variables):  # a later change may be the fault to tell of
            raise InputError(each.seen, hint)
        messages.append(f"{each.seen}; {hint}")
    messages += [message for survey in surveys for message in survey.warnings]
    for message in messages[:_MOST_FILE_WARNINGS]:
        context.warn(message)
    if len(messages) > _MOST_FILE_WARNINGS:
        context.warn(f"and {counted(len(messages) - _MOST_FILE_WARNINGS, 'more warning')} about single files")
    for column in columns:
        if column.note:
            context.warn(column.note)
        without = (each for each in surveys if each.rows and plain(column.name) not in each.columns)
        files = listed((name for each in without for name in each.names), 3)
        if files and not (layout.is_long and column.name in layout.measures):
            context.warn(f'there is no column "{column.name}" in {files}, so it is missing there')
    if layout.rejected:
        cells = listed((f"{count:,} in {name}" for name, count in layout.rejected.items()), 20)
        context.warn(f"cells that are not numbers count as missing: {cells}; see the view rejects")
    if codes := reasons[STAND_IN]:
        cells = counted(codes, "cell")
        context.warn(f"{cells} with a code such as -9999 count as missing; see the view rejects")
    if nameless := reasons["no unit"]:
        context.warn(f"{counted(nameless, 'record')} had no unit; see the view dropped")


def _check_times(context: Context, name: str, count: int, records: int) -> None:
    limit = context.settings.source.max_bad_share
    if count > limit * records:
        bad = scan(sorted((context.draft.folder / "rejects").iterdir())).filter(reason="not a time")
        file, line, text = bad.select("file", "line", "text").head(1).collect().row(0)
        how_many = share_of(count, records, limit, "that column is")
        cause = f'{file}, line {line}: "{text[:80]}" in column "{name}" is not a time ({how_many})'
        hint = "fix the values, set source.date_order or source.time_format, or raise source.max_bad_share"
        raise InputError(cause, hint)

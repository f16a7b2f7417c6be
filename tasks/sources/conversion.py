"""From a piece of a source to records: typed columns, a unit, and what had to be set aside."""

from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

import polars as pl
from pydantic import BaseModel

from _ivflow.config.source import Source
from _ivflow.errors import InputError
from _ivflow.schemas.notes import SourceNotes
from _ivflow.tasks.records.columns import TIME, entry_for, plain
from _ivflow.tasks.records.parts import REASON
from _ivflow.tasks.sources.formats.batches import NOT_RECORDS, ROWS_IN_A_FILE, Piece
from _ivflow.tasks.sources.inference.column_types import Column, Kind
from _ivflow.tasks.sources.inference.layout import Layout, bound_names
from _ivflow.tasks.sources.inference.survey import FileSurvey, is_text, missing_words
from _ivflow.tasks.sources.summaries import summarise
from _ivflow.tasks.sources.values import clocks, measures, numbers, times
from _ivflow.tasks.sources.values.buckets import bucket_labels
from _ivflow.tasks.sources.values.labels import as_text, trimmed
from _ivflow.tasks.sources.values.stand_ins import STAND_IN, proven_codes
from _ivflow.tasks.sources.where import FILTERED, passes
from _ivflow.tasks.store.draft import Draft

_REJECTS = {"line": pl.Int64, "column": pl.String, "text": pl.String, "reason": pl.String}
_LONGEST_REJECT = 1_000


class Target(BaseModel):
    """How one column of one source is read."""

    name: str
    kind: Kind
    mark: str
    """The decimal mark."""
    bounds: tuple[str, str] | None
    """For a column of intervals, the names of the two columns that it becomes."""


class Conversion(BaseModel):
    """All that one source's records depend on, besides its content and the [source] section."""

    file: str
    targets: list[Target]
    unit: list[str]
    time: str | None
    date_order: str | None
    zone: str | None = None
    as_written_until: datetime | None = None
    """These two are of `Layout.clock`."""


def plan_conversion(
    file: FileSurvey, columns: Sequence[Column], layout: Layout, settings: Source
) -> Conversion:
    for name in filter(None, (*layout.unit, layout.time)):
        if plain(name) not in file.columns and not file.is_empty:
            why = "which the other sources have and the unit needs"
            raise InputError(f'{file.name} has no column "{name}", {why}')
    targets = []
    for column in columns:
        kind = Kind.TEXT if column.name in layout.unit else column.kind
        bounds = bound_names(column, columns) if kind is Kind.INTERVAL else None
        mark = column.marks.get(file.name, ".")
        targets.append(Target(name=column.name, kind=kind, mark=mark, bounds=bounds))
    order = _date_order(file, layout.time, settings) if layout.time and not file.is_empty else None
    plan = Conversion(file=file.name, targets=targets, unit=layout.unit, time=layout.time, date_order=order)
    if layout.clock:
        plan.zone, plan.as_written_until = layout.clock.zones[0], layout.clock.as_written_until
    return plan


def _date_order(file: FileSurvey, name: str, settings: Source) -> str | None:
    column = file.columns[plain(name)]
    try:
        return times.date_order(column.counts, settings)
    except times.AmbiguousDates as cause:
        example = next(iter(column.examples.get("ambiguous", ())), None)
        place, cell = (f", line {example.line}", f'"{example.text}" in ') if example else ("", "")
        hint = 'set source.date_order to "dmy", "mdy" or "ymd"'
        raise InputError(f'{file.name}{place}: {cell}column "{name}": {cause}', hint) from None


class _Converter:
    def __init__(self, frame: pl.DataFrame, settings: Source) -> None:
        self._frame, self._settings = frame, settings
        self._names = {plain(name): name for name in frame.columns}
        self.rejects = [pl.DataFrame(schema=_REJECTS)]

    def raw(self, name: str) -> pl.Series:
        if plain(name) not in self._names:
            return pl.repeat(None, self._frame.height, dtype=pl.String, eager=True).alias(name)
        values = self._frame[self._names[plain(name)]].alias(name)
        return values.cast(pl.String) if is_text(values.dtype) or values.dtype == pl.Null else values

    def reject(self, raw: pl.Series, read: pl.Series, reason: str) -> None:
        """Add to the rejects each cell that has a value in `raw` but could not be converted."""
        if read.null_count() > raw.null_count():
            places = (read.is_null() & raw.is_not_null()).arg_true()
            lines, text = self._frame["_row"].gather(places), as_text(raw.gather(places))
            cells = pl.DataFrame({"line": lines, "column": raw.name, "text": text, "reason": reason})
            has_value = numbers.present(text, missing_words(self._settings, raw.name)).is_not_null()
            self.rejects.append(cells.filter(has_value))

    def columns(self, target: Target) -> list[pl.Series]:
        raw, missing = self.raw(target.name), missing_words(self._settings, target.name)
        if target.kind is Kind.OTHER:
            return [raw]
        if target.kind is Kind.TEXT:
            return [as_text(raw)]
        if target.bounds:
            halves = numbers.bounds_in(as_text(raw))
            lower, upper = (numbers.to_numbers(half, target.mark, ()) for half in halves)
            self.reject(raw, lower + upper, "not an interval")
            return [lower.alias(target.bounds[0]), upper.alias(target.bounds[1])]
        values = raw
        if raw.dtype == pl.String:
            unit = entry_for(target.name, self._settings.units)
            text, factors = (raw, 1.0) if unit is None else measures.in_unit(raw, unit)
            is_fraction = self._settings.percent == "fraction"
            values = numbers.to_numbers(text, target.mark, missing, fractions=is_fraction) * factors
            self.reject(raw, values, "not a number")
            if target.kind is Kind.INTEGER:  # from the text, since a float has only 53 bits
                values = raw.cast(pl.Int64, strict=False).fill_null(values.cast(pl.Int64, strict=False))
        values = values.cast(pl.Int64 if target.kind is Kind.INTEGER else pl.Float64)
        # A code for no value, such as -999, is compared as a number too, so that it matches -999.0.
        if missing and (codes := numbers.to_numbers(pl.Series(missing), ".", ()).drop_nulls().to_list()):
            values = values.set(values.cast(pl.Float64).is_in(codes).fill_null(False), None)
        if plain(target.name) not in map(plain, self._settings.numbers) and (codes := proven_codes(values)):
            values, written = values.set(values.is_in(codes).fill_null(False), None), values
            self.reject(written, values, STAND_IN)
        return [values]

    def moments(self, name: str, conversion: Conversion) -> tuple[pl.Series, pl.Series]:
        """Each record's time, and the label of its bucket."""
        written = times.as_written(raw := self.raw(name), conversion.date_order, self._settings)
        moments, suffix = clocks.placed(written, self._settings, conversion.zone, conversion.as_written_until)
        self.reject(raw, moments, "not a time")
        labels = bucket_labels(moments, self._settings.every)
        return moments.alias(name), labels + suffix.fill_null("") if suffix.count() else labels


def convert(settings: Source, conversion: Conversion, folder: Path, number: int, piece: Piece) -> None:
    """Write part `number` of the tables `records`, `dropped` and `rejects` under `folder`."""
    raw = piece.whole()
    converter = _Converter(raw, settings)
    frame = pl.DataFrame([series for target in conversion.targets for series in converter.columns(target)])
    frame = frame.with_columns(trimmed(frame[name]) for name in conversion.unit)
    parts, moments = [frame[name] for name in conversion.unit], []
    if conversion.time:
        moment, label = converter.moments(conversion.time, conversion)
        moments, parts = [moment], [*parts, label]
    # The condition sees the time column as timestamps, however the file spells them.
    timed = frame.with_columns(moments)
    wanted = pl.lit(passes(settings.where, timed, conversion.file) if settings.where else True)
    has_unit = pl.col("_unit").is_not_null()
    named = [pl.lit(_label(part)) for part in parts]
    file_and_row = pl.format("{}:{}", pl.lit(conversion.file), pl.lit(raw["_row"]))
    unit = pl.concat_str(named, separator=" / ") if named else file_and_row
    # Records need distinct numbers. Where a line holds many, 71024 is the 24th of line 71.
    row, scale = pl.col("_row"), 1_000 if settings.time_columns else 1
    rows = raw.select(row * scale + row.cum_count().over(row) if scale > 1 else row)["_row"]
    frame = frame.with_columns(_unit=unit, _file=pl.lit(conversion.file), _row=rows)

    lines = [(each.row, None, each.text, each.reason) for each in piece.bad_lines]
    bad = pl.DataFrame(lines, _REJECTS, orient="row")
    reason = pl.when(pl.col("reason").is_in(NOT_RECORDS)).then("reason").otherwise(pl.lit("ragged line"))
    dropped = [
        frame.filter(~has_unit).with_columns(pl.lit("no unit").alias(REASON)),
        frame.filter(has_unit & ~wanted).with_columns(pl.lit(FILTERED).alias(REASON)),
        bad.select(reason.alias(REASON), _row=pl.col("line") * scale, _file=pl.lit(conversion.file)),
    ]
    rejects = pl.concat([*converter.rejects, bad]).sort("line", maintain_order=True)
    rejects = rejects.with_columns(pl.col("text").str.head(_LONGEST_REJECT))
    rejects = rejects.select(pl.lit(conversion.file).alias("file"), pl.all())
    set_aside = pl.concat(dropped, how="diagonal").sort("_row")
    if piece.files:
        frame, set_aside = (_by_file(each, piece.files, "_file", "_row") for each in (frame, set_aside))
        rejects = _by_file(rejects, piece.files, "file", "line")
    draft = Draft(folder)
    frame = frame.with_columns(each.cast(pl.Datetime("us")).alias(TIME) for each in moments)
    draft.write("records", frame.filter(has_unit & wanted), number)
    if conversion.time:
        source = SourceNotes(unit=conversion.unit, time=conversion.time, left_out={})
        kept = frame.select((has_unit & wanted).filter(has_unit)).to_series()
        draft.write("times", summarise(frame.filter(has_unit), source, settings.every, kept), number)
    draft.write("dropped", set_aside, number)
    draft.write("rejects", rejects, number)


def _by_file(frame: pl.DataFrame, files: Sequence[str], file: str, row: str) -> pl.DataFrame:
    """Give the rows of joined files the name of their own file, and their line in it."""
    names = pl.Series(file, files).gather(frame[row] // ROWS_IN_A_FILE)
    return frame.with_columns(names, frame[row] % ROWS_IN_A_FILE)


def _label(text: pl.Series) -> pl.Series:
    """NULL if blank. Normalised, since Unicode has two ways to write é that must name the same unit."""
    distinct = text.filter(~text.str.contains(r"^[!-~][ -~]*$")).unique()  # plain ASCII needs neither
    if not distinct.str.normalize("NFC").equals(distinct):
        text = text.str.normalize("NFC")
    blank = distinct.filter(~distinct.str.contains(r"\S"))
    return text.set(text.is_in(blank.implode()).fill_null(False), None) if len(blank) else text

"""A row for each day and a column for each time of day: every such cell becomes a record."""

from pathlib import Path

import polars as pl

from _ivflow.errors import InputError
from _ivflow.tasks.sources.formats.batches import Piece, ReadJob
from _ivflow.tasks.sources.formats.names import column_names
from _ivflow.tasks.sources.values.labels import as_text
from _ivflow.tasks.sources.values.times_of_day import DAY, times_of_day


def lengthen(job: ReadJob, pieces: list[Piece], scratch: Path) -> list[Piece]:
    if not job.settings.time_columns:
        if "time of day" in job.settings.time_parts and pieces and times_of_day(list(pieces[0].schema)):
            raise InputError("its columns are times of day", "set source.time_columns = true")
        return pieces
    return [piece.replaced(_long(job, piece.whole()), scratch) for piece in pieces]


def _long(job: ReadJob, frame: pl.DataFrame) -> pl.DataFrame:
    starts = {frame.columns[at]: start for at, start in times_of_day(frame.columns).items()}
    if not starts:
        raise InputError("source.time_columns needs columns at even steps, such as 00:00, 00:30 or H01")
    if max(starts.values()) > DAY:
        raise InputError("its times of day go on past midnight", "give each calendar day a row of its own")
    others = [name for name in frame.columns if name not in starts and name != "_row"]
    clock, value = map(str, column_names(job, [*others, "time of day", "value"])[-2:])
    are_numbers = all(frame[name].dtype.is_numeric() or not frame[name].count() for name in starts)
    cells = [frame[name].cast(pl.Float64) if are_numbers else as_text(frame[name]) for name in starts]
    frame, index = frame.with_columns(cells), [*others, "_row"]
    long = frame.unpivot(list(starts), index=index, variable_name=clock, value_name=value).drop_nulls(value)
    clocks = {name: f"{start // 60:02}:{start % 60:02}" for name, start in starts.items()}
    return long.with_columns(pl.col(clock).replace_strict(clocks)).sort("_row", maintain_order=True)

"""A time in several columns is joined into one, as text that `values.times` reads like any other."""

import re
from collections.abc import Sequence

import polars as pl

from _ivflow.errors import InputError
from _ivflow.tasks.records.columns import find_column, plain, words
from _ivflow.tasks.sources.formats.batches import Piece, ReadJob
from _ivflow.tasks.sources.formats.names import column_names
from _ivflow.tasks.sources.values.labels import as_text
from _ivflow.tasks.sources.values.times import EXCEL_1970
from _ivflow.tasks.sources.values.times_of_day import DAY, times_of_day

PARTS = {
    "year": "y|yy|yyyy|yr|year|jahr|ann[eé]e|a[nñ]n?o",
    "month": "m|mm|mo|mon|mth|mnth|month|monat|mois|m[eê]s|mese",
    "day": "d|dd|da|dy|day|dom|mday|dayofmonth|tag|jour|d[ií]a|doy|ddd|yday|jday|dayofyear|julian(day)?|jd",
    "hour": "h|hh|hh24|hr|hour|hourofday|hhmm|hrmn|hourminute|hhmmss|time|timeofday|clock"
    "|(uhr)?zeit|stunde|heure|h?ora|tijd",
    "minute": "m|mm|mi|mn|min|minute|minuto",
    "second": "s|ss|sec|second",
}
"""The names of each part of a time, from the largest."""
_QUALIFIERS = {"utc", "gmt", "lst", "local", "obs", "2"}  # the second of MM and mm is called mm_2
_NUMBER_OR_CLOCK = r"^\d{1,4}$|:"
_DATE = r"\d{4}\W?\d\d?\W?\d|\d[-/ ]\w+[-/ ]\d|\d\.\d\d?\.\d{4}|\pL{3}.*\d"


def lengthen(job: ReadJob, pieces: list[Piece]) -> list[Piece]:
    """Given a row for each day and a column for each time of day, every such cell becomes a record."""
    if not job.settings.time_columns:
        if "time of day" in job.settings.time_parts and pieces and times_of_day(list(pieces[0].schema)):
            raise InputError("its columns are times of day", "set source.time_columns = true")
        return pieces
    return [job.rewrite(piece, _long(job, piece.whole())) for piece in pieces]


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


def parts_named(name: str) -> list[str]:
    """The parts that a column of this name could be: `mm` is a month or a minute."""
    bare = "".join(word for word in words(name) if word not in _QUALIFIERS)
    return [part for part, pattern in PARTS.items() if re.fullmatch(f"(?:{pattern})s?", bare)]


def join(job: ReadJob, pieces: list[Piece]) -> list[Piece]:
    wanted, name = job.settings.time_parts, job.settings.time_column
    if len(wanted) < 2 or not name:
        return pieces
    joined = []
    for piece in pieces:
        frame = piece.whole()
        parts = [frame[find_column(each, piece.schema, "source.time")] for each in wanted]
        text = joined_times(parts, as_written=bool(job.settings.time_format))
        others = (each for each in frame.columns if plain(each) != plain(name))
        joined.append(job.rewrite(piece, frame.select(*others, text.alias(name))))
    return joined


def joined_times(columns: Sequence[pl.Series], *, as_written: bool = False) -> pl.Series:
    """Where a part is missing, the text shows the others and is no time, so that the record is reported."""
    cells = pl.DataFrame([as_text(each).str.strip_chars().replace("", None) for each in columns])
    if as_written:
        return cells.select(pl.concat_str(pl.all(), separator=" ", ignore_nulls=True).replace("", None))[:, 0]
    parts = _roles(cells)
    date, clock = _date(parts), _clock(parts)
    whole = pl.format("{} {}", date, clock) if clock is not None else date
    some = pl.when(pl.any_horizontal(pl.all().is_not_null()))
    broken = some.then(pl.concat_str(pl.all().fill_null("?"), separator=" + "))
    return cells.select(pl.coalesce(whole, broken))[:, 0]


def _roles(cells: pl.DataFrame) -> dict[str, pl.Series]:
    """By its name, each column is a part that is still free; failing that, the part after the one before."""
    roles: dict[str, pl.Series] = {}
    order, last = list(PARTS), -1
    for column in cells:
        free = [part for part in order if part not in roles and not ("date" in roles and part in order[:3])]
        named = [part for part in parts_named(column.name) if part in free]
        some = column.drop_nulls().head(100)
        is_date = 2 * some.str.contains(_DATE).sum() > len(some)
        is_late = "date" in roles or "year" in roles
        if not is_late and (is_date or (not named and not some.str.contains(_NUMBER_OR_CLOCK).any())):
            roles["date"], last = column, 2
        elif choices := named or [part for part in order[last + 1 :] if part in free]:
            roles[choices[0]], last = column, order.index(choices[0])
        else:
            raise InputError(f'source.time: "{column.name}" is one part of a time too many')
    if not ("date" in roles or ("year" in roles and roles.keys() & {"month", "day"})):
        hint = "list a date, or a year with a month or a day; then the time, or the hour and the minute"
        raise InputError("source.time: its columns hold no date", hint)
    return roles


def _number(column: pl.Series) -> pl.Expr:
    return pl.col(column.name).str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)


def _padded(number: pl.Expr) -> pl.Expr:
    return number.cast(pl.Int64, strict=False).cast(pl.String).str.zfill(2)


def _date(parts: dict[str, pl.Series]) -> pl.Expr:
    if "date" in parts:
        date = pl.col(parts["date"].name).str.replace(r"[T ]0?0:00(:00)?(\.0+)?Z?$", "")
        serial = date.str.extract(r"^([2-6]\d{4})$").cast(pl.Int32) - EXCEL_1970
        return serial.cast(pl.Date).cast(pl.String).fill_null(date)
    year = _number(parts["year"])
    year = _padded(year + pl.when(year < 69).then(2000).when(year < 100).then(1900).otherwise(0))
    day = _padded(_number(parts["day"])) if "day" in parts else pl.lit("01")
    if "month" not in parts:
        return pl.format("{}-{}", year, day.str.zfill(3)).str.to_date("%Y-%j", strict=False).cast(pl.String)
    month = pl.coalesce(_padded(_number(parts["month"])), parts["month"].name)
    return pl.format("{}-{}-{}", year, month, day)


def _clock(parts: dict[str, pl.Series]) -> pl.Expr | None:
    """An hour may be 13, 13.5, 1330, 133000 or text such as 1:30 PM."""
    if "hour" not in parts:
        return None
    hour = _number(parts["hour"])
    seconds = (
        pl.when(hour.quantile(0.9) > 2400).then(hour // 10_000 * 3600 + hour // 100 % 100 * 60 + hour % 100)
        .when(hour.quantile(0.9) > 24).then(hour // 100 * 3600 + hour % 100 * 60)
        .otherwise(hour * 3600)
    )  # fmt: skip
    for part, length in (("minute", 60), ("second", 1)):
        if part in parts:
            seconds += _number(parts[part]) * length
    seconds = (seconds + 0.01).floor()
    computed = pl.format("{}:{}:{}", *map(_padded, (seconds // 3600, seconds // 60 % 60, seconds % 60)))
    written = pl.col(parts["hour"].name).str.replace(r"^\d{4}-\d\d-\d\d[ T]", "")  # a spreadsheet's day 0
    return pl.when(hour.is_null()).then(written).otherwise(computed)

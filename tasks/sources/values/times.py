"""Timestamps as people write them. The order of day and month is proved by the column, never guessed."""

import re
from collections import Counter
from contextlib import suppress
from datetime import datetime
from itertools import combinations

import polars as pl

from _ivflow.config.source import Source
from _ivflow.tasks.sources.values import clocks
from _ivflow.tasks.sources.values.numbers import present
from _ivflow.tasks.sources.values.time_spellings import NAIVE, ORDERS, interpret

_FIRST = {"dmy": "day", "mdy": "month", "ymd": "year"}
_NUMBER = r"^[0-9]+(?:[.,][0-9]+)?(?:[eE]\+?[0-9]{1,2})?$"
_ISO = r"^[1-9][0-9]{3}-[0-9]{2}-[0-9]{2}"
_SECONDS = r"[0-9]{2}:[0-9]{2}:[0-5][0-9](?:\.[0-9]{1,6})?"
_QUICK = {
    f"{_ISO}$": "%Y-%m-%d",
    **{f"{_ISO}{gap}[0-9]{{2}}:[0-9]{{2}}$": f"%Y-%m-%d{gap}%H:%M" for gap in "T "},
    **{f"{_ISO}{gap}{_SECONDS}$": f"%Y-%m-%d{gap}%H:%M:%S%.f" for gap in "T "},
}
_OFFSET = r"(?:Z|[+-][01][0-9]:[0-5][0-9])$"
_WRITTEN = pl.Schema({"time": NAIVE, "offset": pl.Int64()})
EXCEL_1970 = 25_569


class AmbiguousDates(ValueError):
    """The column does not show the order of day, month and year."""


def survey(values: pl.Series, settings: Source) -> Counter[str]:
    """Counts that add up over the parts of a column, for `date_order`.

    `filled` cells hold something, and `times` are those that read as a time under some order.
    `open` ones need an order to be read: `dmy` counts those that fit that order, and `dmy mdy` those on
    which the two disagree. `a=15` and `c=21` note the first and last numbers of those that fit `ymd`.
    """
    if _is_typed(values):
        return +Counter(filled=values.count(), times=values.count())
    text = _text(values, settings).drop_nulls()
    if settings.time_format or _quick(text) is not None:
        return +Counter(filled=len(text), times=to_times(text, None, settings).count())
    cells = text.alias("text").value_counts(name="cells")
    found = _interpret(cells["text"], settings).with_columns(cells["cells"])
    needs_order = pl.col("fixed").is_null() & pl.any_horizontal(pl.col(ORDERS).is_not_null())
    tests = {
        "times": pl.col("fixed").is_not_null() | needs_order,
        "open": needs_order,
        "hours": pl.col("hours").is_not_null(),
        "epochs": pl.col("epoch").is_not_null(),
        **{order: needs_order & pl.col(order).is_not_null() for order in ORDERS},
        **{f"{a} {b}": needs_order & (pl.col(a) != pl.col(b)) for a, b in combinations(ORDERS, 2)},
    }
    sums = found.select(**{name: pl.col("cells").filter(test).sum() for name, test in tests.items()})
    counts = Counter[str](sums.row(0, named=True) | {"filled": len(text)})
    for part in "ac":
        counts.update(f"{part}={value}" for value in found.filter(needs_order & tests["ymd"])[part].unique())
    return +counts


def survey_clocks(values: pl.Series, settings: Source) -> Counter[str]:
    """`clocked` if any time is not a midnight; otherwise `days`, the number of dates."""
    unmoved = settings.model_copy(update={"timezone": None})
    for some in (values.head(100), values.unique()):
        times = pl.concat(to_times(some, order, unmoved) for order in ORDERS[:2]).drop_nulls()
        has_clock = (times != times.dt.truncate("1d")).any()
        if has_clock or to_times(some.head(100), "ymd", unmoved).dt.hour().sum():
            return Counter(clocked=1)
    return +Counter(days=values.drop_nulls().n_unique())


def survey_offsets(values: pl.Series, counts: Counter[str], settings: Source) -> Counter[str]:
    """`counts` are those of `survey`. A source without offsets shows that at either end."""
    with suppress(AmbiguousDates):
        order, filled = date_order(counts, settings), values.drop_nulls()
        if as_written(pl.concat([filled.head(5), filled.tail(5)]), order, settings)["offset"].count():
            return clocks.survey_offsets(as_written(filled, order, settings))
    return Counter()


def date_order(counts: Counter[str], settings: Source) -> str | None:
    """The configured order, else the one that the column proves; None where it makes no difference."""
    if settings.date_order:
        return settings.date_order
    if not counts["open"]:
        return "ymd" if 2 * counts["hours"] > counts["epochs"] else None  # 2021030114, not an epoch in 2034
    fitting = [order for order in ORDERS if counts[order] == counts["open"]]
    if not fitting:
        raise AmbiguousDates("its dates do not all have day, month and year in the same order")
    if len(fitting) > 1 and "ymd" in fitting and _starts_with_days(counts):
        fitting.remove("ymd")
    if any(counts[f"{a} {b}"] for a, b in combinations(fitting, 2)):
        raise AmbiguousDates(f"its dates could have the {' or the '.join(_FIRST[o] for o in fitting)} first")
    return fitting[0]


def _starts_with_days(counts: Counter[str]) -> bool:
    """Whether dates like 15/03/21 are implausible year first: twenty years, on a few arbitrary days only."""
    first, last = ({int(key[2:]) for key in counts if key.startswith(part)} for part in ("a=", "c="))
    return len(first) >= 20 and len(last) <= 10 and not last & {1, 31} and last != {15}


def first_ambiguous(values: pl.Series) -> int | None:
    """The index of the first cell whose date depends on the order of day, month and year."""
    if values.dtype != pl.String:
        return None
    found = interpret(values.str.strip_chars(), converting=False)
    differ = pl.any_horizontal(pl.col(a) != pl.col(b) for a, b in combinations(ORDERS, 2))
    places = found.select(pl.col("fixed").is_null() & differ).to_series().arg_true()
    return int(places[0]) if len(places) else None


def to_times(values: pl.Series, order: str | None, settings: Source) -> pl.Series:
    """Naive wall-clock times, with NULL for what is missing or no time.

    Only instants are converted to `settings.timezone`. Other times are taken to be in it already, and are
    never placed on the time line, so an hour that a clock change skips or repeats loses no record.
    """
    written = as_written(values, order, settings)
    return written.select(clocks.on_clock(settings.timezone)).to_series().alias(values.name)


def as_written(values: pl.Series, order: str | None, settings: Source) -> pl.DataFrame:
    """Each cell's `time` on its own clock, and its `offset` in seconds if it has one."""
    if isinstance(values.dtype, pl.Datetime) and values.dtype.time_zone:
        offset = values.dt.base_utc_offset() + values.dt.dst_offset()
        return _table(values.dt.replace_time_zone(None), offset.dt.total_seconds())
    if _is_typed(values):
        return _table(values)
    text = _text(values, settings)
    if not settings.time_format and (quick := _quick(text)) is not None:
        return quick
    distinct = text.drop_nulls().unique()
    if settings.time_format:
        found = _by_format(distinct, settings.time_format)
    elif order == "ymd":
        east = pl.when(pl.col("hours").is_null()).then("offset")
        found = _interpret(distinct, settings).select(time=pl.coalesce("hours", "ymd", "fixed"), offset=east)
    else:
        found = _interpret(distinct, settings).select("offset", time=pl.coalesce("fixed", order or "fixed"))
    found = found.with_columns(text=distinct)
    joined = text.to_frame("text").join(found, "text", "left", maintain_order="left")
    return _table(joined["time"], joined["offset"])


def _table(times: pl.Series, offsets: pl.Series | None = None) -> pl.DataFrame:
    return times.to_frame("time").with_columns(offset=offsets).cast(_WRITTEN, strict=False)


def _is_typed(values: pl.Series) -> bool:
    return isinstance(values.dtype, pl.Date | pl.Datetime)


def _text(values: pl.Series, settings: Source) -> pl.Series:
    if values.dtype.is_numeric():
        values = values.cast(pl.String).str.replace(r"\.0+$", "")
    elif not isinstance(values.dtype, pl.String | pl.Categorical | pl.Enum | pl.Null):
        return values.is_not_null().replace_strict({True: "no time", False: None}, return_dtype=pl.String)
    return present(values.cast(pl.String).str.strip_chars("'‘’ "), settings.missing)


def _quick(text: pl.Series) -> pl.DataFrame | None:
    """As `as_written`, if all of `text` is in one ISO spelling. Most is, and this is far quicker."""
    filled, offsets = text.drop_nulls(), None
    if filled.is_empty():
        return _table(text)
    if re.search(f":[0-9.]+{_OFFSET}", filled[0]):
        written = text.str.extract(f"({_OFFSET})").replace("Z", "+00:00")
        spellings = written.drop_nulls().unique()
        seconds = {each: 3600 * int(each[:3]) + 60 * int(each[0] + each[4:]) for each in spellings}
        text, offsets = text.str.replace(_OFFSET, ""), written.replace_strict(seconds, return_dtype=pl.Int64)
        filled = text.drop_nulls()
    for pattern, layout in _QUICK.items():
        if re.match(pattern, filled[0]) and filled.str.contains(pattern).all():
            times = text.str.to_datetime(layout, time_unit="us", strict=False)
            return _table(times, offsets) if times.count() == len(filled) else None
    return None


def _interpret(text: pl.Series, settings: Source) -> pl.DataFrame:
    numbers = _from_numbers(text.set(~text.str.contains(_NUMBER), None))
    found = interpret(text.set(numbers["number"].is_not_null(), None), converting=bool(settings.timezone))
    offset = pl.when(pl.col("epoch").is_not_null()).then(0).otherwise("offset")
    return found.hstack(numbers).with_columns(fixed=pl.coalesce("fixed", "local", "epoch"), offset=offset)


def _from_numbers(text: pl.Series) -> pl.DataFrame:
    """Numbers as times: Excel's day numbers, digits such as yyyymmdd, or a count since 1970 (`epoch`).

    A number's size tells which it is, except that yyyymmddhh (`hours`) could also be an `epoch`.
    """
    number = pl.col("number")

    def digits(size: int, rest: str) -> pl.Expr:
        fits = number.is_between(19 * 10 ** (size - 2), 21 * 10 ** (size - 2)) & (number % 1 == 0)
        padded = pl.when(fits).then(number).cast(pl.Int64, strict=False).cast(pl.String) + rest
        return padded.str.to_datetime("%Y%m%d%H%M%S", time_unit="us", strict=False)

    def since_1970(low: float, high: float, microseconds: pl.Expr) -> pl.Expr:
        within = pl.when(number.is_between(low, high)).then(microseconds)
        return within.round().cast(pl.Int64, strict=False).cast(NAIVE)

    # To the second: 01:00 is saved as .041666, which would otherwise fall in the hour before.
    serial = since_1970(20_000, 73_050, ((number - EXCEL_1970) * 86_400).round() * 1e6)
    epochs = [since_1970(3e8 * per, 4.1e9 * per, number * (1e6 / per)) for per in (1, 1e3, 1e6, 1e9)]
    compact = [digits(6, "01000000"), digits(8, "000000"), digits(12, "00"), digits(14, "")]
    values = text.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False).to_frame("number")
    local, epoch = pl.coalesce(serial, *compact), pl.coalesce(epochs)
    return values.with_columns(local=local, epoch=epoch, hours=digits(10, "0000"))


def _by_format(text: pl.Series, layout: str) -> pl.DataFrame:
    """By Python's strptime: it keeps the clock time beside the offset, and is the one that users know."""

    def read(cell: str) -> tuple[datetime | None, int | None]:
        try:
            time = datetime.strptime(cell, layout)
        except (ValueError, re.error):
            return None, None
        if (offset := time.utcoffset()) is not None:
            return time.replace(tzinfo=None), int(offset.total_seconds())
        return time, 0 if layout.endswith("Z") and cell.upper().endswith(("Z", "UTC", "GMT")) else None

    return pl.DataFrame([read(cell) for cell in text], _WRITTEN, orient="row")


def moments_of(values: pl.Series, source: Source) -> pl.Series | None:
    """None if the order of day and month is open."""
    if values.dtype == pl.String and 0 < 2 * len(distinct := values.drop_nulls().unique()) < len(values):
        moments = moments_of(distinct, source)
        return None if moments is None else values.replace_strict(distinct, moments, default=None)
    try:
        return to_times(values, date_order(survey(values, source), source), source)
    except AmbiguousDates:
        return None

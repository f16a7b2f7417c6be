"""The days that `baseline.holidays` names, by country or in a file."""

import csv
import re
from collections import Counter
from datetime import date
from functools import partial
from itertools import takewhile

import polars as pl

from _ivflow.config.encodings import marked_encoding
from _ivflow.config.settings import Settings
from _ivflow.config.source import Source
from _ivflow.errors import InputError, suggest
from _ivflow.tasks.sources.values import times

_UNNAMED = "holiday"
_MOST_PARTS = 0.75
_DATE = re.compile(
    r"(?<!\w)(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{2,4}|\d{8}|^4\d{4}"
    r"|\d\d?[ .-]+[^\W\d]{3,9}[ .,-]+\d{4}|[^\W\d]{3,9}\.? \d\d?,? \d{4})"
    r"(?:[T ]\d\d?:\d\d[\d:.]*Z?)?(?!\w)"
)
_NAME_HEADING = re.compile("name|holiday|title|description|summary|event", re.IGNORECASE)


def holiday_names(settings: Settings, first: date, last: date) -> dict[date, str]:
    """The holidays from `first` to `last`, both included, in order. Empty without `baseline.holidays`.

    A day that several entries list has the name that the first of them gives it.
    """
    found: dict[date, str] = {}
    for entry in settings.baseline.holidays if settings.baseline else ():
        content = settings.holiday_file(entry)
        if content is None:
            found = public_holidays(entry, first, last) | found
        else:
            found = _listed_days(entry, content, settings.source.date_order) | found
    return {day: found[day] for day in sorted(found) if first <= day <= last}


def public_holidays(code: str, first: date, last: date) -> dict[date, str]:
    """Those of a country such as `US`, or of a part of one such as `DE-BY`, with their names in English."""
    import holidays
    from holidays.registry import COUNTRIES, EntityLoader

    country, _, part = code.strip().partition("-")
    if country.upper() not in EntityLoader.get_country_codes():
        codes = {spelling: names[1] for names in COUNTRIES.values() for spelling in names}
        near = re.fullmatch(r'did you mean "(.*)"\?', suggest(country, codes))
        raise InputError(
            f'baseline.holidays: "{code}" is neither the code of a country nor a file',
            f'did you mean "{codes[near[1]]}"?' if near else 'write it like "US", "DE-BY" or "holidays.csv"',
        )
    known = holidays.country_holidays(country.upper())
    parts = {name.casefold(): name for name in (*known.subdivisions, *known.subdivisions_aliases)}
    if part and part.casefold() not in parts:
        hint = suggest(code, (f"{country}-{name}" for name in parts.values()), "subdivisions")
        raise InputError(f'baseline.holidays: {country} has no subdivision "{part}"', hint)
    # Given a language that it lacks, the package would follow the machine's locale.
    language = "en_US" if "en_US" in known.supported_languages else known.default_language
    years = range(first.year, last.year + 1)
    calendar = partial(holidays.country_holidays, country.upper(), years=years, language=language)
    days = dict(calendar(parts.get(part.casefold())))
    # A country may list a day only under its parts, as GB does Easter Monday.
    regional = [] if part else [calendar(each) for each in known.subdivisions]
    for day, count in Counter(day for each in regional for day in each).items():
        if count >= _MOST_PARTS * len(regional):
            days.setdefault(day, next(each[day] for each in regional if day in each))
    return {day: name for day, name in days.items() if first <= day <= last}


def _listed_days(file: str, content: bytes, usual_order: str | None) -> dict[date, str]:
    """Each line has a date and perhaps a name, in either order. Titles and a header may come first."""
    text = content.decode(marked_encoding(content) or "utf-8", "replace")  # only a name can suffer
    lines = [
        (number, line.strip())
        for number, line in enumerate(text.splitlines(), 1)
        if re.search(r"\w", line) and not re.match(r"\s*#|sep=.$", line)
    ]
    undated = takewhile(lambda each: not _DATE.search(each[1]), lines)
    headers = [place for place, (_, line) in enumerate(undated) if not re.search(r"\d", line)]
    header, lines = (lines[headers[-1]][1], lines[headers[-1] + 1 :]) if headers else ("", lines)
    if not lines:
        raise InputError(f"baseline.holidays: {file} has no dates", "list one on each line, like 2025-12-25")
    written = [found[0] if len(found := _DATE.findall(line)) == 1 else None for _, line in lines]
    days = _dates(file, pl.Series(written, dtype=pl.String), usual_order)
    names: dict[date, str] = {}
    for (number, line), day in zip(lines, days, strict=True):
        if day is None:
            raise InputError(
                f'baseline.holidays: {file}, line {number}: "{line[:60]}" should hold one valid date',
                "write each day on a line of its own, like 2025-12-25,Christmas Day",
            )
        names.setdefault(day, _name(line, header))
    return names


def _dates(file: str, written: pl.Series, usual_order: str | None) -> list[date | None]:
    """If the dates do not show whether the day or the month comes first, `usual_order` decides."""
    source = Source()
    try:
        order = times.date_order(times.survey(written, source), source)
    except times.AmbiguousDates as cause:
        if not (order := usual_order):
            raise InputError(f"baseline.holidays: {file}: {cause}", "write them like 2025-12-25") from None
    return times.to_times(written, order, source).dt.date().to_list()


def _name(line: str, header: str) -> str:
    """The cell that the header calls a name, or else the first with letters beside the date."""
    rest = _DATE.sub("", line)
    delimiter = next((each for each in "\t;|," if each in (header or rest)), ",")
    headings, cells = (next(csv.reader([text], delimiter=delimiter), []) for text in (header, rest))
    named = [cell for heading, cell in zip(headings, cells, strict=False) if _NAME_HEADING.search(heading)]
    return next((cell.strip(' \t"#:-') for cell in named + cells if re.search(r"[^\W\d]", cell)), _UNNAMED)

"""The days that `baseline.holidays` names, by country or in a file, and the hint to name a country."""

import csv
import re
import warnings
from collections import Counter
from collections.abc import Sequence
from datetime import date, timedelta
from functools import partial
from itertools import takewhile

import polars as pl

from _ivflow.config.encodings import marked_encoding
from _ivflow.config.settings import Settings
from _ivflow.config.source import Source
from _ivflow.errors import InputError, listed, suggest
from _ivflow.tasks.sources.values import times

_UNNAMED = "holiday"
_MOST_PARTS = 0.75
_DATE = re.compile(
    r"(?<!\w)(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{2,4}|\d{8}|^4\d{4}"
    r"|\d\d?[ .-]+[^\W\d]{3,9}[ .,-]+\d{4}|[^\W\d]{3,9}\.? \d\d?,? \d{4})"
    r"(?:[T ]\d\d?:\d\d[\d:.]*Z?)?(?!\w)"
)
_NAME_HEADING = re.compile("name|holiday|title|description|summary|event", re.IGNORECASE)
_LEAST_SHARE = 0.25  # of a day's units, for the day to count as flagged
_FEWEST_MATCHES = 4
_LOOKED_AT = timedelta(days=3 * 365)
_CHANCE = 1e-3  # that any country at all matches as well by accident
_WIDESPREAD = {(1, 1), (5, 1), (12, 25)}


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


def holiday_hint(units: pl.DataFrame) -> str | None:
    """For flagged days that are a country's holidays. `units` has the columns `bucket` and `flagged`."""
    day = pl.col("day")
    days = units.group_by(day=pl.col("bucket").dt.date()).agg(pl.col("flagged").mean())
    days = days.filter(day > day.max() - _LOOKED_AT).sort(day)
    flagged: list[date] = days.filter(pl.col("flagged") >= _LEAST_SHARE)["day"].to_list()
    spells = _spells(flagged)
    # Trying every country takes about a second, so first ask for a date that nearly all of them keep.
    if len(spells) < _FEWEST_MATCHES or not any((each.month, each.day) in _WIDESPREAD for each in flagged):
        return None
    if not (code := _best_country(spells, set(days["day"]))):
        return None
    names = public_holidays(code, flagged[0], flagged[-1])
    matches = [names[each] for each in reversed(flagged) if each in names]
    return (
        f"{len(matches)} of the last {len(flagged)} days with many flags are public holidays in {code}"
        f' ({listed(dict.fromkeys(matches), 3)}); baseline.holidays = "{code}" allows for them'
    )


def _spells(days: Sequence[date]) -> list[list[date]]:
    """Runs of consecutive days. Each counts once, since one fault can last through several holidays."""
    spells: list[list[date]] = []
    for day in days:
        if not spells or (day - spells[-1][-1]).days > 1:
            spells.append([])
        spells[-1].append(day)
    return spells


def _best_country(spells: Sequence[Sequence[date]], seen: set[date]) -> str | None:
    """The one whose holidays are in at least half of the spells, and least likely to be so by chance."""
    import holidays
    from holidays.registry import COUNTRIES
    from scipy.special import bdtrc

    years, found = {day.year for day in seen}, []
    for _, code, *_ in COUNTRIES.values():
        with warnings.catch_warnings(action="ignore"):  # about years that a calendar does not cover
            calendar = holidays.country_holidays(code, years=years)
        # A territory's calendar derives from its country's, and would win or lose against it by chance.
        if any(getattr(base, "country", code) != code for base in type(calendar).__mro__):
            continue
        own = seen.intersection(calendar)
        matches = sum(not own.isdisjoint(spell) for spell in spells)
        if matches >= max(_FEWEST_MATCHES, len(spells) / 2):
            # The chance that a spell has a holiday is at most its length times the share of holidays.
            each = min(len(own) / len(seen) * sum(map(len, spells)) / len(spells), 1)
            found.append((bdtrc(matches - 1, len(spells), each), code))
    chance, best = min(found, default=(1, None))
    return best if chance * len(COUNTRIES) < _CHANCE else None

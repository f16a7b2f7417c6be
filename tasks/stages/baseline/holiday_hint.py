"""Suggests a country for `baseline.holidays` when the flagged days are its holidays."""

import warnings
from collections.abc import Sequence
from datetime import date, timedelta

import polars as pl

from _ivflow.errors import listed
from _ivflow.tasks.stages.baseline.holidays import public_holidays

_LEAST_SHARE = 0.25  # of a day's units, for the day to count as flagged
_FEWEST_MATCHES = 4
_LOOKED_AT = timedelta(days=3 * 365)
_CHANCE = 1e-3  # that any country at all matches as well by accident
_WIDESPREAD = {(1, 1), (5, 1), (12, 25)}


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

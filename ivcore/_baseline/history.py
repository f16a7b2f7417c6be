"""How the fitted units lie in time, which is the same for all variables."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date
from typing import Self

import numpy as np

from ivcore import _constants as constants
from ivcore._baseline import calendar
from ivcore._baseline.medians import Grouping, Trailing
from ivcore._support.arrays import Ints, Mask


@dataclass(frozen=True, eq=False)
class History:
    """Units are sorted by entity and then by time.

    Attributes:
        time, step: The start and the length of the buckets, in seconds; 0 without times.
        seasons: For each season to try, the units by entity and slot.
        special_days: For each kind, the positions of its units, and those units by entity and slot.
        days, buckets: The units by entity and day, and by time alone.
        in_break: The buckets beside three or more holidays, to which a closure may extend.
        partial: The buckets in which an entity began or ended, and which it may have seen only in part.
    """

    entities: Grouping
    time: Ints
    step: int
    days: Grouping
    buckets: Grouping | None = None
    seasons: Mapping[str, Grouping] = field(default_factory=dict)
    special_days: Mapping[str, tuple[Ints, Grouping]] = field(default_factory=dict)
    trend: Trailing | None = None
    drift: Trailing | None = None
    choose_season: bool = False
    choose_trend: bool = False
    partial: Mask | bool = False
    in_break: Mask | bool = False

    @classmethod
    def of(
        cls, entity: Ints, time: Ints | None, step: int, season: str, trend: str, holidays: Mapping[date, str]
    ) -> Self:
        entities = Grouping(entity)
        if time is None:
            return cls(entities, np.zeros_like(entity), step=0, days=entities)
        base, by_month = entity * calendar.SLOTS, season in ("auto", "month")
        seasons = {
            name: Grouping(base + calendar.slots(name, time, step))
            for name in calendar.candidates(season, step)
            if name != "year" or np.ptp(time) > 366 * calendar.DAY or season == "year"
        }
        special_days = {
            name: (rows, Grouping((base + slots)[rows]))
            for name, slots in calendar.special_days(time, step, holidays).items()
            if (by_month or not name.startswith("month")) and (rows := np.flatnonzero(slots >= 0)).size
        }
        level = drift = None
        if trend != "none":
            automatic = max(constants.TREND_DAYS * calendar.DAY, constants.TREND_BUCKETS * step)
            window = automatic if trend == "auto" else calendar.window_seconds(trend)
            level = Trailing(entity, *calendar.periods(time, step, window, constants.TREND_DAYS))
        if trend == "auto" and constants.TREND_BUCKETS * step <= calendar.DAY:
            drift = Trailing(entity, *calendar.periods(time, step, calendar.DAY, 24))
        changes = np.diff(entity) != 0
        partial = np.r_[True, changes] | (np.r_[changes, True] & (time < time.max()))
        days = Grouping(np.cumsum(np.r_[True, changes | (np.diff(time // calendar.DAY) != 0)]))
        dates = np.array(sorted(holidays), "datetime64[s]").astype(np.int64)
        near = np.searchsorted(dates, time + calendar.WEEK) - np.searchsorted(dates, time - calendar.WEEK)
        known = entities, time, step, days, Grouping(time), seasons, special_days, level, drift
        return cls(*known, by_month, choose_trend=trend == "auto", partial=partial, in_break=near >= 3)

    @property
    def fewest(self) -> int:
        """An entity needs this many values to have a baseline."""
        return constants.FEWEST_UNITS if len(self.entities) > 1 else 3

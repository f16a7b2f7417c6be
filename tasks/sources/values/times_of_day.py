"""Names of columns that are times of day: 00:30, 1 PM, 00:00-00:30, or numbered, as H01 to H24."""

import re
from collections.abc import Sequence
from itertools import pairwise

DAY = 1_440
_CLOCK = re.compile(
    r"(?:[^\W\d]*[ _]?|1[89]\d\d-\d\d-\d\d )"  # a word, or a spreadsheet's day 0
    r"(\d\d?)(?:[:.h_]?([0-5]\d)(?::00)?|(?= ?[ap]m| ?[-–])) ?([ap]m)?(?: ?(?:-|–|to) ?\d.*| ?\(?[a-z]+\)?)?"
)
_NUMBERED = re.compile(r"(?:h[hre]?|hour(?: ending)?|hora|s?p|period|qh?|interval|kwh)?[ _]?(\d{1,3})h?")
_STEPS = {5, 10, 15, 20, 30, 60, 120, 180, 240}
_SLOTS = {24: 60, 25: 60, 48: 30, 50: 30, 96: 15, 100: 15}  # with room for the day when the clocks go back
_FEWEST = 6


def _steps(clocks: dict[int, int]) -> set[int]:
    return {(later - earlier) % DAY for earlier, later in pairwise(clocks.values())}


def times_of_day(names: Sequence[str]) -> dict[int, int]:
    """By each such name's place, the minutes from midnight to its start. Empty unless evenly spaced."""
    names = [name.strip().lower() for name in names]
    numbers = {at: int(match[1]) for at, name in enumerate(names) if (match := _NUMBERED.fullmatch(name))}
    step, first = _SLOTS.get(len(numbers)), min(numbers.values(), default=0)
    if step and first <= 1 and sorted(numbers.values()) == list(range(first, first + len(numbers))):
        return {at: min((number - first) * step, DAY - step) for at, number in numbers.items()}
    clocks = {}
    for at, name in enumerate(names):
        if (match := _CLOCK.fullmatch(name)) and (hour := int(match[1])) <= 24:
            clocks[at] = (hour % 12 + 12 * (match[3] == "pm") if match[3] else hour) * 60 + int(match[2] or 0)
    if not _steps(clocks) <= _STEPS:  # out of order; in order, 00:00 may be the last
        clocks = dict(sorted(clocks.items(), key=lambda each: each[1]))
    if len(clocks) < _FEWEST or len(steps := _steps(clocks)) > 1 or not steps <= _STEPS:
        return {}
    step, first = steps.pop(), next(iter(clocks.values()))
    first = 0 if first == step and len(clocks) * step == DAY else first  # 00:30 to 24:00 name the ends
    return {at: first + count * step for count, at in enumerate(clocks)}

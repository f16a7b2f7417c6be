"""Which records each bucket should stand on, according to the store's promises. It uses no code of ivflow.

Where the promises leave a choice, a bucket has several possible states, until a run shows which it is in.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from itertools import product
from statistics import fmean
from typing import NamedTuple

RECORDS_A_DAY = 8
DAYS = {"1d": 1, "2d": 2, "1w": 7}
FEW_RECORDS = 3
HELD_BUCKETS = 4
SLOTS = 24


class Record(NamedTuple):
    time: datetime
    host: str
    cpu: float
    temp: float
    disk: float
    is_misdated: bool = False


class Variable(NamedTuple):
    """What it means, whatever its column is called at present."""

    name: str
    factor: int
    is_trimmed: bool

    def cell(self, records):
        values = sorted(getattr(each, self.name) * self.factor for each in records)
        skipped = self.is_trimmed and len(values) > 2
        lower, upper = values[skipped], values[-1 - skipped]
        return rounded(lower, upper, fmean(each for each in values if lower <= each <= upper))


def rounded(*numbers):
    """The offset keeps the means of numbers with few digits away from a tie."""
    return tuple(round(each + 1.234e-8, 6) for each in numbers)


def length(every):
    return timedelta(DAYS[every])


def bucket_of(time, every):
    origin = datetime(1970, 1, 5 if every == "1w" else 1)
    return time - (time - origin) % length(every)


def by_unit(records, every):
    units = defaultdict(list)
    for each in sorted(records):
        units[each.host, bucket_of(each.time, every)].append(each)
    return {unit: tuple(found) for unit, found in units.items()}


@dataclass(frozen=True)
class Bucket:
    """One without records is not stored."""

    records: tuple = ()
    cells: frozenset = frozenset()
    """The pairs of a variable and its cell that were last shown, one for each name."""
    worked_out: frozenset = frozenset()
    """The variables that have been worked out from these very records."""
    earlier_cells: frozenset = frozenset()
    """All such pairs so far, also from before a correction."""
    in_source: tuple = ()
    is_held: bool = False
    """Whether the store can still add a record exactly."""
    dropped: tuple = ()
    """The late records that the source has, and that were not added."""

    @property
    def is_misdated(self):
        return bool(self.records) and all(each.is_misdated for each in self.records)

    def shown(self, variables):
        names = {each.name for each in variables}
        return {variable.name: cell for variable, cell in self.cells if variable.name in names}


def _times(records):
    return Counter(each.time for each in records)


def _slot(time, every):
    return (time - bucket_of(time, every)) * SLOTS // length(every)


def _holes(before, now, every):
    """The lost times that belong to no leading or trailing stretch. Late records have no say in that."""
    if not (left := before & now):
        return []
    after = _slot(min(left), every) if min(left) > min(before) else -1
    until = _slot(max(left), every) if max(left) < max(before) else SLOTS
    return [time for time in before - now if after < _slot(time, every) < until]


def _are_strays(before, now, where):
    """Whether only a few records are left `where` there were many."""
    had, left = (sum(count for time, count in each.items() if where(time)) for each in (before, before & now))
    return left <= FEW_RECORDS and left < had / 4


def _readings(bucket, present, every):
    """What these records may be taken for: a remnant, the whole bucket, or either."""
    before, now, last_seen = _times(bucket.records), _times(present), _times(bucket.in_source)
    if before <= now:
        return {"whole"}
    is_few = len(present) < min(len(bucket.records), RECORDS_A_DAY * DAYS[every]) / 4
    is_short = len(present) <= FEW_RECORDS and len(present) < len(bucket.records)
    if is_few or (is_short and not (min(before) in now and max(before) in now)):
        return {"remnant"}
    holes = _holes(before, now, every)
    if not holes or (last_seen and not _holes(last_seen, now, every)):
        # Counts cannot show a late record in the slot of a lost one, and many new ones may be a new export.
        lost, late = before - now, now - before
        is_hidden = {_slot(each, every) for each in lost} & {_slot(each, every) for each in late}
        is_new = (
            not before & now
            and len(present) > FEW_RECORDS
            and min(now) < max(before)
            and max(now) > min(before)
        )
        return {"remnant", "whole"} if is_hidden or is_new else {"remnant"}
    are_beside_strays = all(
        any(_are_strays(before, now, edge.__ge__) for edge in holes if edge >= hole)
        or any(_are_strays(before, now, edge.__le__) for edge in holes if edge <= hole)
        for hole in holes
    )
    return {"remnant", "whole"} if is_short or are_beside_strays else {"whole"}


def _worked_out(bucket, records, variables):
    earlier = bucket.worked_out if records == bucket.records else frozenset()
    cells = frozenset((each, each.cell(records)) for each in variables)
    bucket = replace(bucket, records=records, cells=cells, earlier_cells=bucket.earlier_cells | cells)
    return replace(bucket, worked_out=earlier | set(variables), dropped=())


def _kept(bucket, variables):
    """A cell that was once worked out returns. Any other may stay as it is, return, or be had exactly."""
    cells = {variable.name: [(variable, cell)] for variable, cell in bucket.cells}
    for each in variables:
        exact = [(each, each.cell(bucket.records))]
        others = cells.get(each.name, [None]) + [pair for pair in bucket.earlier_cells if pair[0] == each]
        cells[each.name] = exact if each in bucket.worked_out else exact + others
    return [replace(bucket, cells=frozenset(filter(None, chosen))) for chosen in product(*cells.values())]


def _after_a_run(bucket, present, variables, every):
    """The states that the bucket may be in after a run has found these records of it in the source."""
    stored, seen = bucket.records, replace(bucket, in_source=present, dropped=())
    whole = replace(_worked_out(seen, present, variables), is_held=True) if present else Bucket()
    if not stored:
        return [whole]
    if bucket.is_misdated and not any(each.is_misdated for each in present):
        return [whole] if present else [Bucket(), *_kept(seen, variables)]
    if not present:
        return _kept(seen, variables)

    before, now = _times(stored), _times(present)
    if (readings := _readings(bucket, present, every)) == {"whole"}:
        return [whole]
    merged = tuple(sorted([*present, *(each for each in stored if each.time not in now)]))
    states = [_worked_out(seen, merged, variables), *([whole] if "whole" in readings else [])]
    if max(now) in before and max(now) < max(before):  # the last record before a cut may be torn
        untorn = [each for each in merged if each.time != max(now)]
        untorn += [each for each in stored if each.time == max(now)]
        states.append(_worked_out(seen, tuple(sorted(untorn)), variables))
    if not bucket.is_held or set(present) <= set(stored):
        late = tuple(each for each in present if each.time not in before)
        states += _kept(replace(seen, dropped=late), variables)
    return states


@dataclass
class Model:
    histories: dict = field(default_factory=lambda: {every: {} for every in DAYS})
    """For each size of bucket, and each pair of a host and a bucket's start: the possible states."""

    def run(self, records, variables, every):
        history, present = self.histories[every], by_unit(records, every)
        stored = sorted(unit for unit, states in history.items() if any(each.records for each in states))
        for unit in history.keys() | present.keys():
            is_recent = unit in [each for each in stored if each[0] == unit[0]][-HELD_BUCKETS:]
            history[unit] = {
                after
                for state in history.get(unit, [Bucket()])
                for is_held in [state.is_held and is_recent]
                for after in _after_a_run(
                    replace(state, is_held=is_held), present.get(unit, ()), variables, every
                )
            }

    def forget(self, hosts, start, end, every):
        """Buckets of another size that overlap the range may go too."""
        for size, history in self.histories.items():
            for host, bucket in history:
                if host in hosts and start < bucket + length(size) and bucket < end:
                    others = set() if size == every else history[host, bucket]
                    history[host, bucket] = {Bucket(), *others}

    def stored(self, every):
        """One state of each bucket that is certainly stored."""
        return {
            unit: min(states, key=lambda each: each.records)
            for unit, states in sorted(self.histories[every].items())
            if all(each.records and not each.is_misdated for each in states)
        }

    def copy(self):
        return Model({every: dict(history) for every, history in self.histories.items()})

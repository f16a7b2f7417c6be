"""Sets apart a variable that goes wrong while its entity has an incident, so that it gets one of its own."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import datetime, timedelta

from _ivflow.tasks.stages.monitor.find import Anomaly
from _ivflow.tasks.stages.monitor.window import RECENT_BUCKETS
from _ivflow.tasks.store.alert_history import Incident

_DAY = timedelta(days=1)


def by_fault(
    anomalies: Sequence[Anomaly],
    timeline: Sequence[datetime],
    regular: Sequence[datetime],
    told: Sequence[Incident],
) -> Iterator[Anomaly]:
    """Of one entity's outliers, in order. A `regular` bucket ends all of its faults.

    The first fault is None, and each later one is named after a column. A fault may spread to other columns
    in its first day, until it has been told and has lasted a few buckets.
    """
    fault_of: dict[str, str | None] = {}
    last_raised: dict[str, datetime] = {}
    latest, began, previous = None, datetime.min, None

    def buckets(start: datetime, end: datetime) -> int:
        return bisect_left(timeline, end) - bisect_left(timeline, start)

    for each in anomalies:
        bucket = each.bucket or began
        if not previous or bisect_left(regular, bucket) > bisect_right(regular, previous):
            fault_of, latest, began = {}, None, bucket
        for column, last in last_raised.items():  # one that has been quiet for a while may go wrong anew
            if last != previous and bucket - last > _DAY and buckets(last, bucket) > RECENT_BUCKETS:
                fault_of.pop(column, None)
        fault_of |= {
            one.fault: one.fault for one in told if one.fault and one.started <= bucket <= one.through
        }

        raised = [part.column for part in each.parts.values() if part.is_raised]
        wrong = [part.column for part in each.parts.values() if part.is_wrong and part.column not in fault_of]
        is_told = any(one.told_through and began <= one.told_through < bucket for one in told)
        may_spread = bucket - began < _DAY and not (is_told and buckets(began, bucket) >= RECENT_BUCKETS)
        may_spread |= bool(each.delay)  # a column that goes on changing shows its fault late
        if wrong and not may_spread:
            latest, began = wrong[0], bucket
        if wrong or may_spread:
            fault_of = dict.fromkeys(raised, latest) | fault_of
        # Later faults that come back together are one.
        back = [column for column in raised if fault_of.get(column) and last_raised.get(column) != previous]
        fault_of |= dict.fromkeys(back, fault_of[back[0]]) if back else {}
        last_raised |= dict.fromkeys(raised, bucket)
        previous = bucket

        own = {column: fault_of[column] for column in raised if column in fault_of}
        if not any(own.values()):
            yield each
            continue
        for fault in dict.fromkeys(own.values()):
            parts = {name: part for name, part in each.parts.items() if own.get(part.column, "") == fault}
            yield replace(each, fault=fault, parts=parts)

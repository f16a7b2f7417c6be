"""Events: incidents of one kind that start together in many entities, and are told as one."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime, timedelta
from statistics import median, mode

import polars as pl
from scipy.special import pdtrc

from _ivflow.tasks.stages.monitor.group import Group, grouped, short_id
from _ivflow.tasks.store.alert_history import Incident

# An event has a few incidents and a large share of the entities, or many and far more than chance gives.
_FEW, _LARGE_SHARE = 4, 0.3
_MANY, _CHANCE = 10, 1e-6
_BUCKETS_TO_WAIT = 3  # for the rest of an event, before the ends of its first incidents are told


Cause = tuple[str, timedelta]
"""What incidents share if they are one fault, and how far apart they may start."""


def cause_of(group: Group) -> Cause | None:
    """Entities seldom have the same fault in a column by chance, so two are enough for an event."""
    if not group.anomalies or not (name := (first := group.anomalies[0]).top_variable):
        return None
    if first.delay:
        return "", first.delay / 2
    return (name, timedelta()) if first.bounds[name].phrase else None


def join_by_cause(incidents: Sequence[Incident], causes: Mapping[str, Cause]) -> None:
    """Set `event_id` for those that have none yet."""
    firsts: dict[str, Incident] = {}
    with_cause = [each for each in incidents if each.incident_id in causes]
    for each in sorted(with_cause, key=lambda each: each.started):
        name, reach = causes[each.incident_id]
        first = firsts.get(name)
        if not first or each.started > first.started + reach:
            firsts[name] = each
        elif each.entity != first.entity:
            first.event_id = first.event_id or each.event_id or short_id("event", first.incident_id)
            each.event_id = each.event_id or first.event_id


def assign(incidents: Sequence[Incident], entities: dict[datetime, int], every: str) -> None:
    """Set `event_id`. `entities` has their number in each bucket.

    An event has the incidents that start in one bucket or the next. A told incident stays in its event.
    """
    for kind in ("outlier", "silent"):
        own = [each for each in incidents if each.kind == kind]
        starting = grouped((each for each in own if not each.event_id), "started")
        counts = Counter(each.started for each in own)
        usual = max(median([counts[bucket] for bucket in entities] or [0]), 0.5)
        following = _later(counts, every)
        events = grouped((each for each in own if each.event_id), "event_id")
        known = [(mode(each.started for each in members), name) for name, members in events.items()]
        for bucket, name in [*known, *((bucket, "") for bucket, _ in counts.most_common())]:
            members = starting[bucket] + starting[following[bucket]]
            count = len({each.entity for each in members})
            if name or (starting[bucket] and _is_event(count, entities.get(bucket, 0), 2 * usual)):
                for each in members:
                    each.event_id = name or short_id("event", min(one.incident_id for one in members))
                starting[bucket], starting[following[bucket]] = [], []


def _is_event(count: int, entities: int, by_chance: float) -> bool:
    """`by_chance` is the mean of the Poisson distribution of unrelated starts."""
    if count >= _FEW and count >= _LARGE_SHARE * entities:
        return True
    return count >= _MANY and bool(pdtrc(count - 1, by_chance) < _CHANCE)


def waits_for_others(ended: Sequence[Incident], ongoing: Sequence[Incident], every: str) -> bool:
    """Whether to hold back the ends of some of an event's incidents, so as to tell them with the rest."""
    first = min(each.through for each in ended)
    limit = _later([first], every, _BUCKETS_TO_WAIT)[first]
    return bool(ongoing) and max(each.through for each in ongoing) <= limit


def _later(buckets: Iterable[datetime], every: str, steps: int = 1) -> dict[datetime, datetime]:
    later = given = pl.Series(list(buckets), dtype=pl.Datetime("us"))
    for _ in range(steps):
        later = later.dt.offset_by(every)
    return dict(zip(given, later, strict=True))

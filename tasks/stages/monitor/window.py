"""Which buckets count as recent. The other steps take this from here, for each entity by `Window.of`.

An entity's records may come later than the source's, or its clock may be ahead. One set of records cannot
tell that from a silence, so each entity's lag is learnt from run to run.
"""

from bisect import bisect_right
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from statistics import median_low

import polars as pl

from _ivflow.config.schedule import duration
from _ivflow.schemas.notes import MonitorNotes, Progress
from _ivflow.tasks.stages.aggregate.completeness import Coverage
from _ivflow.tasks.stages.aggregate.wild_times import MOST_SKEW

# Late records and a refit may still change the verdicts of this many buckets.
RECENT_BUCKETS = 3


@dataclass(frozen=True)
class Window:
    every: str
    """The size of a bucket."""
    newest: datetime
    """The newest bucket that is complete, or whose records are due."""
    newest_before: datetime
    """The newest that an earlier alerting run has seen. On the first run, this is `newest`."""
    open_from: datetime
    """An incident whose last bucket is older than this is closed."""
    alert_from: datetime
    """Buckets older than this raise no alert."""
    entities: dict[str, "Window"] = field(default_factory=dict)
    progress: dict[str, Progress] = field(default_factory=dict)
    """What the next run must know of each entity."""

    def of(self, entity: str | None) -> "Window":
        """The entity's own window, or the source's if it has none."""
        return self.entities.get(entity or "", self)


class _Buckets:
    """The complete buckets in order, so that time can be counted in places."""

    def __init__(self, covered: Coverage, every: str) -> None:
        end = max(covered.reached.values()) + MOST_SKEW  # as far as a clock that is ahead may be due
        self.starts: list[datetime] = covered.buckets_until(end, every).to_list()
        self.reached = {entity: self.place(time) for entity, time in covered.reached.items()}

    def place(self, time: datetime) -> int:
        return bisect_right(self.starts, time) - 1

    def at(self, place: int) -> datetime:
        return self.starts[min(max(place, 0), len(self.starts) - 1)]


def rewound(last_run: MonitorNotes, covered: Coverage, judged: pl.Series) -> MonitorNotes:
    """Moves back a `through` that is past all buckets, since the last ones were misdated or forgotten.

    Otherwise no fault would be told until that time. `judged` are the buckets whose judgments stand.
    """
    if not last_run.through or last_run.through <= max(covered.reached.values()):
        return last_run
    through = min(covered.through, max(judged.drop_nulls(), default=datetime.max))
    return last_run.model_copy(update={"through": through, "entities": {}})


def alert_window(covered: Coverage, every: str, last_run: MonitorNotes, limit: str | None) -> Window:
    """Alerts may come from an entity's buckets that are new since `last_run`, and from the three before them.

    `limit`, which is `alerts.window`, can shorten that.
    """
    buckets, known = _Buckets(covered, every), last_run.entities
    now = _source_clock(covered, buckets, last_run)
    before = buckets.place(last_run.through) if last_run.through else now
    delivered = _delivered_late(covered, buckets, known, before)
    near = {entity for entity, time in covered.reached.items() if buckets.at(now) - time <= MOST_SKEW}
    # When most entities miss the same step of the source, a delivery is late. The next step shows more.
    missed = {
        each
        for each in near & known.keys()
        if covered.reached[each] == known[each].reached == known[each].seen
        and (now == before or buckets.reached[each] + known[each].lag >= before)
    }
    awaited = missed if 2 * len(missed) > len(near) else set()

    def window(newest: int, seen: int, first: int) -> Window:
        alert_from = buckets.at(min(first, seen - RECENT_BUCKETS + 1))
        if limit:
            alert_from = max(alert_from, buckets.at(buckets.place(buckets.at(newest) - duration(limit)) + 1))
        open_from = buckets.at(newest - RECENT_BUCKETS + 1)
        return Window(every, buckets.at(newest), buckets.at(seen), open_from, alert_from)

    entities, progress = {}, {}
    for entity, place in buckets.reached.items():
        earlier, behind, first = known.get(entity), now - place, len(buckets.starts)
        if earlier is None:  # the next run will show whether it is late or has stopped
            lag = behind if entity in near else 0
        elif entity in delivered:
            first = buckets.place(earlier.reached) + 1
            lag = behind if behind < 0 else before - first + 1
        else:
            lag = min(earlier.lag, behind) if behind > 0 else behind
        due = place if entity in awaited else max(place, now - lag)
        if earlier:
            seen = buckets.place(earlier.seen)
        elif last_run.through and not known:  # only the source's clock is known
            seen = min(before, max(place, now))
        else:
            seen = min(before, due) if known else due
        entities[entity] = window(due, seen, first)
        seen = due if earlier and covered.reached[entity] < earlier.reached else max(seen, due)
        progress[entity] = Progress(reached=covered.reached[entity], seen=buckets.at(seen), lag=lag)

    whole = replace(window(now, before, before), entities=entities, progress=progress)
    return replace(whole, newest_before=min(whole.newest_before, whole.newest))


def _source_clock(covered: Coverage, buckets: _Buckets, last_run: MonitorNotes) -> int:
    """The place that the source has reached.

    It is the median among the entities that have new records, once their usual lags are allowed for.
    """
    known, reached = last_run.entities, buckets.reached
    if not (last_run.through and known):
        return buckets.place(covered.through)
    lags = {entity: known[entity].lag if entity in known else 0 for entity in reached}
    furthest = max(place + min(lags[entity], 0) for entity, place in reached.items())
    moved = [each for each in reached if each not in known or covered.reached[each] > known[each].reached]
    places = [buckets.place(last_run.through), median_low(reached.values())]
    if moved:
        places.append(min(median_low(reached[each] + lags[each] for each in moved), furthest))
        places.append(buckets.place(median_low(covered.reached[each] for each in moved) - MOST_SKEW))
    return max(places)


def _delivered_late(
    covered: Coverage, buckets: _Buckets, known: Mapping[str, Progress], before: int
) -> set[str]:
    """The entities that now have records for most of the buckets that they lacked in the last run."""
    owed = {
        entity: range(buckets.place(known[entity].reached) + 1, min(before, place) + 1)
        for entity, place in buckets.reached.items()
        if entity in known
    }
    spans = covered.spans.filter(pl.col("entity").is_in([each for each in owed if owed[each]]), "complete")
    return {
        entity
        for entity, starts in spans.group_by("entity").agg("bucket").rows()
        if 2 * sum(buckets.place(start) in owed[entity] for start in starts) > len(owed[entity])
    }

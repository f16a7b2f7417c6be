"""What a mark does to alerts: nothing like an incident that was found regular raises one.

A baseline that is learnt takes marks into account itself. This stands in for it where there is none or it is
pinned, and for `expected` after the marked records have left the source.
"""

import json
from collections import defaultdict
from dataclasses import replace
from math import dist, hypot

from _ivflow.schemas.notes import BaselineNotes
from _ivflow.tasks.context import Context
from _ivflow.tasks.stages.monitor.find import Anomaly, Moves


def without_expected(anomalies: list[Anomaly], context: Context) -> list[Anomaly]:
    """The anomalies, of which those like a marked one have no reason for an alert."""
    has_time = bool(context.settings.source.time)
    marks = [each for each in context.marks if each.is_regular]
    if has_time and _learns_each_entity(context):
        # Moves are then measured from the new level, so one like the marked one is a further step.
        marks = [each for each in marks if each.mark != "new-normal"]
    by_entity: dict[str | None, list[Anomaly]] = defaultdict(list)
    for each in anomalies:
        by_entity[each.entity].append(each)
    quiet = set()
    for mark in marks:
        later = [
            each
            for each in by_entity[mark.entity]
            if not has_time or (each.bucket or mark.started) >= mark.started
        ]
        marked = [each for each in later if has_time and each.bucket and each.bucket <= mark.through]
        examples = [json.loads(mark.moves or "{}"), *(each.moves for each in marked)]
        quiet |= {each.unit for each in later if any(_is_like(each.moves, other) for other in examples)}
    return [replace(each, quiet=frozenset(each.parts)) if each.unit in quiet else each for each in anomalies]


def _learns_each_entity(context: Context) -> bool:
    baseline = None if context.pinned else context.inputs.get("baseline")
    return bool(baseline and set(baseline.noted(BaselineNotes).by) == set(context.layout.unit))


def _is_like(moves: Moves, example: Moves) -> bool:
    """Whether each main variable has moved as in the example, give or take half of that move."""
    return bool(moves) and all(
        name in example and dist(move, example[name]) <= hypot(*example[name]) / 2
        for name, move in moves.items()
    )

"""Step 1: find the units that are flagged or silent."""

from collections import defaultdict
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import cached_property
from typing import Any, TypeAlias

import polars as pl

from _ivflow.config.alerts import Alerts, VariableRule
from _ivflow.errors import InputError, suggest
from _ivflow.schemas.notes import AggregateNotes
from _ivflow.tasks.context import Context
from _ivflow.tasks.stages.aggregate.completeness import Coverage
from _ivflow.tasks.stages.aggregate.units import with_silences
from _ivflow.tasks.stages.monitor.window import RECENT_BUCKETS, Window
from _ivflow.tasks.store import ledger
from _ivflow.tasks.store.results import SILENT
from _ivflow.tasks.wording.facts import Bounds, bounds_of, measure_bounds
from _ivflow.tasks.wording.story import IS_MAIN, LEAST_SHARE, MOST_DRIVERS, described, usual_for
from ivcore._baseline.residuals import PARTS
from ivcore._constants import OWN_SCALES

_RAISED = 0.25  # of the cutoff

Moves: TypeAlias = dict[str, list[float]]
"""For each variable, its lower and upper bound less the usual ones."""


@dataclass(frozen=True)
class Part:
    """What a variable adds to an outlier's distance."""

    column: str
    """The variable itself, or the column that it is a measure of."""
    size: float
    """Its Shapley value, in cutoffs."""
    bounds: Bounds
    is_far: bool
    """Whether it stands out by itself, and not only in combination."""
    may_alert: bool
    """Whether it passes the rules of [alerts]."""

    @property
    def is_wrong(self) -> bool:
        return self.is_far and self.size > 1

    @property
    def is_raised(self) -> bool:
        return self.is_far and self.size > _RAISED


@dataclass(frozen=True)
class Anomaly:
    """A unit that is an outlier, or silent."""

    unit: str
    entity: str
    bucket: datetime | None
    kind: str
    verdict: str | None = None
    distance2: float | None = None
    parts: dict[str, Part] = field(default_factory=dict)
    """By variable, the largest first."""
    segments: dict[str, tuple[str, str | None]] = field(default_factory=dict)
    """For the drivers that were searched, a sentence and the leading segment."""
    scored_in: int = 0
    delay: timedelta = timedelta()
    """How long its top variable goes on changing, so that the unit may have been found as much later."""
    fault: str | None = None
    """As in `Incident`. An outlier with several faults is an anomaly of each, with that one's parts."""
    quiet: frozenset[str] = frozenset()
    """The reasons that a mute or a mark holds back."""

    @cached_property
    def size(self) -> float:
        return sum(each.size for each in self.parts.values())

    @cached_property
    def bounds(self) -> dict[str, Bounds]:
        """The figures of an outlier's main variables, the top one first."""
        main, least = list(self.parts.items())[:MOST_DRIVERS], LEAST_SHARE * self.size
        return {name: part.bounds for name, part in main if part is main[0][1] or part.size >= least}

    @cached_property
    def drivers(self) -> dict[str, str]:
        """For each of those, a phrase that compares it with the usual."""
        return {name: described(name, each) for name, each in self.bounds.items()}

    @cached_property
    def reasons(self) -> dict[str, str]:
        """What an alert may say: the drivers that pass the rules of [alerts], or that the unit is silent."""
        found = {name: phrase for name, phrase in self.drivers.items() if self.parts[name].may_alert}
        found |= {"silent": "no values where it usually has some"} if self.kind == "silent" else {}
        return {name: phrase for name, phrase in found.items() if name not in self.quiet}

    def with_segment(self, name: str) -> str:
        """The phrase of a driver or a reason, and any sentence on its segments."""
        return ". ".join([(self.drivers | self.reasons)[name], *self.segments.get(name, ())[:1]])

    @property
    def moves(self) -> Moves:
        return {
            name: [own - usual for own, usual in zip(each.own, each.typical, strict=True)]
            for name, each in self.bounds.items()
        }

    @property
    def top_variable(self) -> str | None:
        return next(iter(self.drivers), None)


def anomalies(context: Context, settings: Alerts, units: pl.DataFrame) -> list[Anomaly]:
    results, every = context.results, context.settings.source.every
    notes = context.inputs["aggregate"].noted(AggregateNotes)
    measured_in = dict(results.table("variables").select("variable", "measured_in").rows())
    for name in settings.variables.keys() - measured_in.keys() - notes.unwatched.keys():
        hint = suggest(name, list(measured_in), "variables")
        raise InputError(f'alerts.variables.{name}: there is no variable "{name}"', hint)

    forgotten = [unit for (unit,) in context.catalog.rows("SELECT unnest(units) FROM _store.forgotten")]
    silent = units.filter(SILENT, ~pl.col("unit").is_in(forgotten)).select("unit", "entity", "bucket")
    found = [Anomaly(unit, entity, bucket, "silent") for unit, entity, bucket in silent.rows()]
    flagged = context.judged("explanations", "unit", "verdict").join(units, "unit")
    scored_in, segments = _scored_in(context, flagged["unit"]), _segments(context, flagged["unit"])
    cutoff = min(results.thresholds().mild.other, 1e12) or 1
    cells = _main_cells(context, flagged["unit"], cutoff) if flagged.height else {}

    def part(cell: dict[str, Any], bucket: datetime | None, verdict: str) -> Part:
        name = cell["variable"]
        norm = usual_for("all", bucket, every, cell["holiday"]) if "baseline" in context.inputs else "typical"
        bounds = measure_bounds(cell) if cell["text"] else bounds_of(cell, notes, norm, measured_in.get(name))
        column = name.rpartition(".")[0] if cell["text"] else name
        may_alert = settings.at_least in ("mild", verdict) and _passes(bounds, settings.variables.get(name))
        return Part(column, cell["shapley"] / cutoff, bounds, _is_far(cell), may_alert)

    for unit, entity, bucket, verdict in flagged.select("unit", "entity", "bucket", "verdict").rows():
        main = cells.get(unit, [])
        parts = {cell["variable"]: part(cell, bucket, verdict) for cell in main}
        distance2, delay = (main[0]["distance2"], _delay(main[0], notes)) if main else (0.0, timedelta())
        outlier = Anomaly(
            unit, entity, bucket, "outlier", verdict, distance2, parts, segments[unit], scored_in[unit], delay
        )
        found.append(outlier)
    return found


def _segments(context: Context, units: pl.Series) -> dict[str, dict[str, tuple[str, str | None]]]:
    """For each unit, as in `Anomaly`."""
    found: dict[str, dict[str, tuple[str, str | None]]] = defaultdict(dict)
    if "segments" in context.inputs:
        for row in context.judged("segment_summaries", units=units).to_dicts():
            if row["segment"] and not row["is_private"]:
                found[row["unit"]][row["variable"]] = row["text"], row["segment"]
    return found


def _is_far(cell: dict[str, Any]) -> bool:
    residuals = [abs(cell.get(f"residual_{part}") or 0) for part in PARTS]
    return bool(cell["text"] or cell.get("unchanged") or cell.get("jump") or max(residuals) > OWN_SCALES[0])


def _delay(cell: dict[str, Any], notes: AggregateNotes) -> timedelta:
    if cell["waits"] and (column := notes.changing.get(cell["variable"].rpartition(".")[0])):
        return column.delay
    at_rest = notes.waiting.get(cell["variable"])
    return notes.source_ends - at_rest if at_rest and notes.source_ends else timedelta()


def _scored_in(context: Context, units: pl.Series) -> dict[str, int]:
    """A run that had nothing to do shows the judgments of an earlier one."""
    assert context.run
    own = ledger.scored_in(context.catalog, context.inputs["explain"]) or context.run.run_id
    standing = context.standing.join(units.to_frame(), "unit")
    for outputs in context.judging:
        standing = standing.join(context.catalog.read(outputs["detect"], "scored"), "unit", "anti")
    return dict.fromkeys(units, own) | dict(standing.select("unit", "scored_in").rows())


def lingering(context: Context, units: pl.DataFrame) -> set[tuple[str, datetime]]:
    """Each entity and bucket that is not flagged, but nearer to the cutoff than to the entity's median."""
    verdicts = context.judged("verdicts", "unit", "verdict", units=units["unit"])
    scores = context.judged("distances", "unit", "distance2", units=units["unit"]).join(verdicts, "unit")
    distance, cutoff = pl.col("distance2").sqrt(), context.results.thresholds().mild
    is_near = distance > (distance.median().over("entity") + cutoff.other**0.5) / 2
    is_near &= pl.col("distance2") <= max(cutoff.kept, cutoff.other)  # or another cutoff judged it
    # Only for a day or a bucket or two, or an alert's "since" would span a time that was regular.
    is_regular, bucket, index = pl.col("verdict") == "regular", pl.col("bucket"), pl.col("index")
    last_flagged = [pl.when(~is_regular).then(each).forward_fill().over("entity") for each in (bucket, index)]
    is_soon = (bucket - last_flagged[0] <= timedelta(days=1)) | (index - last_flagged[1] < RECENT_BUCKETS)
    scores = scores.join(units, "unit").sort("entity", "bucket").with_row_index().with_columns(soon=is_soon)
    return set(scores.filter(is_regular).filter(is_near, "soon").select("entity", "bucket").rows())


def _main_cells(context: Context, units: pl.Series, cutoff: float) -> dict[Any, list[dict[str, Any]]]:
    """For each unit, the variables with the largest Shapley values, with their own and usual bounds."""
    results, key = context.results, ["unit", "variable"]
    main = context.judged("shapley", *key, "rank", "value", "distance2", units=units)
    main = main.filter(pl.sql_expr(IS_MAIN) | (pl.col("value") > _RAISED * cutoff))
    main = main.rename({"value": "shapley"})
    measures = context.judged("measures", units=units) if results.has("measures") else results.measures()
    measures = measures.join(main, key)
    main = main.join(results.table("intervals", units=units), key)
    main = main.join(context.judged("cells", *key, "reading", units=units), key)
    if "baseline" in context.inputs:
        main = main.join(context.judged("baseline", units=units), key)
    else:
        estimate = results.estimate()
        lower, upper = estimate.center - estimate.range / 2, estimate.center + estimate.range / 2
        typical = {"usual_lower": lower, "usual_upper": upper, "scale": estimate.scale}
        main = main.join(pl.DataFrame({"variable": estimate.variables, **typical}), "variable")
    return pl.concat([main, measures], how="diagonal").sort("rank").rows_by_key("unit", named=True)


def _passes(bounds: Bounds, rule: VariableRule | None) -> bool:
    """Whether a bound has moved far enough in the rule's direction, and at least half as far as the other.

    Where the mean is what stands out, its move counts instead.
    """
    if rule is None:
        return True
    pairs = [bounds.means] if bounds.means else list(zip(bounds.own, bounds.typical, strict=True))
    moves = [(own - usual, usual) for own, usual in pairs]
    signs = {"up": [1], "down": [-1], "both": [1, -1]}[rule.direction]
    half = max(abs(move) for move, _ in moves) / 2
    return any(sign * move >= max(rule.least_change(usual), half) for sign in signs for move, usual in moves)


def units_due(context: Context, units: pl.DataFrame, covered: Coverage, window: Window) -> pl.DataFrame:
    """The complete units, with each entity's silences up to the bucket that is due from it by now."""
    heard = units.filter(~SILENT)
    due = {entity: own.newest for entity, own in window.entities.items()}
    buckets = covered.buckets_until(max(due.values()), window.every)
    return with_silences(context, heard, heard["unit"], buckets, due).filter("complete")

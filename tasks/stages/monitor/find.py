"""Step 1: find the units that are flagged or silent."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any, TypeAlias

import polars as pl

from _ivflow.config.alerts import Alerts, VariableRule
from _ivflow.errors import InputError, suggest
from _ivflow.schemas.notes import AggregateNotes, BaselineNotes, LevelChange
from _ivflow.tasks.context import Context
from _ivflow.tasks.stages.aggregate.completeness import Coverage
from _ivflow.tasks.stages.aggregate.units import with_silences
from _ivflow.tasks.stages.monitor.window import Window
from _ivflow.tasks.store import ledger
from _ivflow.tasks.store.results import SILENT
from _ivflow.tasks.wording.facts import Bounds, means, measure_bounds, runners_up
from _ivflow.tasks.wording.story import LEAST_SHARE, MOST_DRIVERS, described, usual_for

Moves: TypeAlias = dict[str, list[float]]
"""For each variable, its lower and upper bound less the usual ones."""


@dataclass(frozen=True)
class Anomaly:
    """A unit that is an outlier, or silent."""

    unit: str
    entity: str
    bucket: datetime | None
    kind: str
    verdict: str | None = None
    distance2: float | None = None
    drivers: dict[str, str] = field(default_factory=dict)
    """An outlier's main variables, the top one first, each with a phrase that compares it with the usual."""
    reasons: dict[str, str] = field(default_factory=dict)
    """What an alert may say: the drivers that pass the rules of [alerts], or that the unit is silent."""
    segments: dict[str, tuple[str, str | None]] = field(default_factory=dict)
    """For the drivers that were searched, a sentence and the leading segment."""
    bounds: dict[str, Bounds] = field(default_factory=dict)
    """The figures behind each driver's phrase."""
    scored_in: int = 0
    delay: timedelta = timedelta()
    """How long its top variable goes on changing, so that the unit may have been found as much later."""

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
    variables = results.table("variables").rows_by_key("variable", named=True, unique=True)
    for name in settings.variables.keys() - variables.keys() - notes.unwatched.keys():
        hint = suggest(name, list(variables), "variables")
        raise InputError(f'alerts.variables.{name}: there is no variable "{name}"', hint)

    forgotten = [unit for (unit,) in context.catalog.rows("SELECT unnest(units) FROM _store.forgotten")]
    silent = units.filter(SILENT, ~pl.col("unit").is_in(forgotten))
    found = [
        Anomaly(unit, entity, bucket, "silent", reasons={"silent": "no values where it usually has some"})
        for unit, entity, bucket in silent.select("unit", "entity", "bucket").rows()
    ]
    flagged = context.judged("explanations", "unit", "verdict").join(units, "unit")
    scored_in = _scored_in(context, flagged["unit"])
    cells = _main_cells(context, flagged["unit"]) if flagged.height else {}
    measured_in = {name: row["measured_in"] for name, row in variables.items()}
    searched = (
        context.judged("segment_summaries", units=flagged["unit"]).rows_by_key("unit", named=True)
        if "segments" in context.inputs
        else {}
    )
    for unit, entity, bucket, verdict in flagged.select("unit", "entity", "bucket", "verdict").rows():
        main, drivers, reasons, figures = cells.get(unit, []), {}, {}, {}
        for cell in main:
            name = cell["variable"]
            own, usual = (cell["lower"], cell["upper"]), (cell["usual_lower"], cell["usual_upper"])
            norm = (
                usual_for("all", bucket, every, cell["holiday"])
                if "baseline" in context.inputs
                else "typical"
            )
            bounds = (
                measure_bounds(cell)
                if cell["text"]
                else Bounds(
                    own,
                    usual,
                    cell["scale"],
                    norm,
                    measured_in=measured_in.get(name),
                    runners_up=runners_up(cell),
                    means=means(cell),
                    is_trimmed=notes.is_trimmed(name),
                )
            )
            drivers[name], figures[name] = described(name, bounds), bounds
            if settings.at_least in ("mild", verdict) and _passes(bounds, settings.variables.get(name)):
                reasons[name] = drivers[name]
        distance2 = main[0]["distance2"] if main else 0.0
        segments = {
            row["variable"]: (row["text"], row["segment"])
            for row in searched.get(unit, ())
            if row["segment"] and not row["is_private"]
        }
        found.append(
            Anomaly(
                unit,
                entity,
                bucket,
                "outlier",
                verdict,
                distance2,
                drivers,
                reasons,
                segments,
                figures,
                scored_in[unit],
                _delay(main[0], notes) if main else timedelta(),
            )
        )
    return found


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


def lingering(context: Context, units: pl.DataFrame) -> pl.Series:
    """The units that are not flagged, but are nearer to the cutoff than to their entity's median distance."""
    scores = context.judged("distances", "unit", "distance2", units=units["unit"]).join(
        context.judged("verdicts", "unit", "verdict", units=units["unit"]), "unit"
    )
    distance, cutoff = pl.col("distance2").sqrt(), context.results.thresholds().mild
    is_near = distance > (distance.median().over("entity") + cutoff.other**0.5) / 2
    is_near &= pl.col("distance2") <= max(cutoff.kept, cutoff.other)  # or another cutoff judged it
    return scores.join(units, "unit").filter(pl.col("verdict") == "regular").filter(is_near)["unit"]


def level_changes(context: Context) -> list[LevelChange]:
    baseline = context.inputs.get("baseline")
    return baseline.noted(BaselineNotes).level_changes if baseline else []


def _main_cells(context: Context, units: pl.Series) -> dict[Any, list[dict[str, Any]]]:
    """For each unit, the variables with the largest Shapley values, with their own and usual bounds."""
    results, key = context.results, ["unit", "variable"]
    main = context.judged("shapley", *key, "rank", "value", "distance2", units=units).filter(
        (pl.col("rank") == 1)
        | (pl.col("rank") <= MOST_DRIVERS) & (pl.col("value") >= LEAST_SHARE * pl.col("distance2"))
    )
    measures = context.judged("measures", units=units) if results.has("measures") else results.measures()
    measures = measures.join(main.drop("value"), key)
    main = main.join(results.table("intervals", units=units), key)
    main = main.join(context.judged("cells", *key, "reading", units=units), key)
    if "baseline" in context.inputs:
        main = main.join(context.judged("baseline", units=units), key)
    else:
        estimate = results.estimate()
        typical = {
            "variable": estimate.variables,
            "usual_lower": estimate.center - estimate.range / 2,
            "usual_upper": estimate.center + estimate.range / 2,
            "scale": estimate.scale,
        }
        main = main.join(pl.DataFrame(typical), "variable")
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
    largest = max(abs(move) for move, _ in moves)
    return any(
        sign * move >= max(rule.least_change(usual), largest / 2) for sign in signs for move, usual in moves
    )


def units_due(context: Context, units: pl.DataFrame, covered: Coverage, window: Window) -> pl.DataFrame:
    """The complete units, with each entity's silences up to the bucket that is due from it by now."""
    heard = units.filter(~SILENT)
    due = {entity: own.newest for entity, own in window.entities.items()}
    buckets = covered.buckets_until(max(due.values()), window.every)
    return with_silences(context, heard, heard["unit"], buckets, due).filter("complete")

"""The detect stage: cutoffs on the distances, and a verdict for each unit."""

from dataclasses import asdict

import numpy as np
import polars as pl

from _ivflow.method import MONITORING_METHOD
from _ivflow.schemas.notes import BaselineNotes, DetectNotes, FitNotes
from _ivflow.tasks.context import Context, Result
from _ivflow.tasks.stages.baseline.holiday_hint import holiday_hint
from _ivflow.tasks.stages.monitor.window import RECENT_BUCKETS
from _ivflow.tasks.store.matrices import ranks
from _ivflow.tasks.store.units import within
from ivcore._cutoffs.detection import Thresholds
from ivcore.rules import RULES


def run(context: Context) -> Result:
    settings = context.settings.detect
    distances = context.results.by_unit("distances", "distance2", "in_fit", "in_core", "apart", "of_measures")
    distance2, in_fit, in_core, apart, added = (column.to_numpy() for column in distances.drop("unit"))
    if context.pinned:
        found = context.pinned_results.thresholds()
    else:
        sizes = {"n_variables": context.inputs["fit"].noted(FitNotes).rank, "n_kept": int(in_fit.sum())}
        bulk = (distance2 - added)[in_core]  # faults in the columns must not raise the cutoff
        levels, persistence = (settings.mild, settings.extreme), context.results.model().persistence
        found = Thresholds.fit(bulk, settings.rule, *levels, **sizes, persistence=persistence)
    context.draft.write("cutoffs", _table(found))
    verdicts = {"farness": found.farness(distance2), "verdict": found.verdicts(distance2, in_fit, apart)}
    table = pl.DataFrame({"unit": distances["unit"], **verdicts, "rank": ranks(distance2)})
    context.draft.write("verdicts", table)
    _suggest_holidays(context, table)
    is_pooled = "baseline" in context.inputs and not context.inputs["baseline"].noted(BaselineNotes).by
    if context.layout.time:
        context.draft.write("scored", table := _needing_a_score(context, table, is_pooled))
    notes = DetectNotes(farness=asdict(found.farness), method=MONITORING_METHOD, is_pooled=is_pooled)
    return Result(distances.height, table.height, notes)


def _needing_a_score(context: Context, verdicts: pl.DataFrame, is_pooled: bool) -> pl.DataFrame:
    """A judgment stands, unless the run is asked for a new one. A recent regular unit may yet be flagged."""
    units = verdicts.join(context.results.units(), "unit")
    units = units.join(context.standing, "unit", "left", suffix="_before")
    is_recent = pl.col("bucket").rank("dense", descending=True).over("entity") <= RECENT_BUCKETS
    has_turned = (pl.col("verdict") != "regular") & (pl.col("verdict_before") == "regular")
    # An upgrade by itself sends no alert.
    is_due = is_recent & has_turned & (pl.col("method") == MONITORING_METHOD)
    is_due |= pl.col("scored_in").is_null() | context.is_asked
    is_due |= pl.col("is_pooled") & (not is_pooled)  # its entity now has a baseline of its own
    if context.with_older:  # the others are judged by a model that knows only their own time
        is_due &= ~within(units, context.results.table("scopes"), "learnt_from")
    return units.filter(is_due).select("unit")


def _suggest_holidays(context: Context, verdicts: pl.DataFrame) -> None:
    baseline, source = context.settings.baseline, context.settings.source
    is_by_day = source.time and (source.every == "1d" or source.every[-1] in "mh")
    if baseline and not baseline.holidays and is_by_day and not context.pinned:
        flags = verdicts.select("unit", flagged=pl.col("verdict") != "regular")
        if hint := holiday_hint(context.results.units().select("unit", "bucket").join(flags, "unit")):
            context.warn(hint)


def _table(found: Thresholds) -> pl.DataFrame:
    rows = []
    for verdict, cutoff in (("mild", found.mild), ("extreme", found.extreme)):
        has_two = RULES[cutoff.rule].flagging
        values = {"kept": cutoff.kept, "other": cutoff.other} if has_two else {"all": cutoff.kept}
        for units, value in values.items():
            rows.append((verdict, cutoff.rule, cutoff.level, None if np.isinf(value) else value, units))
    schema = {"verdict": str, "rule": str, "level": float, "distance2": float, "applies_to": str}
    return pl.DataFrame(rows, schema, orient="row")

"""The segments stage: for the leading variables of flagged units, the records that account for the move."""

import polars as pl

from _ivflow.errors import listed
from _ivflow.tasks.context import Context, Result
from _ivflow.tasks.stages.aggregate.completeness import coverage
from _ivflow.tasks.stages.monitor.window import alert_window
from _ivflow.tasks.stages.segments.columns import segment_columns
from _ivflow.tasks.stages.segments.questions import questions_about, variables_of
from _ivflow.tasks.stages.segments.search import Answers, answer

MOST_UNITS = 300
NEEDS_RECORDS = "segments need records, and the source holds intervals"


def run(context: Context) -> Result:
    units = context.results.units()
    flagged = context.results.table("explanations", "unit", "rank").join(units, "unit")
    lost = context.results.without_records()
    answers = Answers.of([], [], {})
    if units["n_records"].has_nulls():
        context.warn(NEEDS_RECORDS)
    else:
        records = context.records()
        columns = segment_columns(context, records)
        if len(chosen := _newest_and_farthest(context, flagged.join(lost.to_frame(), "unit", "anti"))):
            variables = variables_of(context, records.source_columns)
            questions = questions_about(context, variables, units, chosen)
            answers = answer(context, records, columns, variables, units, questions)
    for cause in dict.fromkeys(answers.refused.values()):
        refused = sorted(unit for unit, why in answers.refused.items() if why == cause)
        context.warn(f"no segments for {listed(refused, 3)}: {cause}")
    # A settled unit that could not be searched again keeps what an earlier run found.
    unsearched = flagged.join(answers.summaries, "unit", "anti")["unit"]
    earlier = context.base.run.outputs.get("segments") if context.base and context.has_same_source else None
    for table, rows in {"segments": answers.segments, "segment_summaries": answers.summaries}.items():
        kept = (
            [context.catalog.read(earlier, table).join(unsearched.to_frame(), "unit", "semi")]
            if earlier
            else []
        )
        context.draft.write(table, pl.concat([rows, *kept], how="diagonal"))
    return Result(flagged.height, answers.summaries["unit"].n_unique())


def _newest_and_farthest(context: Context, flagged: pl.DataFrame) -> pl.Series:
    """Taken in turns from both orders, so that neither tonight's alerts nor the worst faults go without."""
    if context.run:  # a backtest shows only alerts, so it need not search old buckets night after night
        source = context.settings.source
        covered = coverage(context.results.times(), source, context.run.now)
        window = alert_window(covered, source.every, context.run.history.last_run, None)
        earliest = min(each.alert_from for each in (window, *window.entities.values()))
        flagged = flagged.filter(pl.col("bucket") >= earliest)
    newest = flagged.sort("bucket", "rank", descending=[True, False], nulls_last=True).with_row_index("age")
    turn = pl.min_horizontal("age", pl.col("rank").rank("ordinal") - 1)
    return newest.sort(turn, "age")["unit"].head(MOST_UNITS)

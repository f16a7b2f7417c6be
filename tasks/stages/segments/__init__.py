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
    answers = Answers.of([], [], {})
    if units["n_records"].has_nulls():
        context.warn(NEEDS_RECORDS)
    else:
        records = context.records()
        columns = segment_columns(context, records)
        if len(chosen := _newest_and_farthest(context, flagged, units)):
            variables = variables_of(context, records.source_columns)
            questions = questions_about(context, variables, units, chosen)
            answers = answer(context, records, columns, variables, units, questions)
    for cause in dict.fromkeys(answers.refused.values()):
        refused = sorted(unit for unit, why in answers.refused.items() if why == cause)
        context.warn(f"no segments for {listed(refused, 3)}: {cause}")
    context.draft.write("segments", answers.segments)
    context.draft.write("segment_summaries", answers.summaries)
    return Result(flagged.height, answers.summaries["unit"].n_unique())


def _newest_and_farthest(context: Context, flagged: pl.DataFrame, units: pl.DataFrame) -> pl.Series:
    """Taken in turns from both orders, so that neither tonight's alerts nor the worst faults go without."""
    if context.run:  # a backtest shows only alerts, so it need not search old buckets night after night
        source = context.settings.source
        covered = coverage(context.results.table("times"), source, context.run.now)
        window = alert_window(covered, source.every, context.run.history.last_run, None)
        earliest = min(each.alert_from for each in (window, *window.entities.values()))
        flagged = flagged.filter(pl.col("bucket") >= earliest)
    newest = flagged.sort("bucket", "rank", descending=[True, False], nulls_last=True).with_row_index("age")
    turn = pl.min_horizontal("age", pl.col("rank").rank("ordinal") - 1)
    return newest.sort(turn, "age")["unit"].head(MOST_UNITS)

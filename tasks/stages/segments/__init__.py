"""The segments stage: for the leading variables of flagged units, the records that account for the move."""

import polars as pl

from _ivflow.errors import listed
from _ivflow.tasks.context import Context, Result
from _ivflow.tasks.stages.segments.columns import segment_columns
from _ivflow.tasks.stages.segments.questions import questions_about
from _ivflow.tasks.stages.segments.search import Answers, answer
from _ivflow.tasks.store import ledger

MOST_UNITS = 300
NEEDS_RECORDS = "segments need records, and the source holds intervals"


def run(context: Context) -> Result:
    units = context.results.units()
    flagged = context.results.table("explanations", "unit", "rank").join(units, "unit")
    answers = Answers.of({})
    if units["n_records"].has_nulls():
        context.warn(NEEDS_RECORDS)
    else:
        records = context.records()
        columns = segment_columns(context, records)
        lost = context.results.without_records() if flagged.height else flagged["unit"]
        if columns and len(chosen := _newest_and_farthest(flagged.join(lost.to_frame(), "unit", "anti"))):
            answers = answer(context, records, columns, questions_about(context, records, columns, chosen))
    for cause in dict.fromkeys(answers.refused.values()):
        refused = sorted(unit for unit, why in answers.refused.items() if why == cause)
        context.warn(f"no segments for {listed(refused, 3)}: {cause}")
    # A unit that is scored again, and could not be searched again, keeps what an earlier run found.
    unsearched = flagged.join(answers.summaries, "unit", "anti").join(context.standing, "unit", "semi")
    for table, rows in {"segments": answers.segments, "segment_summaries": answers.summaries}.items():
        if context.base:
            kept = ledger.read(context.catalog, context.base.run.run_id, table, units=unsearched["unit"])
            rows = pl.concat([rows, kept], how="diagonal")
        context.draft.write(table, rows)
    return Result(flagged.height, answers.summaries["unit"].n_unique())


def _newest_and_farthest(flagged: pl.DataFrame) -> pl.Series:
    """Taken in turns from both orders, so that neither tonight's alerts nor the worst faults go without."""
    newest = flagged.sort("bucket", "rank", descending=[True, False], nulls_last=True).with_row_index("age")
    turn = pl.min_horizontal("age", pl.col("rank").rank("ordinal") - 1)
    return newest.sort(turn, "age")["unit"].head(MOST_UNITS)

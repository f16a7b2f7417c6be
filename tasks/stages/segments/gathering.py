"""Copies the records that some questions need out of all records, in one pass, into batches that fit."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import polars as pl

from _ivflow.tasks.context import Context
from _ivflow.tasks.records.columns import TIME
from _ivflow.tasks.records.parts import Part, Records, columns, scan, write_parquet
from _ivflow.tasks.stages.aggregate.counters import with_increases
from _ivflow.tasks.stages.aggregate.variables import Variable
from _ivflow.tasks.stages.segments.questions import Question

_PREFERRED_ROWS = 500_000


@dataclass
class Batch:
    questions: list[Question] = field(default_factory=list)
    units: set[str] = field(default_factory=set)
    files: list[Path] = field(default_factory=list)


def in_batches(questions: Sequence[Question], sizes: Mapping[str, int], capacity: int) -> list[Batch]:
    """The questions come sorted by unit, so those that share usual buckets mostly share a batch too."""
    batches: list[Batch] = []
    for question in questions:
        joined = batches[-1].units.union(question.units) if batches else ()
        if not batches or sum(sizes[unit] for unit in joined) > min(capacity, _PREFERRED_ROWS):
            batches.append(Batch())
        batches[-1].questions.append(question)
        batches[-1].units.update(question.units)
    return batches


def gather(
    context: Context,
    records: Records,
    units: pl.DataFrame,
    batches: Sequence[Batch],
    variables: Sequence[Variable],
    segment_columns: Sequence[str],
) -> None:
    """Fills in the batches' `files`. Counters hold their increases there."""
    names = ["_unit", *segment_columns, *(name for each in variables for name in each.columns)]
    wanted = units.filter(pl.col("unit").is_in(list(set().union(*(each.units for each in batches)))))
    if set(names) & set(context.layout.counters):  # an increase depends on the entity's other readings
        related = set(units.join(wanted, "entity", "semi")["unit"])
        origin = ["_file", "_row", TIME, *filter(None, [context.layout.record_id])]
        (paths,) = _copied(context, records, records.parts, [*names, *origin], [related])
        quiet = replace(context, warnings=[])  # aggregate has told of the resets and gaps
        records = with_increases(quiet, Records.of(paths, records.scratch), variables, names).records
        parts: Sequence[Part] = records.parts
    else:
        parts = context.parts_with(records, wanted["bucket"])
    copied = _copied(context, records, parts, names, [each.units for each in batches])
    for batch, files in zip(batches, copied, strict=True):
        batch.files = files


def _copied(
    context: Context,
    records: Records,
    parts: Sequence[Part],
    names: Sequence[str],
    groups: Sequence[Collection[str]],
) -> list[list[Path]]:
    """For each group of units, the files with their records, in the source's order."""
    pairs = [(unit, number) for number, group in enumerate(groups) for unit in group]
    members = pl.DataFrame(pairs, {"_unit": pl.String, "group": pl.UInt32}, orient="row")
    found = context.engine.map(
        "collecting", partial(_copy, replace(records, parts=()), names, members), parts
    )
    return [[each[number] for each in found if number in each] for number in range(len(groups))]


def _copy(records: Records, names: Sequence[str], members: pl.DataFrame, part: Part) -> dict[int, Path]:
    is_wanted = pl.col("_unit").is_in(members["_unit"].implode())
    frame = scan(part.path).select(columns(names)).filter(is_wanted).collect()
    places = frame.select("_unit").with_row_index("row").join(members, "_unit", maintain_order="left")
    written = {}
    for (number,), own in places.select("group", "row").partition_by("group", as_dict=True).items():
        written[number] = records.temporary()
        write_parquet(frame[own["row"]], written[number])
    return written

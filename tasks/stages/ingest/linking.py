"""Makes the stage's tables of the converted parts, and mends those with stray labels or copies."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import polars as pl

from _ivflow.errors import counted, listed
from _ivflow.schemas.contracts import polars_schema
from _ivflow.schemas.notes import SourceNotes
from _ivflow.tasks.context import Context
from _ivflow.tasks.records.columns import TIME
from _ivflow.tasks.records.parts import REASON, scan
from _ivflow.tasks.sources.converted import TABLES, Converted, Part
from _ivflow.tasks.sources.inference.layout import Layout
from _ivflow.tasks.sources.spellings import alike, strays
from _ivflow.tasks.sources.summaries import summarise
from _ivflow.tasks.stages.ingest.overlaps import COPY, find_copies
from _ivflow.tasks.store import ledger

_ORIGIN = ["_file", "_row"]


def link_parts(context: Context, groups: Sequence[Converted], layout: Layout) -> Counter[str]:
    """Returns how many rows of `dropped` and `rejects` have each reason."""
    draft, parts = context.draft, {table: _parts(groups, table) for table in TABLES}

    def parts_with(buckets: pl.Series) -> list[Path]:
        buckets = buckets.unique()
        return [
            path
            for path, each in parts["records"].items()
            if len(buckets) and (not each.first or buckets.is_between(each.first, each.last).any())
        ]

    units = _units(parts, layout)
    labels, copies = _usual_labels(context, units), find_copies(context, layout, units, parts_with)
    changed = units.filter(pl.col("unit").is_in([*labels, *copies["_unit"].unique()]))
    mended, summaries = set(parts_with(changed["bucket"])), []
    notes, every = SourceNotes.model_validate(layout.model_dump()), context.settings.source.every
    for number, path in enumerate(parts["records"]):
        if path in mended:
            rows = scan(path).collect().with_columns(pl.col("_unit").replace(labels))
            aside = rows.join(copies, _ORIGIN, "semi", maintain_order="left").with_columns(
                pl.lit(COPY).alias(REASON)
            )
            draft.write("dropped", aside.drop(TIME, strict=False), len(parts["dropped"]) + number)
            draft.write("records", rows := rows.join(copies, _ORIGIN, "anti", maintain_order="left"), number)
            parts["records"][path] = parts["records"][path].model_copy(update={"rows": rows.height})
            summaries += [summarise(rows, notes, every)] if layout.time and rows.height else []
    if mended and layout.time:
        names = [*changed["unit"], *labels.values()]
        kept = scan(list(parts.pop("times"))).collect().filter(~pl.col("unit").is_in(names))
        redone = (each.filter(pl.col("unit").is_in(names)) for each in summaries)
        draft.write("times", pl.concat([kept, *redone]))
    reasons = Counter[str]()
    for table, own in parts.items():
        for number, (path, part) in enumerate(own.items()):
            reasons.update(part.reasons)
            if path not in mended:
                draft.link(table, path, number, part.rows)
    spans = [
        (number, each.rows, each.first, each.last) for number, each in enumerate(parts["records"].values())
    ]
    draft.write("parts", pl.DataFrame(spans, polars_schema("parts"), orient="row"))
    if copies.height:
        files = listed(copies["_file"].unique().sort(), 3)
        context.warn(
            f"counted once, as a newer file has them too: {counted(copies.height, 'record')} of {files};"
            " see the view dropped"
        )
    return reasons


def _parts(groups: Sequence[Converted], table: str) -> dict[Path, Part]:
    """One empty part is enough to give a table's columns."""
    every = [
        (group.path(table, number), part)
        for group in groups
        for number, part in enumerate(group.parts[table])
    ]
    return dict(every[:1] + [(path, part) for path, part in every[1:] if part.rows])


def _units(parts: dict[str, dict[Path, Part]], layout: Layout) -> pl.DataFrame:
    """Like the table `times`. Without a time column, each unit is an entity with one bucket."""
    if layout.time:
        units = scan(list(parts["times"])).filter(pl.col("kept") > 0)
        return units.select("unit", "entity", "bucket", "file", "first", "last", records="kept").collect()
    counts = [scan(path).group_by(unit="_unit").len("records").collect() for path in parts["records"]]
    return pl.concat(counts).with_columns(entity="unit", bucket=0)


def _usual_labels(context: Context, units: pl.DataFrame) -> dict[str, str]:
    """For each unit with a stray spelling, its usual label."""
    sizes = units.select("entity", "bucket", "records")
    stored, run_id = sizes.clear(), context.base.run.run_id if context.base else None
    if run_id:  # all of the stored units are needed only in the rare case that labels are alike
        known = context.catalog.frame(f"SELECT DISTINCT entity FROM {ledger.rows_of('units', run_id)}")
        if alike(pl.concat([known["entity"], sizes["entity"].unique()])):
            stored = ledger.read(context.catalog, run_id, "units", sizes.columns).drop_nulls()
    usual = {old: new for old, new in strays(sizes, stored).items() if old in sizes["entity"]}
    if usual:
        pairs = (f'"{old}" as "{new}"' for old, new in usual.items())
        context.warn(f"read stray spellings as the usual label: {listed(pairs)}")
    rows = units.filter(pl.col("entity").is_in(list(usual))).select("unit", "entity").rows()
    return {unit: usual[entity] + unit.removeprefix(entity) for unit, entity in rows}

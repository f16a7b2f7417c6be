"""Makes the stage's tables of the converted parts, and mends those with stray labels or copies.

Copies are the records that two files both hold, as exports do that overlap by a day.
"""

import json
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from string import Template

import polars as pl

from _ivflow import duck
from _ivflow.errors import counted, listed
from _ivflow.fingerprints import fingerprint
from _ivflow.schemas import resource
from _ivflow.schemas.contracts import polars_schema
from _ivflow.tasks.context import Context
from _ivflow.tasks.records.columns import TIME
from _ivflow.tasks.records.engine import memory_limit
from _ivflow.tasks.records.parts import REASON, scan
from _ivflow.tasks.sources.converted import TABLES, Converted, Part
from _ivflow.tasks.sources.formats.names import is_unnamed
from _ivflow.tasks.sources.inference.layout import Layout
from _ivflow.tasks.sources.spellings import alike, strays
from _ivflow.tasks.sources.summaries import summarise
from _ivflow.tasks.store import ledger

_ORIGIN = ["_file", "_row"]
COPY = "also in a newer file"
_NONE = pl.DataFrame(schema={"_file": pl.String, "_row": pl.Int64, "_unit": pl.String})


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
    labels, copies = _usual_labels(context, units), _copies(context, layout, units, parts_with)
    changed = units.filter(pl.col("unit").is_in([*labels, *copies["_unit"].unique()]))
    mended, summaries = set(parts_with(changed["bucket"])), []
    every = context.settings.source.every
    for number, path in enumerate(parts["records"]):
        if path in mended:
            rows = scan(path).collect().with_columns(pl.col("_unit").replace(labels))
            aside = rows.join(copies, _ORIGIN, "semi", maintain_order="left")
            aside = aside.with_columns(pl.lit(COPY).alias(REASON))
            draft.write("dropped", aside.drop(TIME, strict=False), len(parts["dropped"]) + number)
            draft.write("records", rows := rows.join(copies, _ORIGIN, "anti", maintain_order="left"), number)
            parts["records"][path] = parts["records"][path].model_copy(update={"rows": rows.height})
            summaries += [summarise(rows, layout, every)] if layout.time and rows.height else []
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
    spans = [(n, each.rows, each.first, each.last) for n, each in enumerate(parts["records"].values())]
    draft.write("parts", pl.DataFrame(spans, polars_schema("parts"), orient="row"))
    if copies.height:
        which = f"{counted(copies.height, 'record')} of {listed(copies['_file'].unique().sort(), 3)}"
        context.warn(f"counted once, as a newer file has them too: {which}; see the view dropped")
    return reasons


def _parts(groups: Sequence[Converted], table: str) -> dict[Path, Part]:
    """One empty part is enough to give a table's columns."""
    every = [(group.path(table, n), part) for group in groups for n, part in enumerate(group.parts[table])]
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


def _copies(
    context: Context, layout: Layout, times: pl.DataFrame, parts_with: Callable[[pl.Series], Sequence[Path]]
) -> pl.DataFrame:
    """The `_file`, `_row` and `_unit` of each record that gives way to one in a newer file."""
    if not layout.time:
        return _NONE
    overlaps = (pl.col("first") <= pl.col("last").cum_max().shift()).any() & (pl.col("file").n_unique() > 1)
    shared = times.filter(pl.col("unit").is_duplicated()).sort("first").filter(overlaps.over("unit"))
    if shared.is_empty():
        return _NONE
    # Files that share their units but no records, as partitions do, are compared only once.
    folder, recipe = context.catalog.folder, fingerprint(context.definition)[:8]
    keys = {each.name: f"{each.name} {each.sha256[:16]} {recipe}" for each in context.sources}
    apart = set(json.loads(folder.read_checked(noted := folder.cache / "apart.json") or "[]"))
    unknown = pl.col("file").is_in([name for name, key in keys.items() if key not in apart])
    names = set(shared.filter(unknown.any().over("unit"))["file"])
    if not names:
        return _NONE
    oldest_first = sorted(context.sources, key=lambda each: each.stamp[2:3])
    files = [each.name for each in oldest_first if each.name in names]
    found = _compare(context, layout, files, parts_with(times.filter(pl.col("file").is_in(files))["bucket"]))
    involved = {*found["_file"], *(files[place] for place in found["newest"].unique())}
    folder.write_checked(noted, json.dumps([keys[name] for name in keys.keys() - involved]))
    return found.drop("newest")


def _compare(context: Context, layout: Layout, files: list[str], parts: Sequence[Path]) -> pl.DataFrame:
    """`files` has the oldest first. A row index without a header is no part of a record."""
    indices = (name for name, why in layout.left_out.items() if why == "a row index" and is_unnamed(name))
    ours = ("_unit", "_file", "_row", TIME, layout.time, *indices)
    columns = [duck.name(name) for name in scan(parts[0]).collect_schema() if name not in ours]
    record_id = duck.name(layout.record_id) if layout.record_id else "NULL::INTEGER"
    fields = {"records": duck.parquet(parts), "columns": ", ".join(columns) or "0", "id": record_id}
    query = Template(resource("overlaps.sql")).substitute(fields, time=TIME)
    memory = max(memory_limit(context.settings.execution), 1 << 29)
    with duck.connect(memory_limit=f"{memory}B") as connection:
        numbered = "SELECT unnest($1) AS _file, generate_subscripts($1, 1) - 1 AS place"
        connection.execute(f"CREATE TABLE files AS {numbered}", [files])
        return duck.frame(connection, query)

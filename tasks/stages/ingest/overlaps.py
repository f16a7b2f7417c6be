"""Finds the records that two files both hold, as exports do that overlap by a day."""

import json
from collections.abc import Callable, Sequence
from pathlib import Path
from string import Template

import polars as pl

from _ivflow import duck
from _ivflow.fingerprints import fingerprint
from _ivflow.schemas import resource
from _ivflow.tasks.context import Context
from _ivflow.tasks.records.columns import TIME
from _ivflow.tasks.records.engine import memory_limit
from _ivflow.tasks.records.parts import scan
from _ivflow.tasks.sources.formats.names import is_unnamed
from _ivflow.tasks.sources.inference.layout import Layout

COPY = "also in a newer file"
_NONE = pl.DataFrame(schema={"_file": pl.String, "_row": pl.Int64, "_unit": pl.String})


def find_copies(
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
    apart = set(json.loads(folder.read_checked(folder.cache / "apart.json") or "[]"))
    unknown = pl.col("file").is_in([name for name, key in keys.items() if key not in apart])
    names = set(shared.filter(unknown.any().over("unit"))["file"])
    if not names:
        return _NONE
    files = [
        each.name for each in sorted(context.sources, key=lambda each: each.stamp[2:3]) if each.name in names
    ]
    found = _compare(context, layout, files, parts_with(times.filter(pl.col("file").is_in(files))["bucket"]))
    involved = {*found["_file"], *(files[place] for place in found["newest"].unique())}
    folder.write_checked(
        folder.cache / "apart.json", json.dumps([keys[name] for name in keys.keys() - involved])
    )
    return found.drop("newest")


def _compare(context: Context, layout: Layout, files: list[str], parts: Sequence[Path]) -> pl.DataFrame:
    """`files` has the oldest first. A row index without a header is no part of a record."""
    indices = (name for name, why in layout.left_out.items() if why == "a row index" and is_unnamed(name))
    ours = ("_unit", "_file", "_row", TIME, layout.time, *indices)
    columns = [duck.name(name) for name in scan(parts[0]).collect_schema() if name not in ours]
    query = Template(resource("overlaps.sql")).substitute(
        records=duck.parquet(parts),
        time=TIME,
        columns=", ".join(columns) or "0",
        id=duck.name(layout.record_id) if layout.record_id else "NULL::INTEGER",
    )
    with duck.connect(
        memory_limit=f"{max(memory_limit(context.settings.execution), 1 << 29)}B"
    ) as connection:
        connection.execute(
            "CREATE TABLE files AS SELECT unnest($1) AS _file, generate_subscripts($1, 1) - 1 AS place",
            [files],
        )
        return duck.frame(connection, query)

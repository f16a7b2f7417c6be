"""The ingest stage: the sources' records, each with its unit and its origin."""

import polars as pl

from _ivflow.errors import InputError, counted
from _ivflow.tasks.columns import find_column, find_columns
from _ivflow.tasks.context import Context, Result
from _ivflow.tasks.records.parts import REASON, columns
from _ivflow.tasks.sources.formats import read_source
from _ivflow.tasks.sources.pairs import find_pairs


def run(context: Context) -> Result:
    source = context.settings.source
    frames = []
    for file in context.sources:
        try:
            frames.append(read_source(file, source.unit).with_columns(_file=pl.lit(file.name)))
        finally:
            file.check_unchanged()
    frame = pl.concat(frames, how="diagonal_relaxed")
    schema = frame.drop("_file", "_row").schema
    pairs = find_pairs(name for name, dtype in schema.items() if dtype.is_numeric())
    if source.kind == "intervals" and not pairs:
        raise InputError("the source has no pair of bounds", "name the columns like x_min and x_max")
    unit = find_columns(source.unit, schema, "source.unit")
    if not unit and pairs and source.kind != "records":
        unit = [name for name, dtype in schema.items() if dtype == pl.String][:1]
    if not unit:
        raise InputError("source.unit is required", "name the column that puts the records into groups")
    record_id = source.record_id and find_column(source.record_id, schema, "source.record_id")

    parts = [part.cast(pl.String).replace("", None) for part in columns(unit)]
    frame = frame.select(
        *columns(schema), pl.concat_str(parts, separator=" / ").alias("_unit"), "_file", "_row"
    )
    records, dropped = frame.drop_nulls("_unit"), frame.filter(pl.col("_unit").is_null())
    if records.is_empty():
        raise InputError("the source has no record with a unit")
    if dropped.height:
        context.warn(f"{counted(dropped.height, 'record')} had no unit; see the view `dropped`")
    context.draft.write("records", records)
    context.draft.write("dropped", dropped.with_columns(pl.lit("no unit").alias(REASON)))
    files = [(file.name, file.sha256, file.size) for file in context.sources]
    context.draft.write("sources", pl.DataFrame(files, ["path", "sha256", "bytes"], orient="row"))
    measures = [
        n for n, dtype in schema.items() if dtype.is_numeric() and n not in (*unit, record_id, "column1")
    ]
    notes = {
        "unit": unit,
        "unit_given": bool(source.unit),
        "record_id": record_id,
        "pairs": pairs,
        "measures": measures,
    }
    return Result(frame.height, records.height, notes)

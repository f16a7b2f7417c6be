"""Parquet, which is read where it is unless a column needs converting: each piece is a range of rows."""

import re
from base64 import b64decode
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime

import duckdb
import polars as pl

from _ivflow import duck
from _ivflow.errors import listed
from _ivflow.tasks.records.columns import plain
from _ivflow.tasks.records.parts import count_rows, scan
from _ivflow.tasks.sources.formats.batches import CELLS_IN_A_PIECE, Piece, ReadJob
from _ivflow.tasks.sources.formats.names import column_names

_FRAMING_BYTES = 12  # PAR1 at each end, and the footer's length
_BEYOND_POLARS = "converted_type = 'INTERVAL' OR precision > 38"
_KIND = "CASE WHEN type = 'INT96' THEN type WHEN precision > 38 THEN 'wide' ELSE duckdb_type END"
_ZONE = re.compile(rb"\0{3}([+-][01]\d:[0-5]\d|UTC|(?:A[a-z]+|Europe|Indian|Pacific|Etc)/[\w/+-]+)\0")


def matches(head: bytes) -> bool:
    """A CSV file may start with a column named PAR1 too, but it has no zero byte."""
    return head.startswith(b"PAR1") and len(head) > _FRAMING_BYTES and b"\0" in head


def read(job: ReadJob) -> Iterator[Piece]:
    schema = f"parquet_schema({duck.literal_path(job.path)})"
    odd = f"{_BEYOND_POLARS} OR type = 'INT96' OR duckdb_type IN ('UUID', 'BLOB')"
    has_odd_types = duck.peek(f"SELECT count(*) FROM {schema} WHERE {odd}")
    beyond = has_odd_types and duck.peek(f"SELECT count(*) FROM {schema} WHERE {_BEYOND_POLARS}")
    zones = {zone.decode() for zone in _ZONE.findall(_arrow_schema(job))}
    if beyond or any(re.search(":(?!00)", zone) for zone in zones):  # polars has whole hours only
        batches = (_in_zone(job, frame, zones) for frame in _through_duckdb(job))
    elif has_odd_types:
        batches = (piece.whole() for piece in _in_place(job))
    else:
        return _in_place(job)
    with duck.connect() as connection:
        kinds = dict(connection.sql(f"SELECT name, {_KIND} FROM {schema}").fetchall())
    kinds = {plain(name): kind for name, kind in kinds.items()}
    usable = ([_usable(job, each, kinds.get(plain(each.name))) for each in frame] for frame in batches)
    return (job.save(pl.DataFrame(columns)) for columns in usable)


def _arrow_schema(job: ReadJob) -> bytes:
    """Parquet itself has no zones. Arrow's writers note them in the footer."""
    with job.path.open("rb") as file, suppress(ValueError):
        return b64decode(pl.read_parquet_metadata(file).get("ARROW:schema", ""))
    return b""


def _usable(job: ReadJob, values: pl.Series, kind: str | None) -> pl.Series:
    if kind == "INT96" and values.dtype == pl.Datetime and job.settings.timezone:  # Spark's, always in UTC
        return values.dt.replace_time_zone("UTC")
    if kind == "UUID" and values.dtype == pl.Binary:
        return values.bin.encode("hex").str.replace("(.{8})(.{4})(.{4})(.{4})", "$1-$2-$3-$4-")
    if values.dtype == pl.Binary:  # older writers do not mark text as such
        with suppress(pl.exceptions.PolarsError):
            return values.cast(pl.String)
        return pl.Series(values.name, [_text_or_hex(each) if each else None for each in values], pl.String)
    is_label = kind == "wide" and plain(values.name) in map(plain, job.settings.labels)
    if is_label and ((values.abs() >= 2**53) | (values % 1 != 0)).any():  # they were read as floats
        cause = f'the decimals in column "{values.name}" are too long for labels'
        raise job.error(cause, "store them as text")
    return values


def _text_or_hex(value: bytes) -> str:
    with suppress(UnicodeDecodeError):
        return value.decode()
    return value.hex()


def _in_zone(job: ReadJob, frame: pl.DataFrame, zones: set[str]) -> pl.DataFrame:
    """Times as they were written, which DuckDB has forgotten."""
    if not zones or job.settings.timezone:
        return frame
    if len(zones) > 1 and job.settings.time:
        cause = f"its columns have several time zones: {listed(sorted(zones))}"
        raise job.error(cause, "set source.timezone")
    times = pl.selectors.datetime(time_zone="*").dt.convert_time_zone("UTC")
    zone = min(zones) if len(zones) == 1 else "UTC"
    if ":" not in zone:
        return frame.with_columns(times.dt.convert_time_zone(zone))
    offset = datetime.strptime(zone, "%z").utcoffset()
    return frame.with_columns(times.dt.replace_time_zone(None) + offset)


def _through_duckdb(job: ReadJob) -> Iterator[pl.DataFrame]:
    """Intervals become text, as they do in a query's result."""
    source = duck.parquet([job.path])
    try:
        with duck.connect() as connection:
            stored = connection.sql(f"FROM {source}")
            casts = ["::VARCHAR" if re.search("INTERVAL|UUID", str(kind)) else "" for kind in stored.types]
            named = enumerate(zip(column_names(job, stored.columns), casts, strict=True), 1)
            columns = [f"#{place}{cast} AS {duck.name(name)}" for place, (name, cast) in named if name]
            rows = duck.scalar(connection, f"SELECT count(*) FROM {source}")
            step = CELLS_IN_A_PIECE // max(len(columns), 1)
            for offset in range(0, max(rows, 1), step):
                query = f"SELECT {', '.join(columns)} FROM {source} LIMIT {step} OFFSET {offset}"
                frame = duck.frame(connection, query).with_row_index("_row", offset + 1)
                yield frame.select(pl.exclude("_row"), pl.col("_row").cast(pl.Int64))
    except duckdb.Error as error:
        raise job.error(duck.reason(error)) from None


def _in_place(job: ReadJob) -> Iterator[Piece]:
    stored, rows = scan(job.path).collect_schema(), count_rows(job.path)
    names, types = column_names(job, list(stored)), stored.dtypes()
    schema = {name: (place, types[place]) for place, name in enumerate(names) if name}
    step = CELLS_IN_A_PIECE // max(len(schema), 1)
    for offset in range(0, max(rows, 1), step):
        yield Piece(job.path, schema, min(step, rows - offset), offset)

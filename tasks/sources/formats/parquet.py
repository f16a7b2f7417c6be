"""Parquet, which is read where it is: each piece is a range of the file's rows."""

from collections.abc import Iterator

import duckdb
import polars as pl

from _ivflow import duck
from _ivflow.tasks.records.parts import count_rows, scan
from _ivflow.tasks.sources.formats.batches import CELLS_IN_A_PIECE, Batch, Piece, ReadJob
from _ivflow.tasks.sources.formats.names import column_names

_FRAMING_BYTES = 12  # PAR1 at each end, and the footer's length


def matches(head: bytes) -> bool:
    """A CSV file may start with a column named PAR1 too, but it has no zero byte."""
    return head.startswith(b"PAR1") and len(head) > _FRAMING_BYTES and b"\0" in head


def read(job: ReadJob) -> Iterator[Batch | Piece]:
    return _through_duckdb(job) if _has_intervals(job) else _in_place(job)


def _has_intervals(job: ReadJob) -> bool:
    """polars cannot open a file with a column of the type INTERVAL, even to read the others."""
    schema = f"parquet_schema({duck.literal_path(job.path)})"
    return bool(duck.peek(f"SELECT count(*) FROM {schema} WHERE converted_type = 'INTERVAL'"))


def _through_duckdb(job: ReadJob) -> Iterator[Batch]:
    """Intervals become text, as they do in a query's result."""
    source = duck.parquet([job.path])
    try:
        with duck.connect() as connection:
            stored = connection.sql(f"FROM {source}")
            columns = [
                f"#{place}{'::VARCHAR' if 'INTERVAL' in str(kind) else ''} AS {duck.name(name)}"
                for place, (name, kind) in enumerate(
                    zip(column_names(job, stored.columns), stored.types, strict=True), 1
                )
                if name
            ]
            ((rows,),) = connection.sql(f"SELECT count(*) FROM {source}").fetchall()
            step = CELLS_IN_A_PIECE // max(len(columns), 1)
            for offset in range(0, max(rows, 1), step):
                query = f"SELECT {', '.join(columns)} FROM {source} LIMIT {step} OFFSET {offset}"
                frame = duck.frame(connection, query).with_row_index("_row", offset + 1)
                yield Batch(frame.select(pl.exclude("_row"), pl.col("_row").cast(pl.Int64)))
    except duckdb.Error as error:
        raise job.error(duck.reason(error)) from None


def _in_place(job: ReadJob) -> Iterator[Piece]:
    stored, rows = scan(job.path).collect_schema(), count_rows(job.path)
    names = column_names(job, list(stored))
    schema = {
        name: (place, dtype)
        for place, (name, dtype) in enumerate(zip(names, stored.values(), strict=True))
        if name
    }
    step = CELLS_IN_A_PIECE // max(len(schema), 1)
    for offset in range(0, max(rows, 1), step):
        yield Piece(job.path, schema, min(step, rows - offset), offset)

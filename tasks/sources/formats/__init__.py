"""Tells a source's format from its content, and cuts it into pieces that can be read in any order."""

from codecs import BOM_UTF8
from collections.abc import Callable, Iterator
from dataclasses import replace

import polars as pl

from _ivflow.tasks.records.columns import plain
from _ivflow.tasks.sources.formats import access_log, delimited, excel, json_lines, parquet, prometheus
from _ivflow.tasks.sources.formats.archives import unpacked
from _ivflow.tasks.sources.formats.batches import Piece, ReadJob

Reader = Callable[[ReadJob], Iterator[Piece]]

# Each format's test of a file's first bytes, and its reader. The first test that passes decides.
_FORMATS: list[tuple[Callable[[bytes], bool], Reader]] = [
    (parquet.matches, parquet.read),
    (excel.matches, excel.read),
    (prometheus.matches, prometheus.read),
    (json_lines.matches, json_lines.read),
    (access_log.matches, access_log.read),
    (lambda head: True, delimited.read),
]


def pieces(job: ReadJob) -> Iterator[Piece]:
    """The tables of a zip file follow each other, and their lines are counted on from one to the next."""
    lines, first, columns = 0, "", set[str]()
    for table in unpacked(job):
        own, before = set[str](), lines
        for piece in _pieces_of(table):
            own.update(map(plain, piece.schema))
            if before:
                bad = [replace(line, row=line.row + before) for line in piece.bad_lines]
                moved = piece.whole().with_columns(pl.col("_row") + before)
                piece = job.save(moved, bad, piece.decimal)
            yield piece
            if table.name != job.name:
                lines = max([lines, *piece.load([])["_row"].tail(1), *(each.row for each in piece.bad_lines)])
        if not columns:
            first, columns = table.name, own
        elif own and 2 * len(own & columns) <= len(own | columns):
            hint = 'name those to read in source.member, as in "data*.csv"'
            raise job.error(f"it holds tables with different columns, such as {first} and {table.name}", hint)


def reader_of(head: bytes) -> Reader:
    return next(reader for matches, reader in _FORMATS if matches(head))


def _pieces_of(job: ReadJob) -> Iterator[Piece]:
    with job.path.open("rb") as file:
        head = file.read(4096)
    if len(head) < 4096 and not head.removeprefix(BOM_UTF8).strip():  # as a log is just after rotation
        job.warn("it is empty")
    else:
        yield from reader_of(head)(job)

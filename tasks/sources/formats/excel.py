"""The table on a sheet of a workbook."""

import lzma
import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import BinaryIO
from xml.etree.ElementTree import ParseError
from zipfile import BadZipFile, ZipFile

import polars as pl

from _ivflow.errors import InputError, counted, listed
from _ivflow.tasks.records.columns import plain
from _ivflow.tasks.sources.formats.archives import ZIP
from _ivflow.tasks.sources.formats.batches import MOST_COLUMNS, Batch, ReadJob
from _ivflow.tasks.sources.formats.body import SAMPLE_ROWS
from _ivflow.tasks.sources.formats.headers import find_header
from _ivflow.tasks.sources.formats.mixed import as_shown, number_writer
from _ivflow.tasks.sources.formats.names import column_names
from _ivflow.tasks.sources.formats.stacked import ROWS_SEEN, Stack
from _ivflow.tasks.sources.formats.workbook import SAVE_AS, Workbook

MOST_CELLS = 100_000_000
_BATCH_CELLS = 2_000_000
MOST_UNPACKED = 4 << 30
_OLE = b"\xd0\xcf\x11\xe0"  # how .xls files and encrypted workbooks start
_DAMAGE = (BadZipFile, ParseError, zlib.error, lzma.LZMAError, EOFError, OSError, RuntimeError)
_BAD_CONTENT = (ValueError, LookupError, OverflowError, TypeError, pl.exceptions.InvalidOperationError)
_NUMBERS = {"number", "duration"}
_ROW, _COLUMN, _KIND, _VALUE = map(pl.col, ("row", "column", "kind", "value"))


def matches(head: bytes) -> bool:
    return head.startswith((ZIP, _OLE))


def read(job: ReadJob) -> Iterator[Batch]:
    with job.path.open("rb") as file:
        try:
            book = _opened(job, file)
            sheet = _chosen(job, book)
            if len(book.sheets) > 1:
                job = replace(job, name=f'{job.name}, sheet "{sheet}"')
            cells = _load(job, book, sheet)
        except InputError:
            raise
        except _DAMAGE + _BAD_CONTENT as error:
            cause = str(error).partition("\n")[0][:100]
            raise job.error(f"the workbook is damaged, cut short or locked ({cause})", SAVE_AS) from None
    for start, end in pairwise([0, *_further_headers(job, cells), 2**31 - 1]):
        own = cells.filter(_ROW.is_between(start, end, "left"))
        is_title = (pl.len().over("row") == 1) & (_KIND == "text") & (end - ROWS_SEEN <= _ROW)
        for row, title in own.filter(is_title).select("row", "value").rows():
            job.warn(f'{job.name}: skipped "{title[:60]}" above line {end}')
            own = own.filter(row != _ROW)
        yield from _table(job.with_header(start) if start else job, own, book)


def _further_headers(job: ReadJob, cells: pl.DataFrame) -> Iterator[int]:
    is_word = (_KIND == "text") & ~_VALUE.str.contains(r"^\W*\d+(\W|$)")
    wordy = cells.group_by("row").agg(is_word.all() & (pl.len() > 1)).filter("kind")["row"].sort()
    stack, used = Stack(job), cells["column"].unique().sort().to_list()
    for row in wordy.head(SAMPLE_ROWS):
        texts = _texts(cells.filter(_ROW.is_between(row, row + ROWS_SEEN)))
        rows = [[texts.get((row + n, at)) or "" for at in used] for n in range(ROWS_SEEN)]
        if stack.starts_another(row, rows):
            yield row


def _texts(cells: pl.DataFrame) -> dict[tuple[int, ...], str]:
    return dict(zip(cells.select("row", "column").rows(), _as_text(cells, as_shown), strict=True))


def _table(job: ReadJob, cells: pl.DataFrame, book: Workbook) -> Iterator[Batch]:
    header, names = _header(job, cells, book)
    cells = _fill_merged(job, cells.filter(header < _ROW), book, header)
    rows = cells["row"].unique().sort()
    by_column = cells.partition_by("column", as_dict=True)
    columns = []
    for place, name in names.items():
        own = by_column.pop((place,), cells.clear())
        aligned = rows.to_frame().join(own, on="row", how="left", maintain_order="left")
        columns.append(_typed(job, name, aligned).alias(name))
    table = pl.DataFrame([*columns, rows.cast(pl.Int64).alias("_row")])
    size = _BATCH_CELLS // table.width
    for start in range(0, max(table.height, 1), size):
        yield Batch(table.slice(start, size))


def _opened(job: ReadJob, file: BinaryIO) -> Workbook:
    archive = None if file.read(len(_OLE)) == _OLE else ZipFile(file)
    # zipfile never unpacks more than an entry declares, so the declared sizes are a true bound.
    if archive and sum(entry.file_size for entry in archive.infolist()) > MOST_UNPACKED:
        raise job.error(
            f"it unpacks to more than the limit of {MOST_UNPACKED >> 30} GB", "save the sheet as CSV"
        )
    return Workbook(job, file, archive)


def _chosen(job: ReadJob, book: Workbook) -> str:
    if (wanted := job.settings.sheet) is not None:
        named = [each for each in book.sheets if isinstance(wanted, str) and plain(each) == plain(wanted)]
        numbered = [each for place, each in enumerate(book.sheets, 1) if str(place) == str(wanted)]
        if found := [each for each in named if each == wanted] or named or numbered:
            return found[0]
        raise job.error(f'there is no sheet "{wanted}"', _choices(book.sheets))
    if len(book.visible) == 1:
        return book.visible[0]
    starts = {sheet: start for sheet in book.visible if (start := next(book.cells(sheet), None)) is not None}
    if not starts:
        raise job.error("every visible sheet is empty", _choices(book.sheets))
    tables = [sheet for sheet, start in starts.items() if _could_be_table(start)] or list(starts)
    if len(tables) > 1:
        raise job.error("several sheets could hold the table", _choices(tables))
    if others := [sheet for sheet in starts if sheet != tables[0]]:
        job.warn(
            f'{job.name}: read the sheet "{tables[0]}" and passed over {listed(others, 20)};'
            " source.sheet confirms or corrects that"
        )
    return tables[0]


def _choices(sheets: list[str]) -> str:
    return f"set source.sheet to one of {listed(sheets, 20)}"


def _could_be_table(cells: pl.DataFrame) -> bool:
    """False for a sheet of notes, which is one column wide or has only words under its first row."""
    wide = cells.filter(pl.len().over("row") > 1)
    below = wide.filter(_ROW.min() < _ROW)
    return not below.filter(
        (_KIND != "text") | _VALUE.str.contains(r"^\P{L}*\d|^\w{3} ?\d\P{L}*$")
    ).is_empty()


def _load(job: ReadJob, book: Workbook, sheet: str) -> pl.DataFrame:
    parts: list[pl.DataFrame] = []
    rows, columns = 0, set[int]()
    for part in book.cells(sheet):
        parts.append(part)
        rows += part["row"].n_unique()
        columns.update(part["column"].unique())
        if len(columns) > MOST_COLUMNS or rows * len(columns) > MOST_CELLS:
            raise job.error(
                f"it is past the limit of {MOST_COLUMNS:,} columns or {MOST_CELLS:,} cells",
                "delete what is not part of the table, or save it as CSV",
            )
    if book.uncalculated:
        raise job.error(
            f"the formula in {book.uncalculated} was never calculated",
            "open the workbook in a spreadsheet program, recalculate it and save it",
        )
    if not parts:
        raise job.error("it is empty", _choices(book.sheets) if len(book.sheets) > 1 else "")
    return pl.concat(parts)


def _header(job: ReadJob, cells: pl.DataFrame, book: Workbook) -> tuple[int, dict[int, str]]:
    """The header's last row, and the names of the columns that hold something from there on."""
    numbers = cells["row"].unique().sort().head(SAMPLE_ROWS)
    top = cells.filter(numbers[-1] >= _ROW)
    texts, used = _texts(top), top["column"].unique().sort().to_list()
    # Include the row above each, even if empty: a blank row helps to tell a title from a header.
    sample = sorted({*numbers, *(numbers - 1)} - {0})
    rows = [(row, [texts.get((row, column)) or "" for column in used]) for row in sample]
    header = find_header(job, rows)
    line = header.rows[0][0]
    places = cells.filter(line <= _ROW)["column"].unique().sort().to_list()
    written = dict.fromkeys(places, "") | {
        column: cell for column, cell in zip(used, header.cells, strict=True) if cell
    }
    spread = False
    for first, left, last, right in () if header.has_levels else book.merged:
        if first <= line <= last and left in written:
            written[left] = written[left] if first == line else texts.get((first, left)) or ""
            spread |= right > left
    if spread:
        job.warn(f"{job.name}: merged cells in the header, row {line}, name only their first column")
    names = dict(zip(written, column_names(job, list(written.values())), strict=True))
    header.note_units(job, [names.get(column) for column in used])
    return header.rows[-1][0], {place: name for place, name in names.items() if name}


def _fill_merged(job: ReadJob, cells: pl.DataFrame, book: Workbook, header: int) -> pl.DataFrame:
    """A cell that is merged down over several records belongs to each of them."""
    end = cells.select(_ROW.max()).item() or 0
    merged = [(top, left, min(bottom, end)) for top, left, bottom, _ in book.merged if header < top <= end]
    if not merged:
        return cells
    job.warn(
        f"{job.name}: {counted(len(merged), 'merged cell')} from row {min(merged)[0]} on;"
        " each counts in every row that it spans, and in its first column only"
    )
    tall = [(top, left, bottom) for top, left, bottom in merged if bottom > top]
    spans = pl.DataFrame(tall, {"row": pl.Int32, "column": pl.Int16, "last": pl.Int32}, orient="row")
    anchors = cells.join(spans, on=["row", "column"]).rename({"row": "first"}).sort("first")
    filled = [cells]
    rows = cells.select(_ROW.unique().sort())
    for own in anchors.partition_by("column"):
        spanned = rows.join_asof(own, left_on="row", right_on="first").filter(pl.col("last") >= _ROW)
        filled.append(spanned.select(cells.columns))
    # The last wins, since some programs keep stale values under a merged cell.
    return pl.concat(filled).unique(["row", "column"], keep="last")


def _as_text(cells: pl.DataFrame, write: Callable[[float], str]) -> pl.Series:
    rows = cells.select("kind", "value").rows()
    return pl.Series(
        [write(float(value)) if kind in _NUMBERS else value for kind, value in rows], dtype=pl.String
    )


def _typed(job: ReadJob, name: str, cells: pl.DataFrame) -> pl.Series:
    kinds = set(cells["kind"].drop_nulls().unique())
    if kinds <= {"text"}:
        return cells["value"]
    if kinds == {"date"}:
        return cells["value"].str.to_datetime("%Y-%m-%d %H:%M:%S%.f", time_unit="us")
    if "duration" in kinds:
        job.warn(f'{job.name}: the durations in column "{name}" are read as numbers of days')
    if kinds <= _NUMBERS:
        numbers = cells["value"].cast(pl.Float64)
        return numbers.cast(pl.Int64) if ((numbers % 1 == 0) & (numbers.abs() < 2.0**63)).all() else numbers
    return _as_text(cells, number_writer(job.settings, name))

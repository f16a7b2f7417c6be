"""The table on a sheet of an .xlsx, .xls, .xlsb or .ods file, by calamine."""

import posixpath
import re
from bisect import bisect, bisect_left
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from datetime import date, datetime, time, timedelta
from itertools import islice, pairwise
from typing import Any, BinaryIO
from xml.etree.ElementTree import ParseError, fromstring
from zipfile import ZipFile

import polars as pl
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from _ivflow.errors import counted, listed
from _ivflow.tasks.records.columns import plain
from _ivflow.tasks.sources.formats.archives import DAMAGE, ZIP
from _ivflow.tasks.sources.formats.batches import Piece, ReadJob
from _ivflow.tasks.sources.formats.headers import SAMPLE_ROWS, find_header
from _ivflow.tasks.sources.formats.names import MOST_COLUMNS, column_names
from _ivflow.tasks.sources.formats.stacked import ROWS_SEEN, Stack
from _ivflow.tasks.sources.values.numbers import as_shown

MOST_CELLS = 100_000_000
MOST_UNPACKED = 4 << 30
_BATCH_CELLS = 2_000_000
_ROWS_TO_CHOOSE_BY = 20_000  # of each sheet
_OLE = b"\xd0\xcf\x11\xe0"  # how .xls files and encrypted workbooks start
_SAVE_AS = "save it as an Excel workbook (.xlsx) with no password, or as CSV"
_NUMBER = re.compile(r"\W*\d+(\W|$)")
_CELL = rb'<(?:\w+:)?c (?=[^>]*\br="([A-Z]+)(\d+)")'
_FORMULA = re.compile(_CELL + rb"([^>]*)>\s*<(?:\w+:)?f\b(?:[^>]*/>|[^<]*<[^>]*>)\s*(?:<(?:\w+:)?v>([^<]*))?")

Cell = str | float | timedelta | datetime
Rows = dict[int, dict[int, Cell]]
"""The cells that are neither empty nor an error, by row and then by column, both from 1."""


def matches(head: bytes) -> bool:
    return head.startswith((ZIP, _OLE))


def read(job: ReadJob) -> Iterator[Piece]:
    job, book, rows = _load(job)
    numbers = list(rows)
    for start, end in pairwise([0, *_further_headers(job, rows), 2**31 - 1]):
        own = {row: rows[row] for row in numbers[bisect_left(numbers, start) : bisect_left(numbers, end)]}
        for row in range(end - ROWS_SEEN, end):
            if len(cells := list(own.get(row, {}).values())) == 1 and isinstance(title := cells[0], str):
                job.warn(f'skipped "{title[:60]}" above line {end}')
                del own[row]
        yield from _table(job.with_header(start) if start else job, own, book)


class _Workbook:
    def __init__(self, job: ReadJob, file: BinaryIO) -> None:
        self._archive = None if file.read(len(_OLE)) == _OLE else ZipFile(file)
        # zipfile never unpacks more than an entry declares, so the declared sizes are a true bound.
        if self._archive and sum(entry.file_size for entry in self._archive.infolist()) > MOST_UNPACKED:
            cause = f"it unpacks to more than the limit of {MOST_UNPACKED >> 30} GB"
            raise job.error(cause, "save the sheet as CSV")
        file.seek(0)
        self._book = CalamineWorkbook.from_filelike(file)  # given a path, it would go by the name's ending
        sheets = [each for each in self._book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
        self.sheets = [each.name for each in sheets]
        self.visible = [each.name for each in sheets if each.visible == SheetVisibleEnum.Visible]
        self.merged: list[tuple[int, int, int, int]] = []
        """In the sheet that was read last: the top, left, bottom and right of each merged cell, from 1."""
        self.uncalculated: str | None = None
        """There, the address of a formula without a result, which calamine reads as empty or 0."""

    def rows(self, sheet: str) -> Iterator[tuple[int, dict[int, Cell]]]:
        found = self._book.get_sheet_by_name(sheet)
        grid, (top, left), ranges = found.to_python(), found.start or (0, 0), found.merged_cell_ranges or ()
        self.merged = [(up + 1, first + 1, down + 1, last + 1) for (up, first), (down, last) in ranges]
        widths = self._inspect(self._archive, sheet) if self._archive else {}
        for row, values in enumerate(grid, top + 1):
            filled = ((at, value) for at, value in enumerate(values, left + 1) if value != "")
            if cells := {at: _cell(value, widths.get((row, at))) for at, value in filled}:
                yield row, cells
            values.clear()  # so that the sheet is not held twice

    def _inspect(self, archive: ZipFile, sheet: str) -> dict[tuple[int, int], int]:
        """Sets `uncalculated`, and gives the width of each cell whose format pads it with zeros."""
        parts = {name.replace("\\", "/").lstrip("/").lower(): name for name in archive.namelist()}

        def read(part: str) -> bytes:
            return archive.read(parts[part.lower()]) if part.lower() in parts else b"<absent/>"

        book, styles = fromstring(read("xl/workbook.xml")), fromstring(read("xl/styles.xml"))
        entries = (each for each in book.iterfind(".//{*}sheet") if each.get("name") == sheet)
        ids = {value for each in entries for value in each.attrib.values()}
        relations = fromstring(read("xl/_rels/workbook.xml.rels"))
        links = [each.attrib["Target"] for each in relations if each.get("Id") in ids]
        xml = read(posixpath.normpath(posixpath.join("xl", links[0])).lstrip("/")) if links else b""

        formulas = _FORMULA.findall(xml) if re.search(rb"[<:]f[ >]", xml) else []
        # Programs that cannot calculate write 0 for every result, and ask Excel to calculate on opening.
        asks_to_calculate = any(each.get("fullCalcOnLoad") in ("1", "true") for each in book)
        are_zeros = asks_to_calculate and all(each[3] == b"0" for each in formulas)
        empty = (a + b for a, b, rest, value in formulas if are_zeros or not (value or b'"str"' in rest))
        self.uncalculated = next(empty, b"").decode() or None

        codes = {each.get("numFmtId"): each.get("formatCode", "") for each in styles.iterfind(".//{*}numFmt")}
        return {
            (int(row), sum((char - 64) * 26**power for power, char in enumerate(letters[::-1]))): len(code)
            for number, style in enumerate(styles.iterfind("{*}cellXfs/*"))
            if re.fullmatch("0{2,30}", code := codes.get(style.get("numFmtId"), ""))
            for letters, row in re.findall(_CELL + rb'[^>]*\bs="%d"' % number, xml)
        }


def _cell(value: Any, width: int | None) -> Cell:
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        is_code = width and 0 <= value < 10 ** (width - 1) and value % 1 == 0  # which Excel shows as 007
        return f"{value:0{width}.0f}" if is_code else float(value)
    if isinstance(value, datetime | timedelta):
        return value
    return datetime.combine(value, time()) if isinstance(value, date) else str(value)


def _load(whole: ReadJob) -> tuple[ReadJob, _Workbook, Rows]:
    """The job that is returned names the sheet, if the workbook has several."""
    job = whole
    with job.path.open("rb") as file:
        try:
            book = _Workbook(job, file)
            sheet = _chosen(job, book)
            if len(book.sheets) > 1:
                job = replace(job, name=f'{job.name}, sheet "{sheet}"')
            rows = _within_limits(job, book.rows(sheet))
        except (*DAMAGE, ParseError, LookupError, OverflowError, TypeError) as error:
            cause = str(error).partition("\n")[0][:100]
            raise job.error(f"the workbook is damaged, cut short or locked ({cause})", _SAVE_AS) from None
        except BaseException as error:  # a panic in Rust is no Exception, and has no class to import
            if not isinstance(error, CalamineError) and type(error).__name__ != "PanicException":
                raise
            if "Cell limit" in str(error):
                hint = "delete stray cells outside the table, or save it as CSV"
                raise whole.error(f"a sheet reaches too far ({error})", hint) from None
            cause = f"the workbook is damaged, cut short or protected by a password ({str(error)[:100]})"
            raise whole.error(cause, _SAVE_AS) from None
    if book.uncalculated:
        hint = "open the workbook in a spreadsheet program, recalculate it and save it"
        raise job.error(f"the formula in {book.uncalculated} was never calculated", hint)
    if not rows:
        raise job.error("it is empty", _choices(book.sheets) if len(book.sheets) > 1 else "")
    return job, book, rows


def _within_limits(job: ReadJob, rows: Iterator[tuple[int, dict[int, Cell]]]) -> Rows:
    """Checked row by row, so that a sheet that is too large is refused before the rest of it is converted."""
    found, columns = {}, set[int]()
    for row, cells in rows:
        found[row] = cells
        columns.update(cells)
        if len(columns) > MOST_COLUMNS or len(found) * len(columns) > MOST_CELLS:
            cause = f"it is past the limit of {MOST_COLUMNS:,} columns or {MOST_CELLS:,} cells"
            raise job.error(cause, "delete what is not part of the table, or save it as CSV")
    return found


def _chosen(job: ReadJob, book: _Workbook) -> str:
    if (wanted := job.settings.sheet) is not None:
        named = [each for each in book.sheets if isinstance(wanted, str) and plain(each) == plain(wanted)]
        numbered = [each for place, each in enumerate(book.sheets, 1) if str(place) == str(wanted)]
        if found := [each for each in named if each == wanted] or named or numbered:
            return found[0]
        raise job.error(f'there is no sheet "{wanted}"', _choices(book.sheets))
    if len(book.visible) == 1:
        return book.visible[0]
    starts = ((sheet, dict(islice(book.rows(sheet), _ROWS_TO_CHOOSE_BY))) for sheet in book.visible)
    if not (is_table := {sheet: _could_be_table(rows) for sheet, rows in starts if rows}):
        raise job.error("every visible sheet is empty", _choices(book.sheets))
    tables = [sheet for sheet in is_table if is_table[sheet]] or list(is_table)
    if len(tables) > 1:
        raise job.error("several sheets could hold the table", _choices(tables))
    if others := [sheet for sheet in is_table if sheet != tables[0]]:
        choice = f'read the sheet "{tables[0]}" and passed over {listed(others, 20)}'
        job.warn(f"{choice}; source.sheet confirms or corrects that")
    return tables[0]


def _choices(sheets: list[str]) -> str:
    return f"set source.sheet to one of {listed(sheets, 20)}"


def _could_be_table(rows: Rows) -> bool:
    """False for a sheet of notes, which is one column wide or has only words under its first row."""
    wide = [cells for cells in rows.values() if len(cells) > 1]
    below = [cell for cells in wide[1:] for cell in cells.values()]
    texts = pl.Series([cell for cell in below if isinstance(cell, str)], dtype=pl.String)
    return len(texts) < len(below) or texts.str.contains(r"^\P{L}*\d|^\w{3} ?\d\P{L}*$").any()


def _columns(rows: Rows) -> list[int]:
    return sorted(set().union(*rows.values()))


def _text(cell: Cell, write: Callable[[float], str] = as_shown) -> str:
    cell = cell / timedelta(days=1) if isinstance(cell, timedelta) else cell
    return write(cell) if isinstance(cell, float) else str(cell)


def _texts(rows: Rows, row: int, columns: Sequence[int]) -> list[str]:
    return [_text(rows.get(row, {}).get(column, "")) for column in columns]


def _further_headers(job: ReadJob, rows: Rows) -> Iterator[int]:
    def is_word(cell: Cell) -> bool:
        return isinstance(cell, str) and not _NUMBER.match(cell)

    stack, used = Stack(job), _columns(rows)
    wordy = (row for row, cells in rows.items() if len(cells) > 1 and all(map(is_word, cells.values())))
    for row in islice(wordy, SAMPLE_ROWS):
        if stack.starts_another(row, [_texts(rows, row + n, used) for n in range(ROWS_SEEN)]):
            yield row


def _table(job: ReadJob, rows: Rows, book: _Workbook) -> Iterator[Piece]:
    header, names = _header(job, rows, book)
    records = {row: cells for row, cells in rows.items() if row > header}
    _fill_merged(job, records, book, header)
    columns = [_typed(job, name, [cells.get(at) for cells in records.values()]) for at, name in names.items()]
    table = pl.DataFrame([*columns, pl.Series("_row", list(records), pl.Int64)])
    size = _BATCH_CELLS // table.width
    for start in range(0, max(table.height, 1), size):
        yield job.save(table.slice(start, size))


def _header(job: ReadJob, rows: Rows, book: _Workbook) -> tuple[int, dict[int, str]]:
    """The header's last row, and the names of the columns that hold something from there on."""
    used = _columns(top := dict(islice(rows.items(), SAMPLE_ROWS)))
    # Include the row above each, even if empty: a blank row helps to tell a title from a header.
    sample = sorted({*top, *(row - 1 for row in top)} - {0})
    header = find_header(job, [(row, _texts(top, row, used)) for row in sample])
    line, named = header.rows[0][0], dict(zip(used, header.cells, strict=True))
    written = {at: named.get(at, "") for at in _columns({row: rows[row] for row in rows if row >= line})}
    spread = False
    for first, left, last, right in () if header.has_levels else book.merged:
        if first <= line <= last and left in written:
            written[left] = written[left] if first == line else _texts(top, first, [left])[0]
            spread |= right > left
    if spread:
        job.warn(f"merged cells in the header, row {line}, name only their first column")
    names = dict(zip(written, column_names(job, list(written.values())), strict=True))
    header.note_units(job, [names.get(column) for column in used])
    return header.rows[-1][0], {place: name for place, name in names.items() if name}


def _fill_merged(job: ReadJob, records: Rows, book: _Workbook, header: int) -> None:
    """A cell that is merged down over several records belongs to each of them."""
    rows, end = sorted(records), max(records, default=0)
    merged = [(top, left, bottom) for top, left, bottom, _ in book.merged if header < top <= end]
    if merged:
        which = f"{counted(len(merged), 'merged cell')} from row {min(merged)[0]} on"
        job.warn(f"{which}; each counts in every row that it spans, and in its first column only")
    for top, left, bottom in merged:
        if left in records.get(top, ()):
            for row in rows[bisect(rows, top) : bisect(rows, bottom)]:
                records[row][left] = records[top][left]  # some programs keep stale values under it


def _typed(job: ReadJob, name: str, cells: list[Any]) -> pl.Series:
    types = set(map(type, cells)) - {type(None)}
    if types <= {str}:
        return pl.Series(name, cells, pl.String)
    if types == {datetime}:
        return pl.Series(name, cells, pl.Datetime("us"))
    if timedelta in types:
        job.warn(f'the durations in column "{name}" are read as numbers of days')
        cells = [cell / timedelta(days=1) if isinstance(cell, timedelta) else cell for cell in cells]
    if types <= {float, timedelta}:
        numbers = pl.Series(name, cells, pl.Float64)
        return numbers.cast(pl.Int64) if ((numbers % 1 == 0) & (numbers.abs() < 2.0**63)).all() else numbers
    write = job.number_writer(name)
    return pl.Series(name, [None if cell is None else _text(cell, write) for cell in cells], pl.String)

"""The cells of an .xlsx, .xls, .xlsb or .ods file, by calamine."""

import posixpath
import re
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date, timedelta
from typing import Any, BinaryIO
from xml.etree.ElementTree import fromstring
from zipfile import ZipFile

import polars as pl
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from _ivflow.tasks.sources.formats.batches import ReadJob

SAVE_AS = "save it as an Excel workbook (.xlsx) with no password, or as CSV"
_CELLS = pl.Schema({"row": pl.Int32(), "column": pl.Int16(), "kind": pl.String(), "value": pl.String()})
_ROWS_AT_ONCE = 20_000
_CELL = rb'<(?:\w+:)?c (?=[^>]*\br="([A-Z]+)(\d+)")'
_FORMULA = re.compile(_CELL + rb"([^>]*)>\s*<(?:\w+:)?f\b(?:[^>]*/>|[^<]*<[^>]*>)\s*(?:<(?:\w+:)?v>([^<]*))?")


def _cell(value: Any, width: int | None) -> tuple[str, str]:
    if isinstance(value, bool):
        return "text", str(value).upper()
    if isinstance(value, int | float):
        is_code = width and 0 <= value < 10 ** (width - 1) and value % 1 == 0  # which Excel shows as 007
        return ("text", f"{value:0{width}.0f}") if is_code else ("number", repr(value))
    if isinstance(value, timedelta):
        return "duration", repr(value / timedelta(days=1))
    if isinstance(value, date):
        return "date", str(value) if " " in str(value) else f"{value} 00:00:00"
    return "text", str(value)


class Workbook:
    def __init__(self, job: ReadJob, file: BinaryIO, archive: ZipFile | None) -> None:
        self._job, self._archive = job, archive
        file.seek(0)
        with self._faults():  # given a path, calamine would go by the name's ending
            self._book = CalamineWorkbook.from_filelike(file)
        sheets = [each for each in self._book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
        self.sheets = [each.name for each in sheets]
        self.visible = [each.name for each in sheets if each.visible == SheetVisibleEnum.Visible]
        self.merged: list[tuple[int, int, int, int]] = []
        """In the sheet that was read last: the top, left, bottom and right of each merged cell, from 1."""
        self.uncalculated: str | None = None
        """There, the address of a formula without a result, which calamine reads as empty or 0."""

    def cells(self, sheet: str) -> Iterator[pl.DataFrame]:
        """The row, column, kind and value of each cell that is neither empty nor an error."""
        with self._faults():
            found = self._book.get_sheet_by_name(sheet)
            rows, (top, left) = found.to_python(), found.start or (0, 0)
            ranges = found.merged_cell_ranges or ()
        self.merged = [(up + 1, first + 1, down + 1, last + 1) for (up, first), (down, last) in ranges]
        widths = self._inspect(self._archive, sheet) if self._archive else {}
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            cells = [
                (row, column, *_cell(value, widths.get((row, column))))
                for row, values in enumerate(rows[start : start + _ROWS_AT_ONCE], top + start + 1)
                for column, value in enumerate(values, left + 1)
                if value != ""
            ]
            if cells:
                yield pl.DataFrame(cells, _CELLS, orient="row")

    def _inspect(self, archive: ZipFile, sheet: str) -> dict[tuple[int, int], int]:
        """Sets `uncalculated`, and gives the width of each cell whose format pads it with zeros."""
        parts = {name.replace("\\", "/").lstrip("/").lower(): name for name in archive.namelist()}

        def read(part: str) -> bytes:
            return archive.read(parts[part.lower()]) if part.lower() in parts else b"<absent/>"

        book, styles = fromstring(read("xl/workbook.xml")), fromstring(read("xl/styles.xml"))
        own = {
            value
            for each in book.iterfind(".//{*}sheet")
            if each.get("name") == sheet
            for value in each.attrib.values()
        }
        links = [
            each.attrib["Target"]
            for each in fromstring(read("xl/_rels/workbook.xml.rels"))
            if each.get("Id") in own
        ]
        xml = read(posixpath.normpath(posixpath.join("xl", links[0])).lstrip("/")) if links else b""

        formulas = _FORMULA.findall(xml) if re.search(rb"[<:]f[ >]", xml) else []
        # Programs that cannot calculate write 0 for every result, and ask Excel to calculate on opening.
        are_zeros = all(each[3] == b"0" for each in formulas) and any(
            each.get("fullCalcOnLoad") in ("1", "true") for each in book
        )
        empty = (a + b for a, b, rest, value in formulas if are_zeros or not (value or b'"str"' in rest))
        self.uncalculated = next(empty, b"").decode() or None

        codes = {each.get("numFmtId"): each.get("formatCode", "") for each in styles.iterfind(".//{*}numFmt")}
        return {
            (int(row), sum((letter - 64) * 26**power for power, letter in enumerate(letters[::-1]))): len(
                code
            )
            for number, style in enumerate(styles.iterfind("{*}cellXfs/*"))
            if re.fullmatch("0{2,30}", code := codes.get(style.get("numFmtId"), ""))
            for letters, row in re.findall(_CELL + rb'[^>]*\bs="%d"' % number, xml)
        }

    @contextmanager
    def _faults(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:  # a panic in Rust is no Exception, and has no class to import
            if not isinstance(error, CalamineError) and type(error).__name__ != "PanicException":
                raise
            if "Cell limit" in str(error):
                hint = "delete stray cells outside the table, or save it as CSV"
                raise self._job.error(f"a sheet reaches too far ({error})", hint) from None
            cause = f"the workbook is damaged, cut short or protected by a password ({str(error)[:100]})"
            raise self._job.error(cause, SAVE_AS) from None

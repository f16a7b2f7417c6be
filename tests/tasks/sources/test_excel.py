import io
from contextlib import suppress
from datetime import datetime, time
from zipfile import ZipFile

import polars as pl
import pytest
import xlsxwriter
from hypothesis import given, settings
from hypothesis import strategies as st

from _ivflow.config.source import Source
from _ivflow.errors import InputError
from _ivflow.tasks.sources.formats import excel
from _ivflow.tasks.sources.formats.batches import ReadJob
from _ivflow.tasks.sources.values import numbers

HEADER = ["unit", "n", "x", "at"]
ROWS = [("007", 7, 0.1234567890123456, datetime(2021, 3, 1, 1)), ("NA", 8, 2.0, datetime(2021, 3, 2))]
TABLE = [HEADER, *ROWS]


def book(*sheets, at=(0, 0), edit=None, **options):
    data = io.BytesIO()
    with xlsxwriter.Workbook(data, {"default_date_format": "dd/mm/yy hh:mm", **options}) as made:
        for rows in sheets:
            sheet = made.add_worksheet()
            for place, row in enumerate(rows):
                sheet.write_row(at[0] + place, at[1], row)
        if edit:
            edit(made, sheet)
    return data.getvalue()


def read(folder, data, warnings=None, **source):
    (path := folder / "a.xlsx").write_bytes(data)
    job = ReadJob(path, path.name, Source(**source), folder, [] if warnings is None else warnings)
    return pl.concat(piece.whole() for piece in excel.read(job))


@pytest.mark.parametrize(
    ("data", "source", "first"),
    [
        (book(TABLE), {}, 2),
        (book(TABLE, date_1904=True), {}, 2),
        (book(TABLE, constant_memory=True), {}, 2),
        (book([["Report"], [], *TABLE], at=(2, 3)), {}, 6),
        (book([], [["Notes"], ["by", "me"]], TABLE), {}, 2),
        (book(TABLE, TABLE[:2], edit=lambda _, sheet: sheet.hide()), {}, 2),
        (book(TABLE[:2], TABLE), {"sheet": "SHEET2"}, 2),
        (book(TABLE[:2], TABLE), {"sheet": 2}, 2),
        (book(TABLE, edit=lambda _, sheet: sheet.write_formula("B2", "=3+4", None, 7)), {}, 2),
    ],
    ids=range(9),
)
def test_each_form_gives_the_clean_result(tmp_path, data, source, first):
    frame = read(tmp_path, data, **source)
    assert frame.columns == [*HEADER, "_row"]
    assert frame.dtypes[:4] == [pl.String, pl.Int64, pl.Float64, pl.Datetime("us")]
    assert frame.rows() == [(*row, place) for place, row in enumerate(ROWS, first)]


def test_mixed_columns_cannot_be_misread(tmp_path):
    rows = [["unit", "x", "at"], [1.5, 1.234, datetime(2021, 3, 1)], ["b", "2,5", "never"]]
    frame = read(tmp_path, book(rows), unit=["unit"])
    assert numbers.to_numbers(frame["x"], ",", []).to_list() == [1.234, 2.5]
    assert frame.select("unit", "at").rows() == [("1.5", "2021-03-01 00:00:00"), ("b", "never")]


def test_merged_cells_errors_codes_and_clocks(tmp_path):
    def edit(made, sheet):
        sheet.merge_range("A2:A3", "north", made.add_format())
        sheet.write("B2", 7, made.add_format({"num_format": "000"}))
        sheet.write_formula("C2", "=1/0", None, "#DIV/0!")
        sheet.write("D2", time(6, 30), made.add_format({"num_format": "hh:mm"}))

    warnings = []
    frame = read(tmp_path, book([HEADER, [], [None, "a", 2]], edit=edit), warnings)
    assert frame.rows() == [("north", "007", None, "06:30:00", 2), ("north", "a", 2, None, 3)]
    assert "merged" in warnings[0]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (book(TABLE, TABLE), "several sheets"),
        (book([]), "empty"),
        (book([*TABLE, ["a", "=1+1"]]), "B4 was never calculated"),
        (book(TABLE, edit=lambda _, sheet: sheet.write("XFD1048576", "x")), "reaches too far"),
        (book(TABLE)[:-100], "damaged"),
        (b"\xd0\xcf\x11\xe0" + bytes(600), "password"),
        (b"PK\5\6" + bytes(18), "damaged"),
    ],
    ids=range(7),
)
def test_what_cannot_be_read_is_refused(tmp_path, data, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, data)


@pytest.mark.parametrize(
    ("limit", "message"), [("MOST_CELLS", "or 5 cells"), ("MOST_UNPACKED", "unpacks to more than the limit")]
)
def test_limits_hold(tmp_path, monkeypatch, limit, message):
    monkeypatch.setattr(excel, limit, 5)
    with pytest.raises(InputError, match=message):
        read(tmp_path, book(TABLE))


def test_a_sheet_is_refused_at_the_row_that_passes_the_limit(tmp_path, monkeypatch):
    converted = []
    monkeypatch.setattr(excel, "MOST_CELLS", 5)
    monkeypatch.setattr(excel, "_cell", lambda value, width: converted.append(value) or value)
    with pytest.raises(InputError, match="or 5 cells"):
        read(tmp_path, book([["x", "y"]] + [[1, 2]] * 100))
    assert len(converted) == 6


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.randoms(use_true_random=False))
@pytest.mark.slow
def test_any_damage_ends_in_a_result_or_our_error(tmp_path_factory, random):
    whole = ZipFile(io.BytesIO(book(TABLE, edit=lambda _, sheet: sheet.merge_range("E2:E3", 1))))
    target = random.choice(["xl/worksheets/sheet1.xml"] * 10 + whole.namelist())
    with ZipFile(data := io.BytesIO(), "w") as damaged:
        for name in whole.namelist():
            pieces = whole.read(name).replace(b"<v>", b"<v>\0").replace(b'="', b'="\0').split(b"\0")
            for _ in range(2 * (name == target)):
                extra = random.choice([b"-", b"9" * 12, b"ZZ", b"1e999", b"<", b"0", b"1"])
                pieces.insert(random.randrange(len(pieces)), extra)
            damaged.writestr(name, b"".join(pieces))
    content = bytearray(data.getvalue())
    if random.random() > 0.8:
        content[random.randrange(len(content))] = random.randrange(256)
    with suppress(InputError):
        read(tmp_path_factory.getbasetemp(), content)

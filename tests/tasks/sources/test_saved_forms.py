"""A file as people really save it gives the clean file's result, or says what is ambiguous."""

import csv
import gzip
import io
import re
import unicodedata

import pandas as pd
import polars as pl
import pytest

from ivflow import InputError
from tests.support import BASIC, aggregated, parsed

LABELS = ["007", "7", "NA", "Évora", "a,b; c", 'say "hi"', "=1+1", "two\nlines"]
ROWS = [
    [
        label,
        round((-1) ** step * (1234.5 + 1000 * place + 17.25 * step), 2),
        1000 * step + place,
        None if step == 2 else place / 8 + step,
    ]
    for place, label in enumerate(LABELS)
    for step in range(25)
]
HEADER = ["site", "price", "count", "share"]
EXPECTED = sorted(
    (label.replace("\n", " "), name, min(values), max(values))
    for label in LABELS
    for j, name in enumerate(HEADER[1:], 1)
    if (values := [row[j] for row in ROWS if row[0] == label and row[j] is not None])
)


def table(number=str, header=HEADER, missing="", extra=(), rows=ROWS, **dialect):
    out = io.StringIO()
    cells = (
        [row[0], *(missing if cell is None else number(cell) for cell in row[1:]), *extra] for row in rows
    )
    csv.writer(out, **{"lineterminator": "\n"} | dialect).writerows([header, *cells])
    return out.getvalue()


def european(value):
    return f"{value:,}".translate(str.maketrans(",.", ".,"))


FORMS = {
    "clean": table(),
    "gzip": gzip.compress(table().encode()),
    **{name: table().encode(name) for name in ("utf-8-sig", "utf-16", "utf-32")},
    "separate accents": unicodedata.normalize("NFD", table()),
    "full-width digits": table(lambda value: str(value).replace("1", "１")),
    "crlf": table().replace("\n", "\r\n"),
    "cr": table().replace("\n", "\r"),
    "no last newline": table()[:-1],
    "all quoted": table(quoting=csv.QUOTE_ALL),
    "tabs": table(delimiter="\t"),
    "bars": table(delimiter="|"),
    "semicolons": table(delimiter=";"),
    "sep line": "sep=;\n" + table(delimiter=";"),
    "decimal commas": table(lambda value: str(value).replace(".", ","), delimiter=";"),
    "quoted decimal commas": table(lambda value: str(value).replace(".", ",")),
    "thousands": table("{:,}".format),
    "european thousands": table(european, delimiter=";"),
    "spaced thousands": table(lambda value: european(value).replace(".", "\u202f"), delimiter=";"),
    "swiss thousands": table(lambda value: f"{value:,}".replace(",", "'")),
    "dollars": table(lambda value: f"{'-' * (value < 0)}${abs(value):,}"),
    "euros": table(lambda value: f"{european(value)} €", delimiter=";"),
    "accounting": table(lambda value: f"($ {-value:,})" if value < 0 else f" ${value:,} "),
    "unicode minus": table(lambda value: str(value).replace("-", "−")),
    "trailing minus": table(lambda value: f"{abs(value)}{'-' * (value < 0)}"),
    "percent": table("{}%".format),
    "exponents": table("{:E}".format),
    "title": "Readings, by site\nExported: 2024-01-05\n\n" + table(),
    "title with separators": "Readings;;;\nYear;2024;;\n;;;\n" + table(delimiter=";"),
    "empty rows": "\n" + table().replace("\nNA,", "\n\n,,,\n  \nNA,") + "\n\n",
    "trailing separators": table(header=[*HEADER, "", ""], extra=["", ""]),
    "trailing separators in records": table(extra=[""]),
    "trailing separators in the header": table(header=[*HEADER, ""]),
    "header spelling": table(header=[" SITE", "Price ", "COUNT", "share"]),
    "spaces after commas": re.sub(r'("(?:[^"]|"")*")|,', lambda match: match[1] or ", ", table()),
    "joined files": table(rows=ROWS[:90]) + "\ufeff" + table(rows=ROWS[90:]),
    "R's row names": '"site","price","count","share"\n'
    + "".join(f'"{n}",' + table(rows=[row]).split("\n", 1)[1] for n, row in enumerate(ROWS, 1)),
    **{f"missing as {word}": table(missing=word) for word in ("NA", "n/a", "-", "#N/A", "NULL", "NaN", " ")},
}


@pytest.mark.parametrize("form", FORMS)
def test_a_saved_form_gives_the_clean_result(empty, form):
    found = parsed(empty.configure().write(FORMS[form]))
    assert (
        sorted(found.select("unit", pl.col("variable").str.to_lowercase(), "lower", "upper").rows())
        == EXPECTED
    )


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_first_column_named_like_parquets_signature_is_still_csv(empty, pack):
    content = table(header=["PAR1", *HEADER[1:]]).encode()
    assert aggregated(empty.configure(BASIC.replace("site", "PAR1")).write(pack(content))) == EXPECTED


def test_a_glob_joins_files_of_other_dialects_orders_and_formats(empty):
    frame = pl.DataFrame(ROWS, HEADER, orient="row")
    empty.write(table(european, rows=ROWS[:70], delimiter=";").encode("utf-16"), "in/a.csv")
    empty.write(frame[70:140].select(pl.col(HEADER[::-1]).name.to_uppercase()), "in/b.parquet")
    empty.write(frame[140:].write_ndjson(), "in/c.jsonl")
    assert aggregated(empty.configure(BASIC.replace("data.csv", "in/*"))) == EXPECTED


@pytest.mark.parametrize(
    "frame",
    [
        pl.DataFrame(ROWS, HEADER, orient="row"),
        pd.DataFrame(ROWS, columns=HEADER).set_index("site").convert_dtypes(),
    ],
    ids=["polars", "pandas"],
)
def test_a_frame_is_a_source_and_is_reused(empty, frame):
    assert aggregated(empty.configure("[source]\nunit = 'site'"), frame=frame) == EXPECTED
    assert empty.ran(frame=frame, to_stage="aggregate") == []


@pytest.mark.parametrize(
    ("content", "message", "setting"),
    [
        (
            "site;x\na;1.234\na;2.500\n",
            'line 2: "1.234" in column "x" may have .* source.decimal',
            "decimal=,",
        ),
        ('site,x\na,"1,234"\na,"2,500"\n', 'line 2: "1,234" .* source.decimal', "decimal=."),
        ("site,x\na,123400%\na,2500\n", "percent sign .* source.percent", "percent=fraction"),
        (
            "site,x,город\na,1234,Москва\na,2500,Тверь\n".encode("cp1251"),
            "line 1: .* source.encoding",
            "encoding=cp1251",
        ),
        ("site~x\na~1234\na~2500\n", "source.delimiter", "delimiter=~"),
        (
            "site,x\na,1234\na,2500\na,ND\n",
            'line 4: "ND" in column "x" is not a number .* source.missing',
            "missing=ND",
        ),
        ("site,x\na,01234\na,2500\n", "no column of numbers", "numbers=x"),
    ],
)
@pytest.mark.sampled(2)
def test_what_is_ambiguous_names_the_setting_that_decides_it(empty, content, message, setting):
    with pytest.raises(InputError, match=f"(?s){message}"):
        aggregated(empty.configure().write(content))
    assert aggregated(empty, f"source.{setting}") == [("a", "x", 1234, 2500)]


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16-be"])
def test_any_other_encoding_is_named_in_the_config(empty, encoding):
    with pytest.raises(InputError, match=r"source\.encoding"):
        aggregated(empty.configure().write(table().encode(encoding)))
    assert aggregated(empty, f"source.encoding={encoding}") == EXPECTED


def test_a_missing_code_is_a_number_however_it_is_written(empty):
    empty.configure().write("site,x\na,1\na,-999.0\na,2\n")
    assert aggregated(empty, 'source.missing="-999"') == [("a", "x", 1, 2)]


def test_a_columns_type_comes_from_all_of_it(empty):
    empty.configure().write("site,late,whole\n" + "a,,1\n" * 5000 + "a,0.5,1.5\n")
    assert aggregated(empty) == [("a", "late", 0.5, 0.5), ("a", "whole", 1, 1.5)]


def test_bad_cells_and_lines_are_listed_and_counts_add_up(empty):
    extra = '007,"12,5O",5,1\n007,1234.5\n007,1,2,3,4\n,1234.5,5,1\n'
    clean = table(rows=ROWS * 3)
    first = clean.count("\n") + 1
    assert aggregated(empty.configure().write(clean + extra + '7,"open,1,1\n7,2234.5,1,1\n')) == EXPECTED
    assert empty.rows("SELECT file, line - " + str(first) + ', "column", text FROM history.rejects') == [
        ("data.csv", 0, "price", "12,5O"),
        ("data.csv", 1, None, "007,1234.5"),
        ("data.csv", 2, None, "007,1,2,3,4"),
        ("data.csv", 4, None, '7,"open,1,1'),
    ]
    assert empty.column("SELECT reason FROM history.dropped") == ["ragged line"] * 2 + [
        "no unit",
        "ragged line",
    ]
    counts = empty.rows("SELECT rows_in, rows_out FROM stage_runs WHERE status = 'ran'")
    assert counts == [(606, 602), (602, 8)]
    assert all(
        words in empty.warnings() for words in ("left out 3 lines", "1 in price;", "1 record had no unit")
    )


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (
            '7,"12,5O",1,1\n' * 5,
            r'data.csv, line 227: "12,5O" in column "price" is not a number \(2.44% of that column',
        ),
        ("7,1\n" * 5, r"data.csv, line 227: 2 fields where the header has 4 fields \(2.44% of the lines"),
    ],
)
def test_too_much_that_is_bad_stops_the_run_with_examples(empty, extra, message):
    with pytest.raises(InputError, match=message) as error:
        aggregated(empty.configure().write(table() + extra))
    assert "line 229" in error.value.hint
    prices = [row for row in aggregated(empty, "source.max_bad_share=0.05") if row[1] == "price"]
    assert prices == [row for row in EXPECTED if row[1] == "price"]


def test_bad_cells_in_a_column_that_nothing_uses_stop_nothing_and_stay(empty):
    empty.configure(BASIC + "[variables]\nx = 'x'").write("site,x,door\na,1,12\na,2,12\na,3,12b\n")
    assert aggregated(empty) == [("a", "x", 1, 3)]
    assert empty.column("SELECT door FROM history.records") == ["12", "12", "12b"]


def test_a_key_with_rejected_cells_is_refused_rather_than_merged(empty):
    empty.configure(BASIC + "[dedupe]\nkey = 'item'").write(
        "site,x,item\n" + "".join(f"a,{n / 2},{3 * n}\n" for n in range(300)) + "a,1,A1\na,2,B2\n"
    )
    with pytest.raises(InputError, match=r"(?s)dedupe.key: .* source.text"):
        aggregated(empty)
    aggregated(empty, "source.text=item")
    assert empty.value("SELECT count(*) FROM history.deduplicated") == 302


def test_a_total_that_does_not_add_up_needs_a_key(empty):
    with pytest.raises(InputError, match="the last row is called a total"):
        aggregated(empty.configure().write("site,x\nNorth,1\nSouth,2\nNorth,1\nTotal,30\n"))
    for key, labels in {"drop": ["North", "South"], "keep": ["North", "South", "Total"]}.items():
        assert [row[0] for row in aggregated(empty, f"source.totals={key}")] == labels


def test_ids_indexes_and_text_are_left_out_aloud(empty):
    rows = "".join(f"{n},{n * 7},a,{n / 3},00{n},x{n}\n" for n in range(12))
    assert {row[1] for row in aggregated(empty.configure().write(",user_id,site,x,zip,note\n" + rows))} == {
        "x"
    }
    assert "column1 (a row index), user_id (an id), zip (codes), note (text)" in empty.warnings()


def test_repeated_and_reserved_names_lose_no_column(empty):
    found = aggregated(empty.configure().write("site,x,X,_row,*,^x.*$\na,1,2,3,4,5\n"))
    assert sorted(row[2] for row in found) == [1, 2, 3, 4, 5]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "it is empty"),
        ("site,x\n", "no records"),
        ("a,1.5\na,2.5\nb,1.5\n", "no line looks like a header"),
        (bytes(range(128)) * 9, "not text"),
        (gzip.compress(table().encode())[:-40], "cut short"),
        (b"PAR1" + bytes(100), "cannot read data.csv"),
        (b"BZh91AY", "bzip2"),
        ("site,x\na," + "9" * (5 << 20), "line 2: the line is longer than the limit"),
        (gzip.compress(b"site,x\n" + b"\n" * (100 << 20)), "unpacks to more than the limit"),
        (
            ",".join(f"c{n}" for n in range(5001)) + "\n" + "1," * 5000 + "1",
            "5,001 columns, and the limit is 5,000",
        ),
        (
            "site," + ",".join(f"c{n}" for n in range(501)) + "\na" + ",1.5" * 501,
            "501 variables, and the limit",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 50 else "",
)
def test_what_cannot_be_read_or_is_past_a_limit_is_refused_by_name(empty, content, message):
    with pytest.raises(InputError, match=message):
        aggregated(empty.configure().write(content))


BOUNDS = [("u1", 2.5, 9.0, -1.0, 1.5), ("007", 2.0, 4.0, 0.0, 0.5), ("NA", 1.25, 1.25, 3.0, 8.0)]
INTERVALS = sorted(cell for unit, a, b, c, d in BOUNDS for cell in ((unit, "x", a, b), (unit, "y z", c, d)))


def wide(header, row):
    return header + "\n" + "".join(row(*bounds) + "\n" for bounds in BOUNDS)


def paired(lower, upper):
    names = [upper.format("y z"), lower.format("x"), "name", upper.format("x"), lower.format("y z")]
    return wide(",".join(names), lambda unit, a, b, c, d: f"{d},{a},{unit},{b},{c}")


def cells(form, delimiter=",", mark="."):
    def cell(*bounds):
        return '"' + form.format(*(f"{bound:g}".replace(".", mark) for bound in bounds)) + '"'

    return wide(
        delimiter.join(["name", "x", "y z"]),
        lambda unit, a, b, c, d: delimiter.join([unit, cell(a, b), cell(c, d)]),
    )


LAYOUTS = {
    **{
        lower: paired(lower, upper)
        for lower, upper in [
            ("LB_{}", "UB_{}"),
            ("{}_min", "{}_MAX"),
            ("{}.min", "{}.max"),
            ("{} min", "{} max"),
            ("Min. {}", "Max. {}"),
            ("{}_lower", "{}_upper"),
            ("{} (Low)", "{} (High)"),
        ]
    },
    "centres": wide(
        "name,x_center,x_range,y z.Ranges,y z.Centers",
        lambda unit, a, b, c, d: f"{unit},{(a + b) / 2},{b - a},{d - c},{(c + d) / 2}",
    ),
    **{form: cells(form) for form in ("[{}, {}]", "[{},{}]", "[{} : {}]", "{},{}")},
    "decimal commas": cells("[{}; {}]", ";", ","),
    "rsda": wide(
        "$I;x;x;$C;weight;$H;hist;a;b;$I;y z;y z",
        lambda unit, a, b, c, d: f"{unit};$I;{a};{b};$C;70;$H;2;0.5;0.5;$I;{c};{d}",
    ),
    "long": wide(
        "unit,variable,lower,upper", lambda unit, a, b, c, d: f"{unit},x,{a},{b}\n{unit},y z,{c},{d}"
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.sampled(6)
def test_intervals_as_people_keep_them(empty, layout):
    assert aggregated(empty.configure("[source]\npaths = 'data.csv'").write(LAYOUTS[layout])) == INTERVALS
    assert ("weight ($C), hist ($H)" in empty.warnings()) == (layout == "rsda")


def test_bare_low_and_high_are_one_variable(empty):
    empty.configure("[source]\npaths = 'data.csv'").write("Date,Open,High,Low\n2024-01-02,3.5,4.5,2.5\n")
    assert aggregated(empty) == [("2024-01-02", "value", 2.5, 4.5)]
    assert "not intervals: Open" in empty.warnings()


def test_whole_bounds_with_a_comma_are_intervals_only_if_the_config_says_so(empty):
    empty.configure("[source]\npaths = 'data.csv'").write('name,x\na,"2,9"\nb,"3,4"\n')
    with pytest.raises(InputError, match=r'source.kind = "intervals"'):
        aggregated(empty)
    assert aggregated(empty, "source.kind=intervals") == [("a", "x", 2, 9), ("b", "x", 3, 4)]


def test_units_join_columns_and_time_buckets_and_a_clock_change_loses_nothing(empty):
    hours = pl.datetime_range(pl.datetime(2021, 10, 29, 23), pl.datetime(2021, 10, 31, 23), "1h", eager=True)
    empty.write(
        pl.DataFrame({"site": "north", "at": hours.dt.strftime("%FT%TZ"), "x": [n / 2 for n in range(49)]})
    )
    empty.configure(BASIC + "time = 'at'\nevery = 'day'\ntimezone = 'Europe/Lisbon'")
    assert aggregated(empty) == [("north / 2021-10-30", "x", 0, 11.5), ("north / 2021-10-31", "x", 12, 24)]


def test_day_and_month_are_not_guessed(empty):
    empty.configure("[source]\npaths = 'data.csv'\ntime = 'at'").write("at,x\n01/02/2024,1\n01/02/2024,2\n")
    with pytest.raises(InputError, match=r'(?s)line 2: "01/02/2024" .*source.date_order'):
        aggregated(empty)
    assert aggregated(empty, "source.date_order=dmy") == [("2024-02-01", "x", 1, 2)]


def test_the_most_varied_text_names_the_units_wherever_it_stands(empty):
    empty.configure("[source]\npaths = 'data.csv'").write(
        "class,x_min,x_max,model\nsmall,1,2,a\nsmall,3,4,b\n"
    )
    assert aggregated(empty) == [("a", "x", 1, 2), ("b", "x", 3, 4)]


def test_json_lines_under_a_comment_are_still_json(empty):
    empty.configure().write("# exported\n" + pl.DataFrame(ROWS, HEADER, orient="row").write_ndjson())
    assert aggregated(empty) == EXPECTED


def test_a_workbook_gives_the_clean_result(empty):
    pl.DataFrame(ROWS, HEADER, orient="row").write_excel(empty.folder / "data.xlsx", position="B3")
    assert aggregated(empty.configure(), "source.paths=data.xlsx") == EXPECTED

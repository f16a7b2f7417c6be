"""Whatever a file holds, our sniffing and parsing end in a result or in our own error."""

import contextlib
import csv
import io
from unittest.mock import patch

import polars as pl
from hypothesis import given, settings
from hypothesis import strategies as st

from _ivflow.config.source import Source
from _ivflow.tasks.sources.conversion import convert, plan_conversion
from _ivflow.tasks.sources.files import hashed
from _ivflow.tasks.sources.formats import delimited, text
from _ivflow.tasks.sources.formats.batches import ReadJob
from _ivflow.tasks.sources.formats.delimited import Dialect
from _ivflow.tasks.sources.inference.column_types import decide_columns
from _ivflow.tasks.sources.inference.layout import find_layout
from _ivflow.tasks.sources.inference.survey import survey_file
from _ivflow.tasks.sources.values import numbers
from ivflow import InputError

TOKENS = [
    *',,,;;\t|"" \n\n\r.-%$€[]():*é\ufeff\x00²',
    *[
        "1",
        "007",
        "2.5",
        "1,234",
        "1e999",
        "9" * 25,
        "NA",
        "site",
        "x_min",
        "x_max",
        "$I",
        "sep=",
        "01/02/2024",
        "x^",
        "#",
        "Total",
        "5 ms",
        "value",
    ],
]
NOISE = st.lists(st.sampled_from(TOKENS), max_size=30).map("".join)
CELL = st.lists(st.sampled_from(TOKENS), max_size=3).map("".join)
HEADS = ["", "site,x\n", "site;x_min;x_max\n", "$I;x;x\n", "site,variable,lower,upper\n", '{"site": 1}\n']
CONTENT = st.binary(max_size=60) | st.builds(
    lambda head, rows, delimiter, noise, encoding: (
        head + "".join(delimiter.join(row) + "\n" for row in rows) + noise
    ).encode(encoding, "replace"),
    st.sampled_from(HEADS),
    st.lists(st.lists(CELL, min_size=2, max_size=4), max_size=5),
    st.sampled_from(",;"),
    st.just("") | NOISE,
    st.sampled_from(["utf-8", "utf-8", "utf-16", "cp1252"]),
)
OPTIONS = st.sampled_from(
    [{}, {"kind": "intervals"}, {"time": "x"}, {"time": ["site", "x"]}]
) | st.sampled_from(
    [{}, {"decimal": ","}, {"totals": "drop"}, {"variable": "x"}, {"units": {"x": "s"}, "comment": "#"}]
).map(lambda keys: keys | {"unit": "site"})


@settings(max_examples=200)
@given(CONTENT, OPTIONS, st.sampled_from([0.01, 0.99]))
def test_any_bytes_give_records_or_an_input_error(tmp_path_factory, content, options, share):
    folder = tmp_path_factory.mktemp("fuzz")
    (folder / "data").write_bytes(content)
    source = Source(**options, max_bad_share=share)
    with contextlib.suppress(InputError):
        survey, pieces = survey_file(source, hashed("data", folder / "data"), folder)
        columns = decide_columns([survey], source)
        conversion = plan_conversion(survey, columns, find_layout([survey], columns, source), source)
        for number, piece in enumerate(pieces):
            convert(source, conversion, folder, number, piece)
        written = sum(pl.read_parquet(folder / table).height for table in ("records", "dropped") if pieces)
        assert written == survey.rows + sum(len(piece.bad_lines) for piece in pieces)


def written(rows, **dialect):
    csv.writer(out := io.StringIO(), lineterminator="\n", **dialect).writerows(rows)
    return out.getvalue()


TEXT = st.text('ab ,";\n\ufeffx^', max_size=5)


@settings(max_examples=150)
@given(
    st.lists(st.tuples(TEXT, TEXT), min_size=1, max_size=5),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_the_quick_and_the_careful_reader_both_read_what_was_written(rows, quoting):
    block, dialect = written(rows, quoting=quoting).encode(), Dialect(",", "ab", "ab", 2, 2, padded=False)
    quick, (careful, _, _) = (
        delimited.regular_batch(dialect, block, 2),
        delimited.careful_batch(dialect, block, 2, final=True),
    )
    assert quick.fill_null("").equals(careful)
    assert careful.drop("_row").rows() == rows


@given(
    st.lists(st.text('é,"\n', max_size=6), min_size=1, max_size=12),
    st.integers(40, 70),
    st.sampled_from(["utf-8", "utf-16"]),
)
def test_where_blocks_end_changes_nothing(tmp_path_factory, cells, size, encoding):
    path = tmp_path_factory.mktemp("blocks") / "data.csv"
    path.write_bytes(
        written([("n", "t"), ("1", "x"), *enumerate(cells)]).replace("\n", "\r\n").encode(encoding)
    )
    job = ReadJob(path, "data.csv", Source(delimiter=",", header_row=1), path.parent)
    whole = pl.concat(piece.whole() for piece in delimited.read(job))
    with patch.object(text, "BLOCK", size):
        assert pl.concat(piece.whole() for piece in delimited.read(job)).equals(whole)
    assert whole["t"].fill_null("").to_list()[1:] == cells


@settings(max_examples=150)
@given(st.lists(CELL, min_size=1, max_size=4), st.sampled_from(numbers.MARKS))
def test_the_survey_counts_exactly_the_cells_that_convert(cells, mark):
    column = pl.Series(cells, dtype=pl.String)
    assert numbers.survey(column, [])[mark] == numbers.to_numbers(column, mark, []).count()

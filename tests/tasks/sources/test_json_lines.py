import json

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from _ivflow.config.source import Source
from _ivflow.errors import InputError
from _ivflow.tasks.sources.formats import json_lines
from _ivflow.tasks.sources.formats.batches import ReadJob
from _ivflow.tasks.sources.values import numbers

CLEAN = [{"unit": "007", "x": 1.234}, {"unit": "NA", "x": 2.0}]


def read(folder, content):
    (path := folder / "a.jsonl").write_text(content, encoding="utf-8")
    batches = list(json_lines.read(ReadJob(path, path.name, Source(), folder)))
    frame = pl.concat([batch.whole() for batch in batches], how="diagonal_relaxed")
    return frame, [line.row for batch in batches for line in batch.bad_lines]


@pytest.mark.parametrize("cells", [1, 1000])
@pytest.mark.parametrize(
    "content",
    [
        "\n".join(map(json.dumps, CLEAN)),
        '\ufeff\r\n{"unit":"007","x":1.234}\r\n \r\n{"X":2,"Unit":"NA"}',
        json.dumps(CLEAN),
        json.dumps(CLEAN, indent=2),
    ],
)
def test_each_form_gives_the_clean_result(tmp_path, monkeypatch, content, cells):
    monkeypatch.setattr(json_lines, "_BATCH_CELLS", cells)
    frame, bad = read(tmp_path, content)
    assert (frame.drop("_row").to_dicts(), bad) == (CLEAN, [])


def test_lines_that_are_no_records_are_listed(tmp_path):
    lines = ['{"a":1}', "", "[1]", '{"a":', '{"a":1,"a":2}', '{"a.b":1,"a":{"b":2}}', r'{"a":"\ud800"}', "{}"]
    frame, bad = read(tmp_path, "\n".join(lines))
    assert (frame.rows(), bad) == ([(1, 1), (None, 8)], [3, 4, 5, 6, 7])


def test_values_are_kept_exactly(tmp_path):
    frame, _ = read(tmp_path, f'{{"a":{{"b":1}},"l":[1,"é"],"n":NaN,"id":{2**70},"t":1,"T":true}}')
    assert frame.to_dicts() == [
        {"a.b": 1, "l": '[1, "é"]', "n": None, "id": str(2**70), "t": 1, "T_2": "true", "_row": 1}
    ]


@settings(derandomize=True, deadline=None)
@given(st.floats(allow_nan=False, allow_infinity=False), st.sampled_from(numbers.MARKS))
def test_a_number_among_text_reads_the_same_with_either_mark(number, mark):
    assert numbers.to_numbers(pl.Series([numbers.without_mark(number)]), mark, [])[0] == number


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (json.dumps(CLEAN[0], indent=1), "several lines"),
        ('{"a":' * 40 + "1" + "}" * 40, "nested deeper"),
        ('{"a":' + "[" * 100_000, "nested deeper"),
        (json.dumps({f"k{n}": n for n in range(5001)}), "more keys"),
        ('[{"a":1},', "cut short"),
        ("\n", "no records"),
    ],
    ids=range(6),
)
def test_what_cannot_be_read_is_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


KEYS = st.sampled_from(["a", "A", "a_2", "a.a", "", "_row", "*", "$I", "column1"])
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(KEYS, inner, max_size=3),
    max_leaves=4,
)


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.lists(st.dictionaries(KEYS, VALUES).map(json.dumps) | st.text('{}[]":,1a'), max_size=5))
def test_any_lines_end_in_a_result_or_our_error(tmp_path_factory, lines):
    try:
        frame, bad = read(tmp_path_factory.getbasetemp(), "\n".join(lines))
    except InputError:
        return
    assert frame.height + len(bad) == sum(map(bool, lines))

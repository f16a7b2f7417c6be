"""Hashes only narrow the search: the records removed are those that comparing all of them would remove."""

import numpy as np
import polars as pl
import pytest

from _ivflow.config.execution import Execution
from _ivflow.tasks.records import repeats
from _ivflow.tasks.records.engine import Engine
from _ivflow.tasks.records.parts import POSITION, Records
from _ivflow.tasks.records.repeats import Key, find_repeats

ROWS = 3000


@pytest.fixture
def engine():
    return Engine(Execution(memory_limit="100kB", workers=1), lambda *progress: None)


def stored(folder, frame):
    for number, piece in enumerate(frame.iter_slices(300)):
        piece.write_parquet(folder / f"{number}.parquet")
    return Records.of(sorted(folder.iterdir()), folder)


def removed(records, engine):
    left = repeats.keep_best(records, Key(["key"], item=["key"]), "rank", "again", engine)
    return pl.concat(left.marked(part) for part in left.parts)[POSITION].to_list()


def keyed(values):
    rng = np.random.default_rng(0)
    return pl.DataFrame({"key": pl.Series(values).gather(rng.integers(0, len(values), ROWS))}).with_columns(
        rank=rng.integers(0, 3, ROWS)
    )


@pytest.mark.parametrize("colliding", [False, True])
@pytest.mark.parametrize(
    "values",
    [range(10_000), [0.0, -0.0, np.nan, -np.nan, None, 1.0], ["", None, "a", "a" * 40], ["one"]],
    ids=["numbers", "floats", "text", "all equal"],
)
def test_the_same_records_go_even_if_all_hashes_collide(tmp_path, engine, monkeypatch, values, colliding):
    if colliding:
        monkeypatch.setattr(
            pl.DataFrame, "hash_rows", lambda frame: pl.zeros(len(frame), pl.UInt64, eager=True)
        )
    frame = keyed(values)
    expected = repeats.outranked(frame.with_row_index(POSITION).drop_nulls(), Key(["key"]), "rank")
    assert removed(stored(tmp_path, frame), engine) == sorted(expected)


def test_records_with_keys_of_their_own_are_not_read_again(tmp_path, engine):
    records = stored(tmp_path, pl.DataFrame({"key": range(ROWS), "rank": 0}))
    assert find_repeats(records, Key(["key"]), engine).rows == 0
    assert removed(records, engine) == []


def test_a_key_with_very_many_records_is_compared_a_few_at_a_time(tmp_path, engine, monkeypatch):
    sizes, compare = [], repeats.outranked
    monkeypatch.setattr(
        repeats, "outranked", lambda frame, *rest: sizes.append(len(frame)) or compare(frame, *rest)
    )
    assert len(removed(stored(tmp_path, keyed(["one"])), engine)) == ROWS - 1
    assert max(sizes) < ROWS / 2

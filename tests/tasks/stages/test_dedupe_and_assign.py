import numpy as np
import polars as pl
import pytest
from scipy.spatial.distance import mahalanobis

from tests.support import BASIC, readings

ASSIGN = BASIC + "[variables]\nx = 'x'\ny = 'y'\n[dedupe]\nkey = 'item'\n[assign]\ncolumns = ['x', 'y']\n"


def catalogue(*extra):
    """Own items for every site, then `extra` rows of (site, item, x, y, z)."""
    own = readings().select("site", pl.format("own{}", pl.int_range(pl.len())).alias("item"), "x", "y", "z")
    return own.vstack(pl.DataFrame(extra, own.schema, orient="row"))


def test_each_removed_record_is_stored_with_its_reason(empty):
    rules = """
        exact = true
        ignore = 'line'
        require = 'item'
        rename = {old = 's01'}
        key = 'item'
        keep_highest = 'z'
    """
    records = catalogue(
        ("s01", "a", 1, 1, 1),
        ("s01", "a", 1, 1, 1),
        ("s01", None, 2, 2, 2),
        ("old", "a", 3, 3, 5),
        ("s01", "a", 4, 4, 5),
        ("s02", "a", 5, 5, 0),
    )
    empty.configure(f"{BASIC}[variables]\nx = 'x'\n[dedupe]\n{rules}").write(
        records.with_row_index("line")
    ).run()
    assert empty.rows("SELECT line, reason FROM dropped ORDER BY line") == [
        (480, "duplicate item in its unit"),
        (481, "exact duplicate"),
        (482, "empty item"),
        (484, "duplicate item in its unit"),
    ]
    assert empty.rows("SELECT line, site, _unit FROM deduplicated WHERE item = 'a'") == [
        (483, "s01", "s01"),
        (485, "s02", "s02"),
    ]
    assert empty.rows("SELECT rows_in, rows_out FROM stage_runs WHERE stage = 'dedupe'") == [(486, 482)]


def test_records_with_an_empty_key_are_not_one_item(empty):
    empty.configure(ASSIGN).write(
        catalogue(("s01", None, 1, 1, 1), ("s01", None, 2, 2, 2), ("s02", None, 0, 0, 0))
    )
    empty.run()
    assert empty.value("SELECT count(*) FROM dropped") == 0


@pytest.mark.parametrize("scale", [1, 1e12])
@pytest.mark.sampled(1)
def test_a_shared_item_goes_to_the_nearest_of_its_units(empty, scale):
    records = catalogue(("s01", "a", 14, 0, 0), ("s00", "a", 16, 1, 0))
    empty.configure(ASSIGN).write(records.with_columns(pl.col("x") * scale)).run()
    candidates = empty.rows("SELECT unit, distance2, chosen FROM assignments ORDER BY unit")
    assert [row[0] for row in candidates] == ["s00", "s01"]
    for unit, distance2, chosen in candidates:
        own = records.filter(pl.col("item") != "a", site=unit).select("x", "y").to_numpy()
        expected = mahalanobis([15, 0.5], np.median(own, axis=0), np.linalg.inv(np.cov(own.T))) ** 2
        assert (distance2, chosen) == (pytest.approx(expected), unit == "s00")
    assert empty.rows("SELECT site, y FROM assigned WHERE item = 'a'") == [("s00", 1)]


def test_an_item_is_judged_on_the_columns_it_has(empty):
    records = catalogue(("s01", "a", 15, None, 0), ("s00", "a", 15, None, 0))
    empty.configure(ASSIGN).write(records).run()
    own = records.filter(pl.col("item") != "a", site="s00")["x"]
    expected = (15 - own.median()) ** 2 / own.var()
    assert empty.rows("SELECT unit, distance2 FROM assignments WHERE chosen") == [
        ("s00", pytest.approx(expected))
    ]


@pytest.mark.parametrize(("tied", "winner"), [("compete", "s00"), ("lose", "s01")])
@pytest.mark.sampled(1)
def test_a_unit_with_one_value_in_a_column_competes_unless_told_to_lose(empty, tied, winner):
    records = catalogue(("s01", "a", 15, 0, 0), ("s00", "a", 15, 0, 0))
    records = records.with_columns(y=pl.when(site="s00").then(0.0).otherwise("y"))
    empty.configure(ASSIGN).write(records).run(f"assign.tied={tied}")
    assert empty.column("SELECT unit FROM assignments WHERE chosen") == [winner]


def test_units_too_small_to_describe_tie_and_the_first_label_wins(empty):
    empty.configure(ASSIGN).write(catalogue(("tiny-b", "a", 0, 0, 0), ("tiny-a", "a", 0, 0, 0))).run()
    assert empty.rows("SELECT unit, distance2 FROM assignments WHERE chosen") == [("tiny-a", np.inf)]
    assert "1 shared item had no unit that could compete" in empty.warnings()


def test_the_second_key_applies_across_units(empty):
    empty.configure(ASSIGN + "second_key = ['x', 'y']").write(
        catalogue(("s01", "a", 1, 1, 1), ("s02", "b", 1, 1, 2))
    )
    empty.run("dedupe.keep_highest=z")
    assert empty.rows("SELECT item, reason FROM dropped") == [("a", "duplicate by second key")]


def test_records_too_many_for_memory_need_not_repeat_or_share_anything(empty):
    empty.configure(ASSIGN).write(catalogue()).run("dedupe.exact=true", "execution.memory_limit=100kB")
    assert empty.value("SELECT count(*) FROM assigned") == catalogue().height
    assert empty.rows("FROM dropped") == empty.rows("FROM assignments") == []

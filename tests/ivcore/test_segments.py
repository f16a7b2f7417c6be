"""The search for segments, on frames."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks import planted_segments
from ivcore import DataError, find_segments

COLUMNS = ["cdn", "device"]


def plays(n=3_000, seed=0):
    """Six days, of which the last is the unit. A device may be missing."""
    rng = np.random.default_rng(seed)
    return pl.DataFrame(
        {
            "day": np.repeat(range(6), n),
            "cdn": rng.choice(["a", "b", "c", "d"], 6 * n),
            "device": pl.Series(rng.choice(["tv", "web", ""], 6 * n)).replace("", None),
            "wait": rng.normal(100, 10, 6 * n),
        }
    )


def search(records, statistic="count", **settings):
    value = {} if statistic == "count" else {"value": "wait"}
    return find_segments(records, COLUMNS, by="day", unit=5, statistic=statistic, **value | settings)


def slowed(records, where, by=60):
    return records.with_columns(pl.col("wait") + by * (where & (pl.col("day") == 5)).fill_null(False))


def named(result):
    return [each.conditions for each in result.found]


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(3, 60), st.sampled_from(["count", "sum", "mean", "ratio"]))
def test_the_shares_of_a_columns_values_add_up(seed, n, statistic):
    rng = np.random.default_rng(seed)
    records = plays(n, seed).with_columns(pl.col("wait") - 100, views=rng.integers(1, 9, 6 * n))
    records = pl.concat([records, records.tail(1)])  # so that the count has moved
    result = search(records, "mean", per="views") if statistic == "ratio" else search(records, statistic)
    for column in COLUMNS:
        assert sum(result.shares(column).values()) == pytest.approx(1)


@pytest.mark.parametrize(
    "frame", [pl.DataFrame.clone, lambda each: pd.DataFrame(each.to_dict(as_series=False))]
)
@pytest.mark.parametrize("statistic", ["mean", "upper"])
def test_a_segment_with_a_missing_value_is_found(frame, statistic):
    records = slowed(plays(), (pl.col("cdn") == "b") & pl.col("device").is_null())
    (segment,) = search(frame(records), statistic).found
    own = records.filter(pl.col("device").is_null(), day=5, cdn="b")["wait"]
    assert segment.conditions == {"cdn": "b", "device": None}
    assert segment.n_records == len(own)
    assert segment.value == pytest.approx(own.mean() if statistic == "mean" else own.max())
    assert segment.share == pytest.approx(1, abs=0.15)


def test_the_shortest_description_wins_and_values_may_be_negative():
    records = slowed(plays(), pl.col("cdn") == "c", by=-20).with_columns(pl.col("wait") - 100)
    assert named(search(records, "mean")) == named(search(records, "sum")) == [{"cdn": "c"}]


def test_a_segment_that_is_gone_or_new_counts():
    last = (pl.col("day") == 5) & (pl.col("cdn") == "d")
    (gone,) = search(plays().filter(~last)).found
    assert (gone.conditions, gone.n_records, gone.value) == ({"cdn": "d"}, 0, 0)
    assert gone.usual == pytest.approx(750, rel=0.05)
    (new,) = search(pl.concat([plays(), plays().filter(last).with_columns(cdn=pl.lit("e"))])).found
    assert (new.conditions, new.usual_records) == ({"cdn": "e"}, 0)


def test_a_bound_moves_inwards_when_the_segment_that_made_it_is_gone():
    records = plays().with_columns(pl.col("wait") - 80 * (pl.col("cdn") == "a"))
    (gone,) = search(records.filter((pl.col("day") < 5) | (pl.col("cdn") != "a")), "lower").found
    assert (gone.conditions, gone.n_records) == ({"cdn": "a"}, 0)
    assert gone.share == pytest.approx(1, abs=0.1)


def test_a_mean_moves_when_a_slow_segment_gains_weight():
    records = plays().with_columns(pl.col("wait") + 200 * (pl.col("cdn") == "a"))
    assert named(search(pl.concat([records, records.filter(day=5, cdn="a")]), "mean"))[0] == {"cdn": "a"}


def test_any_aggregate_is_explained_by_leaving_records_out():
    records = slowed(plays(), pl.col("cdn") == "b")
    wait = records["wait"].to_numpy()
    result = search(records, lambda rows: np.quantile(wait[rows], 0.95))
    assert named(result) == [{"cdn": "b"}]
    assert result.value == np.quantile(wait[-3_000:], 0.95)


@pytest.mark.parametrize("statistic", ["sum", "mean", "upper"])
def test_neither_an_even_move_nor_one_wild_record_names_a_segment(statistic):
    assert named(search(slowed(plays(), pl.col("wait") > 0), statistic)) == []
    wild = pl.int_range(pl.len()) == 17_000
    assert named(search(slowed(plays(), wild, by=1e6), statistic)) == []


def test_three_records_are_no_cause():
    rng = np.random.default_rng(0)
    records = plays(300).with_columns(wait=(rng.random(1_800) < 0.1) * 1.0)
    rare = pl.DataFrame({"day": 5, "cdn": ["z"] * 3, "device": "tv", "wait": 1.0}, schema=records.schema)
    assert {"cdn": "z"} not in named(search(pl.concat([records, rare]), "mean"))


def test_an_earlier_bucket_with_the_same_fault_is_not_usual():
    records = plays().with_columns(pl.col("wait") + 60 * ((pl.col("day") >= 4) & (pl.col("cdn") == "b")))
    assert search(records, "mean").usual == pytest.approx(100, abs=0.5)


def test_rare_values_are_pooled_and_ids_are_refused_by_name():
    records = plays().with_columns(device=np.random.default_rng(1).integers(0, 900, 18_000))
    assert named(search(slowed(records, pl.col("cdn") == "b"), "mean")) == [{"cdn": "b"}]
    with pytest.raises(DataError, match='column "device" has 18,000 values'):
        search(records.with_columns(device=pl.int_range(pl.len())))


@pytest.mark.parametrize("kind", planted_segments.KINDS)
@pytest.mark.parametrize(("runs", "least"), [(2, 0.5), pytest.param(100, 0.9, marks=pytest.mark.slow)])
def test_planted_segments_are_found(kind, runs, least, request):
    if (kind, runs) == ("rate", 100):
        reason = "of two segments in a rare event, both are named in only about four runs of five"
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True))
    assert min(planted_segments.rates(np.random.default_rng(0), kind, runs)) >= least

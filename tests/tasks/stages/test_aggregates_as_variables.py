import numpy as np
import polars as pl
import pytest

from _ivflow.tasks.records.syntax import parse
from ivflow import InputError
from tests.support import BASIC, aggregated, readings


def config(**variables):
    return BASIC + "[variables]\n" + "".join(f'{name} = "{sql}"\n' for name, sql in variables.items())


def test_an_aggregate_is_one_number_for_each_unit_whatever_the_trim(empty):
    records = readings().filter(pl.col("z") < 2)
    x = pl.col("x")
    cases = {
        "n": ("count(*)", pl.len()),
        "rate": ("avg((X >= 0)::int)", (x >= 0).mean()),
        "ratio": ("sum(x) / count(*)", x.mean()),
        "some": ("count(*) filter (where y > 0)", (pl.col("y") > 0).sum()),
        "kinds": ("count(distinct floor(x))", x.floor().n_unique()),
        "days": ("count(distinct date '2024-01-01' + (x > 0)::int)", (x > 0).n_unique()),
        "middle": ("median(x)", x.median()),
        "high": ("quantile_cont(z, 0.9)", pl.col("z").quantile(0.9, "linear")),
    }
    empty.write(records).configure(config(y="y", **{name: sql for name, (sql, _) in cases.items()}))
    empty.run("aggregate.trim=[0.2, 0.8]", "stability.refits=0")
    for name, (_, expected) in cases.items():
        want = records.group_by("site").agg(value=expected, n=pl.len()).sort("site")
        found = empty.sql(f"FROM intervals WHERE variable = '{name}' ORDER BY unit")
        assert found["lower"].to_list() == found["upper"].to_list() == pytest.approx(want["value"].to_list())
        assert (found["n_records"].to_list(), found["lower_record"].count()) == (want["n"].to_list(), 0)
    assert empty.column("SELECT variable FROM latent WHERE family <> 'uniform'") == ["y"]
    assert "uniform" not in empty.warnings()
    assert "missing" not in empty.warnings()
    assert empty.cli("explain", "s00").status == 0


def test_a_record_without_a_value_is_passed_over_and_a_result_that_is_not_finite_is_missing(empty):
    records = pl.DataFrame({"site": ["a", "a", "a", "b"], "x": [1.0, 0.0, np.nan, 0.0]})
    empty.configure(config(log="avg(ln(x))", inverse="1 / sum(x)", outer="ln(max(x) - 1)"))
    assert aggregated(empty, frame=records) == [("a", "inverse", 1, 1), ("a", "log", 0, 0)]


@pytest.mark.slow
def test_partitions_and_a_giant_unit_change_no_bit(empty):
    rng = np.random.default_rng(0)
    site = np.where(rng.random(30_000) < 0.6, 0, rng.integers(1, 30, 30_000))
    records = pl.DataFrame(
        {"site": site, "x": rng.lognormal(0, 5, 30_000), "k": rng.integers(0, 900, 30_000)}
    )
    for number, part in enumerate(records.iter_slices(7_000)):
        empty.write(part, f"part{number}.parquet")
    calls = ["sum(x)", "stddev(x)", "first(x)", "mode(k)", "arg_max(x, k)", "sum(distinct x)", "median(x)"]
    calls += ["avg(x)", "last(x)", "corr(x, k)", "entropy(k)", "sum(0.1::double)", "sum(x) filter (k > 9)"]
    empty.configure(
        config(**{f"v{j}": call for j, call in enumerate(calls)}).replace("data.csv", "*.parquet")
    )
    whole = aggregated(empty)
    assert ("0", "v2", *[records.filter(site=0)["x"][0]] * 2) in whole
    assert aggregated(empty, "execution.memory_limit=600kB", from_stage="aggregate") == whole


def test_counts_and_sums_are_totals_and_their_ratios_are_not():
    totals = ["count(*)", "sum(a)::double / 60", "ln(1 + count(distinct a))", "avg(a) * count(*)"]
    others = ["avg(a)", "sum(a) / nullif(count(*), 0)", "100 * count_if(a) / count(*)", "(count(*) > 3)::int"]
    assert [sql for sql in totals + others if parse("v", sql).aggregate.is_total] == totals


def test_a_source_of_intervals_has_no_aggregates(empty):
    empty.write("site,x_min,x_max\na,1,2\nb,2,4\n").configure(config(n="count(*)"))
    with pytest.raises(InputError, match=r"variables\.n: an aggregate needs records"):
        empty.run()

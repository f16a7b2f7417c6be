import numpy as np
import polars as pl
import pytest
from scipy.spatial.distance import mahalanobis

from _ivflow.tasks.stages import assign
from ivcore import IMCD, IntervalData
from ivcore import _assignment as assignment
from tests.support import BASIC, readings

CONFIG = f"""{BASIC}
    [variables]
    x = 'x'
    y = 'y'
    [dedupe]
    key = 'item'
    [assign]
    columns = ['x', 'y']
    model = 'mcd'
    [stability]
    refits = 0
"""
ASSIGNMENTS = "SELECT unit, distance2 FROM assignments ORDER BY unit"


def catalogue(sites, x=0.0, y=0.0):
    """Sixty own items for each site, shuffled, and one at (x, y) that `sites` share."""
    own = (
        readings(units=20, each=60, odd=()).select("site", "x", "y").sample(fraction=1, shuffle=True, seed=0)
    )
    own = own.with_columns(item=pl.format("own{}", pl.int_range(pl.len())))
    return own.vstack(pl.DataFrame([(site, x, y, "shared") for site in sites], own.schema, orient="row"))


def test_distances_are_those_of_the_reweighted_mcd(empty):
    records = catalogue(["s03", "s11"])
    empty.configure(CONFIG).write(records).run()
    rows = empty.rows(ASSIGNMENTS)
    assert len(rows) == 2
    for unit, distance2 in rows:
        own = records.filter(pl.col("item") != "shared", site=unit).select("x", "y").to_numpy()
        model = IMCD(random_state=assignment.generator(0, unit)).fit(IntervalData.from_bounds(own, own))
        kept = own[model.support_]
        precision = np.linalg.inv(np.cov(kept.T, bias=True))
        assert distance2 == pytest.approx(mahalanobis([0, 0], kept.mean(axis=0), precision) ** 2)


@pytest.mark.parametrize(("model", "winner"), [("median", "s01"), ("mcd", "s02")])
def test_stray_items_do_not_widen_a_unit(empty, model, winner):
    records = catalogue(["s01", "s02"], x=20.0)
    own = pl.col("item") != "shared"
    stray = own & (pl.col("site") == "s01") & (pl.int_range(pl.len()).over("site") < 6)
    near = own & (pl.col("site") == "s02")
    empty.configure(CONFIG).write(records.with_columns(pl.col("x") + 100 * stray + 15 * near))
    empty.run(f"assign.model={model}")
    assert empty.column("SELECT unit FROM assignments WHERE chosen") == [winner]


@pytest.mark.slow
def test_units_without_an_mcd_get_the_median_model_and_one_warning(empty):
    records = catalogue(["s01", "s02", "s03"]).filter(
        (pl.col("site") != "s03") | (pl.int_range(pl.len()).over("site") > 56)
    )
    y = pl.when(site="s01").then(0.0).when(site="s02").then(2 * pl.col("x")).otherwise("y")
    empty.configure(CONFIG).write(records.with_columns(y=y)).run()
    (warning,) = empty.column("SELECT message FROM warnings WHERE stage = 'assign'")
    assert "in 3 units" in warning
    assert warning.endswith("s01, s02, s03")
    fallen_back = empty.rows(ASSIGNMENTS)
    empty.run("assign.model=median")
    assert empty.rows(ASSIGNMENTS) == fallen_back


@pytest.mark.slow
def test_samples_of_large_units_follow_the_seed_and_not_the_partitions(empty, monkeypatch):
    monkeypatch.setattr(assignment, "MOST_ITEMS", 30)
    empty.configure(CONFIG).write(catalogue([f"s{number:02}" for number in range(8)])).run()
    whole = empty.rows(ASSIGNMENTS)
    partitions, describe = [], assign.describe
    monkeypatch.setattr(assign, "describe", lambda *given: partitions.append(given[-1]) or describe(*given))
    empty.run("execution.memory_limit=100kB", force=True)
    assert len(partitions) > 1
    assert empty.rows(ASSIGNMENTS) == whole
    empty.run("seed=1", force=True)
    assert empty.rows(ASSIGNMENTS) != whole

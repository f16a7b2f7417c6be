import re

import numpy as np
import polars as pl
import pytest

from _ivflow.tasks.report import write_report
from _ivflow.tasks.stages.stability import default_refits
from ivflow import InputError
from tests.fleet import MONITORED, day, during, machines, scaled
from tests.support import BASIC, CASES, Project, readings

FAULT = "web-0 / 2025-04-02"


def faulty(days=40):
    return scaled(machines(days), during("web-0", 30), 3)


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("fleet")).configure(MONITORED).write(faulty())
    project.run("stability.refits=5")
    return project


def test_a_level_that_is_usual_for_another_host_is_flagged_in_the_sources_terms(fleet):
    assert fleet.rows("SELECT unit, top_variable, stability FROM outliers") == [(FAULT, "cpu", 1)]
    own = f"WHERE unit = '{FAULT}' AND variable = 'cpu'"
    assert fleet.rows(f"SELECT usual_lower, usual_upper FROM baseline {own}")[0] == pytest.approx(
        (18.4, 21.6), abs=0.4
    )
    assert fleet.rows(f"SELECT expected_lower, expected_upper FROM cells {own}")[0] == pytest.approx(
        (18.4, 21.6), abs=0.6
    )
    words = r"spans 5\d\.\d+ to 6\d\.\d+; usual for web-0 then is 18\.\d+ to 21\.\d+"
    assert re.search(
        rf"cpu is higher.* than usual\. cpu {words}\. From 24 records\.$",
        fleet.value("SELECT text FROM explanations"),
    )
    told = fleet.cli("explain", FAULT).out
    assert re.search(words, told)
    assert "It has 24 records." in told


def test_interactions_in_sql_add_up_to_the_shapley_values(fleet):
    sums = "SELECT unit, variable_a AS variable, sum(value) AS total FROM interactions GROUP BY ALL"
    totals, values = fleet.sql(f"SELECT total, value FROM ({sums}) JOIN shapley USING (unit, variable)")
    assert len(totals) == 320
    np.testing.assert_allclose(totals, values, atol=1e-9)


@pytest.mark.parametrize("name", ["WEB-0", "web-0 / 2025-04-02 13:37", "web-0 / 2025-04-02T00:00"])
def test_explain_takes_an_entity_or_any_time(fleet, name):
    assert f"{FAULT} is an extreme outlier" in fleet.cli("explain", name).out


def test_the_report_shows_residuals(fleet, tmp_path):
    write_report(fleet.settings, tmp_path / "report.html")
    assert "what is usual for its host at that time" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_a_baseline_setting_reruns_neither_aggregate_nor_latent(empty):
    empty.configure(MONITORED).write(faulty()).run()
    assert empty.ran("baseline.trend=14d") == ["baseline", "fit", "detect", "explain"]
    assert empty.ran("latent.family=uniform") == ["latent", "fit", "detect", "explain"]


def test_a_baseline_works_with_the_papers_fit_too(empty):
    result = empty.configure(MONITORED).write(faulty()).run("fit.shrinkage=0")
    assert result.outliers["unit"].to_list() == [FAULT]
    assert (
        empty.value(
            "SELECT max(abs(sum)) FROM (SELECT sum(value) - any_value(distance2) AS sum"
            " FROM interactions JOIN scores USING (unit) GROUP BY unit)"
        )
        < 1e-6
    )


def test_a_pinned_run_keeps_old_scores_and_does_not_get_used_to_a_change(empty):
    weekend = pl.col("time").dt.weekday() > 5
    records = scaled(machines(110), weekend, 2, "temp")
    empty.configure(MONITORED).write(records.filter(pl.col("time") < day(50))).run()
    new = records.filter(during("web-1", 108, 2)).with_columns(host=pl.lit("web-9"))
    empty.write(scaled(records, during("web-2", 60, 50), 1.5).vstack(new))
    empty.run("fit.from_run=1", "baseline.season=none")
    both = "FROM history.scores a JOIN scores b USING (unit) WHERE run_id = 1"
    assert empty.rows(f"SELECT count(*), max(abs(a.distance2 - b.distance2)) < 1e-9 {both}") == [(200, True)]
    assert empty.rows(
        "SELECT entity, min(bucket), count(*) FROM outliers WHERE verdict = 'extreme' GROUP BY 1"
    ) == [("web-2", day(60), 50)]
    assert empty.value("SELECT count(*) FROM outliers") <= 52
    assert "web-9" in empty.warnings()
    assert "too new" in empty.cli("explain", "web-9 / 2025-06-20").err
    with pytest.raises(InputError, match="the buckets are 1w now, and were 1d"):
        empty.run("fit.from_run=1", "source.every=1w")


def test_a_run_pinned_to_one_without_a_baseline_skips_it(done):
    assert done.run("fit.from_run=1", "baseline={}").stages["baseline"] == "skipped"


def test_an_excluded_period_is_scored_but_never_becomes_usual(empty):
    empty.configure(MONITORED).write(scaled(machines(), during("web-0", 15, 25), 2))
    result = empty.run('baseline.exclude=[{from = 2025-03-18, to = "2025-04-11", entity = "web-0"}]')
    assert sorted(result.outliers["bucket"]) == [day(number) for number in range(15, 40)]


def test_by_names_whose_past_is_usual(empty):
    records = readings(units=60).with_columns(kind=pl.col("site") < "s30")
    records = records.with_columns(pl.col("y") + 50 * (pl.col("kind") | (pl.col("site") == "s59")))
    config = BASIC.replace('["site"]', '["kind", "site"]') + MONITORED[MONITORED.index("[baseline]") :]
    result = empty.configure(config).write(records).run("baseline.by=kind")
    assert set(result.outliers["unit"]) == {"true / s00", "false / s59"}
    with pytest.raises(InputError, match=r'baseline\.by: "x" is not in source\.unit'):
        empty.run("baseline.by=x")


def test_hosts_that_are_all_too_new_share_a_baseline(empty):
    empty.configure(MONITORED).write(machines(days=3, hosts=10)).run()
    assert "all units share one" in empty.warnings()
    assert empty.value("SELECT count(*) FROM scores") == 30


@pytest.mark.slow
def test_a_little_rain_is_no_outlier(empty):
    assert empty.cli("init", CASES / "mostly_zero.csv").status == 0
    empty.run()
    rain = "FROM scores JOIN intervals USING (unit) WHERE variable = 'rain' AND upper = 0.2"
    assert empty.column(f"SELECT verdict {rain}") == ["regular"] * 3
    assert empty.value("SELECT rank FROM scores WHERE unit = '2024-03-20'") < empty.value(
        f"SELECT min(rank) {rain}"
    )


@pytest.mark.parametrize(
    ("n_units", "has_near", "refits"),
    [(600, False, 100), (10_000, False, 100), (20_000, True, 50), (20_000, False, 3), (10**6, True, 3)],
)
def test_few_refits_do_where_units_are_many_and_none_is_near_the_cutoff(n_units, has_near, refits):
    assert default_refits(n_units, has_near=has_near) == refits

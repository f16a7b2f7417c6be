import json

import numpy as np
import polars as pl
import pytest

from ivflow import InputError
from tests.support import client, readings, results


def test_changes_name_each_kind_and_diff_shows_them(project):
    project.write(readings(odd=[])).run()
    center = dict(project.rows("SELECT variable, center FROM barycenter"))
    typical = readings(odd=[]).filter(site="s01")
    typical = typical.with_columns(pl.col(name) - pl.col(name).mean() + center[name] for name in "xyz")

    def run(**moves):
        sites = [
            typical.with_columns(pl.col(name) + by, site=pl.lit(site)) for site, (name, by) in moves.items()
        ]
        project.write(pl.concat(sites)).run("fit.from_run=1")

    cutoffs = dict(project.rows("SELECT verdict, distance2 FROM cutoffs"))
    run(**{f"at{step}": ("x", step / 50) for step in range(400)})
    mild = project.value("SELECT min(unit[3:]::INT) / 50 FROM scores WHERE verdict = 'mild'")
    run(a=("x", 0), b=("x", 20), c=("x", mild), d=("x", 20), e=("x", 20), f=("x", 20), same=("x", 20))
    run(a=("x", 20), b=("x", 0), c=("x", 20), d=("x", mild), e=("y", 20), g=("x", 0), same=("x", 21))
    assert dict(project.rows("SELECT verdict, distance2 FROM cutoffs")) == cutoffs
    assert project.rows("SELECT unit, change, previous_verdict, verdict FROM changes ORDER BY unit") == [
        ("a", "new", "regular", "extreme"),
        ("b", "resolved", "extreme", "regular"),
        ("c", "escalated", "mild", "extreme"),
        ("d", "eased", "extreme", "mild"),
        ("e", "new_driver", "extreme", "extreme"),
        ("f", "gone", "extreme", None),
    ]
    assert project.cli("diff").out.splitlines()[1:] == project.cli("diff", 3, 4).out.splitlines()[1:]
    assert "x → y" in project.cli("diff").out
    assert project.cli("diff", 3, 99).status == 2


def test_outliers_are_new_once_and_fail_on_follows_that(project):
    def status(condition):
        return project.cli("run", "--direct", "--fail-on", condition).status

    assert status("new-outliers") == 3
    assert project.column("SELECT unit FROM changes") == project.column(
        "SELECT unit FROM outliers ORDER BY 1"
    )
    assert (status("new-outliers"), status("outliers")) == (0, 3)
    assert project.rows("FROM changes") == []


def test_a_run_records_its_config_sources_and_version(done):
    done.run("detect.mild=0.8")
    config, version = done.rows("SELECT config, version FROM runs WHERE run_id = 2")[0]
    assert (json.loads(config)["detect"]["mild"], json.loads(config)["fit"]["subset"]) == (0.8, 0.75)
    assert done.cli("--version").out == f"ivflow {version}\n"
    assert done.rows("SELECT run_id, path, len(sha256) FROM history.sources ORDER BY 1") == [
        (1, "data.csv", 64),
        (2, "data.csv", 64),
    ]
    assert [line.split()[3] for line in done.cli("runs").out.splitlines()[1:]] == ["succeeded"] * 2


def test_a_pinned_model_sees_a_drift_in_all_units_that_a_refit_hides(done):
    before = done.value("SELECT count(*) FROM outliers")
    done.write(readings().with_columns(pl.col("y") + 20))
    assert done.run().outliers.height == before
    assert done.run("fit.from_run=1").outliers["top_variable"].to_list() == ["y"] * 40


def test_one_unit_is_scored_as_it_was_in_the_pinned_run_whatever_the_column_order(done):
    expected = done.rows("SELECT distance2, farness FROM scores WHERE unit = 's00'")[0]
    done.write(readings().filter(site="s00").select("z", "x", "site", "y")).run("fit.from_run=1")
    assert done.rows("SELECT distance2, farness FROM scores") == [pytest.approx(expected)]


def test_a_pin_needs_its_run_and_the_same_variables(done):
    with pytest.raises(InputError, match="run 9 has no stored model"):
        done.run("fit.from_run=9")
    with pytest.raises(InputError, match=r'the variable "x" is .* now, and was x in run 1'):
        done.run("fit.from_run=1", "variables.x=2*x", "variables.y=y", "variables.z=z")


@pytest.mark.slow
def test_retention_spares_the_pinned_run_and_the_last_good_one(done):
    keep = "store.keep_runs=1"
    for seed in (1, 2):
        done.write(readings(seed=seed)).run(keep, "fit.from_run=1")
    shown = results(done)
    with pytest.raises(InputError, match="no file matches"):
        done.run(keep, "source.paths=gone.csv")
    assert done.column("SELECT run_id FROM runs") == [1, 3, 4]
    assert results(done) == shown
    done.run(keep)
    assert done.column("SELECT run_id FROM runs") == [5]
    assert done.value("SELECT count(*) FROM _store.intervals") == 120


def test_records_are_kept_for_fewer_runs_and_read_again_when_needed(done, finished):
    done.write(readings(seed=1)).run("store.keep_records=1")
    assert done.column("SELECT DISTINCT run_id FROM history.records") == [2]
    assert done.write(readings()).ran() == ["ingest"]
    assert results(done) == results(finished)


OWN = """
    CREATE SCHEMA mine; CREATE SEQUENCE mine.ids; CREATE TYPE mood AS ENUM ('fine');
    CREATE TABLE notes (id INT PRIMARY KEY DEFAULT nextval('mine.ids'), run_id INT, feeling mood);
    CREATE TABLE mine.child (id INT); CREATE INDEX by_id ON mine.child (id);
    INSERT INTO notes (run_id, feeling) VALUES (1, 'fine'); COMMENT ON TABLE notes IS 'ours';
    CREATE MACRO twice(x) AS 2 * x;
    CREATE VIEW worst AS SELECT unit, twice(rank) FROM outliers WHERE rank = 1;
"""


@pytest.mark.parametrize("how", ["prune", "run"])
@pytest.mark.parametrize(
    ("each", "where"), [(1_200, "ivflow.duckdb"), (1_300, "ivflow.duckdb.d/**/*.parquet")]
)
@pytest.mark.slow
def test_pruning_gives_space_back_and_keeps_what_users_made(done, how, each, where):
    def size():
        return sum(path.stat().st_size for path in done.folder.glob(where))

    with client(done.database, OWN, read_only=False):
        pass
    random = np.random.default_rng(0)
    done.write(
        readings(each=each).with_columns(note=pl.Series([random.bytes(200).hex() for _ in range(40 * each)]))
    )
    done.run()
    done.write(readings()).run()
    before = size()
    assert done.cli(how, "--set", "store.keep_runs=1").status == 0
    assert size() < 0.7 * before
    assert done.rows("FROM notes, worst") == [(1, 1, "fine", "s00", 2)]
    with client(done.database, "INSERT INTO notes (run_id) VALUES (2)", read_only=False):
        pass
    assert done.column("SELECT id FROM notes") == [1, 2]


def test_pruning_keeps_a_users_view_that_no_longer_binds(done):
    with client(
        done.database, "CREATE TABLE t (a INT); CREATE VIEW v AS FROM t; DROP TABLE t", read_only=False
    ):
        pass
    assert done.cli("prune").status == 0
    assert done.value("SELECT count(*) FROM duckdb_views() WHERE view_name = 'v'") == 1


@pytest.mark.parametrize("rule", ["farness", "adjbox", "chi2", "f", "fdr"])
@pytest.mark.sampled(1)
def test_each_rule_finds_the_outlier_and_keeps_its_cutoffs_when_pinned(done, rule):
    done.run(f"detect.rule={rule}", "stability.refits=5")
    assert done.rows("SELECT unit, verdict, stability FROM outliers LIMIT 1") == [("s00", "extreme", 1)]
    cutoffs = done.sql("FROM cutoffs")
    assert set(cutoffs["applies_to"]) == ({"kept", "other"} if rule == "f" else {"all"})
    assert set(cutoffs["rule"]) == {rule}
    done.run("fit.from_run=2")
    assert done.sql("FROM cutoffs").equals(cutoffs)


def test_runs_with_nothing_to_do_push_out_no_other_and_leave_the_diff(done):
    done.run("detect.mild=0.6", "store.keep_runs=2")
    before = done.cli("diff").out
    for _ in range(3):
        done.run("detect.mild=0.6", "store.keep_runs=2")
    assert done.column("SELECT run_id FROM runs") == [1, 2, 4, 5]
    assert "Changes in run 2" in before
    assert done.cli("diff").out == before
    assert done.rows("FROM changes") == []

import shutil
from dataclasses import replace

import duckdb
import numpy as np

from _ivflow.schemas.tables import TABLES, UNIT_TABLES
from _ivflow.schemas.tables.declaration import Column
from _ivflow.tasks.store import views
from ivcore import IMCD, IntervalData
from tests.support import BASIC, readings


def test_every_view_and_column_has_a_comment(finished):
    public = "NOT internal AND schema_name IN ('main', 'history')"
    assert finished.value(f"SELECT count(*) FROM duckdb_views() WHERE {public}") > 30
    assert finished.rows(f"SELECT view_name FROM duckdb_views() WHERE {public} AND comment IS NULL") == []
    assert finished.rows(f"SELECT column_name FROM duckdb_columns() WHERE {public} AND comment IS NULL") == []


def test_each_view_is_the_latest_run_of_its_twin_for_a_plain_client(project, tmp_path):
    project.run()
    project.write(readings(seed=1)).run()
    with duckdb.connect(shutil.copy(project.database, tmp_path / "store.duckdb"), read_only=True) as client:
        views = client.sql("SELECT view_name FROM duckdb_views() WHERE schema_name = 'history'").fetchall()
        for (view,) in views:
            twin = client.sql(f"SELECT * EXCLUDE (run_id) FROM history.{view} WHERE run_id = 2 ORDER BY ALL")
            assert client.sql(f"FROM main.{view} ORDER BY ALL").fetchall() == twin.fetchall()
        assert client.sql("SELECT count(*) FROM history.records").fetchall() == [(960,)]


def test_the_views_work_when_the_file_is_attached_under_another_name(finished):
    with duckdb.connect() as client:
        client.execute(f"ATTACH '{finished.database}' AS other (READ_ONLY)")
        assert client.sql("SELECT unit FROM other.outliers LIMIT 1").fetchall() == [("s00",)]


def test_a_view_that_a_user_dropped_comes_back(done):
    with duckdb.connect(done.database) as client:
        client.execute("DROP VIEW outliers; DROP VIEW history.records")
    done.run()
    assert (
        done.value("SELECT count(*) FROM history.records WHERE _unit = (SELECT min(unit) FROM outliers)")
        == 24
    )


def test_the_views_agree_with_the_library(finished):
    records = readings()
    data = IntervalData.from_records(records.drop("site").to_numpy(), units=records["site"].to_list())
    explanation = IMCD(random_state=0).fit(data).explain(data)
    stored = finished.column("SELECT value FROM shapley ORDER BY unit, variable")
    np.testing.assert_allclose(stored, explanation.values.ravel(), rtol=1e-9)
    stored = finished.column("SELECT value FROM interactions ORDER BY unit, variable_a, variable_b")
    expected = [explanation.interactions(unit) for unit in data.units]
    np.testing.assert_allclose(stored, np.ravel(expected), rtol=1e-9, atol=1e-12)


def test_a_bound_leads_to_its_record(finished):
    matches = "FROM intervals i JOIN assigned r ON r._record = i.upper_record AND r._unit = i.unit"
    assert finished.value(f"SELECT count(*) {matches} WHERE variable = 'x' AND r.x = i.upper") == 40


def test_source_columns_named_like_ours_are_kept_under_another_name(empty):
    records = readings().with_columns(run_id=7, stage=8, source_stage=9)
    empty.configure(BASIC + "[variables]\nx = 'x'\n[dedupe]\nexact = true").write(
        records.vstack(records[:1])
    ).run()
    assert empty.rows("SELECT DISTINCT run_id, source_run_id, stage FROM history.records") == [(1, 7, 8)]
    assert empty.rows("SELECT stage, source_source_stage, source_stage FROM dropped") == [("dedupe", 8, 9)]


def test_latent_shows_the_parameters_also_of_a_pinned_model(done):
    done.run("latent.family=triangular", "latent.mode=0.25")
    done.run("fit.from_run=2")
    assert done.rows("SELECT DISTINCT family, parameters.mode::DOUBLE FROM latent") == [("triangular", 0.25)]


def test_a_declared_column_reaches_an_existing_store_and_scores(done, monkeypatch):
    verdicts = TABLES["verdicts"]
    extra = Column("DOUBLE", "extra", "Something new.")
    wider = replace(verdicts, columns={**verdicts.columns, "extra": extra})
    monkeypatch.setitem(UNIT_TABLES, "verdicts", wider)
    monkeypatch.setattr(views, "_comments", views._comments.__wrapped__)
    done.run()
    assert done.rows("SELECT count(*), count(extra) FROM scores") == [(40, 0)]
    comment = "SELECT DISTINCT comment FROM duckdb_columns() WHERE column_name = 'extra' AND comment NOT NULL"
    assert done.value(comment) == "Something new."

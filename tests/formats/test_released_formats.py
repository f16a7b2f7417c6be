"""A database from any release opens whole, and runs on."""

import json
import tarfile
from datetime import datetime, timedelta
from pathlib import Path

import duckdb
import polars as pl
import pytest

from _ivflow.schemas import migrations
from _ivflow.tasks.store.reader import open_reader
from tests.fleet import day, during, machines, scaled
from tests.formats.make import days_of_history, rows_of
from tests.support import Project


def unpack(name, folder):
    with tarfile.open(Path(__file__).with_name(f"{name}.tar.xz")) as archive:
        # Debian 12's Python 3.11.2 has no filters, and later ones warn without.
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(folder)
    return Project(folder / "project")


def assert_shows(project, shown, runs=""):
    with open_reader(project.database) as connection:
        for name, then in shown.items():
            now = rows_of(connection, name + runs, then["columns"])
            assert len(now) == len(then["rows"]) > 0, name
            for ours, theirs in zip(now, then["rows"], strict=True):
                # Some numbers are worked out on demand, and may round otherwise in another DuckDB.
                assert ours == [pytest.approx(x, rel=1e-12) if type(x) is float else x for x in theirs], name


@pytest.mark.parametrize("version", range(1, len(migrations()) + 1))
def test_it_shows_what_it_showed_before_and_after_a_new_run(tmp_path, version):
    project = unpack(version, tmp_path)
    shown = json.loads((project.folder / "shown.json").read_text())
    assert_shows(project, shown)
    for command in (["runs"], ["diff", 1, 5], ["plan"], ["check"]):
        assert project.cli(*command).status == 0

    assert project.run("fit.from_run=1").run_id == 6
    history = {name: each for name, each in shown.items() if "run_id" in each["columns"]}
    assert_shows(project, history, " WHERE run_id <= 5")
    assert_shows(project, {"main.notes": shown["main.notes"]})
    assert project.rows("FROM noted") == [("s00", "extreme", "known")]
    then, now = (
        project.column(f"SELECT distance2 FROM history.scores WHERE run_id = {run} ORDER BY unit")
        for run in (4, 6)
    )
    assert now == pytest.approx(then, rel=1e-9)
    labels = "SELECT DISTINCT entity = unit, bucket FROM history.scores WHERE run_id IN (1, 4, 5, 6)"
    assert project.rows(labels) == [(True, None)]


@pytest.mark.slow
@pytest.mark.parametrize("version", range(1, len(migrations()) + 1))
def test_its_runs_can_be_explained_and_reported(tmp_path, version):
    project = unpack(version, tmp_path)
    assert "s11 is an extreme outlier" in project.cli("explain", "s11").out
    assert project.cli("report", "--run", 4).status == 0


@pytest.mark.parametrize("version", range(2, len(migrations()) + 1))
@pytest.mark.sampled(1)
def test_baselines_alerts_and_mutes_last(tmp_path, version):
    project = Project(unpack(version, tmp_path).folder / "monitored")
    shown = json.loads((project.folder / "shown.json").read_text())
    assert_shows(project, shown)
    project.run()
    for row in (row for row in shown["main.incidents"]["rows"] if "muted" in row):  # untold, so reworded
        row[:] = [each.partition(" No segment")[0] if isinstance(each, str) else each for each in row]
    assert_shows(project, {name: shown[name] for name in ("main.incidents", "main.scores")})
    assert_shows(project, {"main.alerts": shown["main.alerts"]})
    assert_shows(project, {"history.baseline": shown["history.baseline"]}, " WHERE run_id = 1")
    assert project.value(
        "SELECT bool_and(average BETWEEN lower AND upper) AND count(average) = count(*) FROM intervals"
    )
    assert project.rows("SELECT entity, status FROM incidents") == [("web-0", "open"), ("web-1", "muted")]
    assert project.rows("SELECT severity FROM alerts") == [("critical",)]
    if version > 2:
        project.run("fit.from_run=1")
        assert project.value("SELECT count(*) FROM history.outliers WHERE run_id = 3") == 2


@pytest.mark.parametrize("version", range(2, len(migrations()) + 1))
@pytest.mark.sampled(1)
def test_the_next_night_scores_only_its_buckets_and_sends_no_alert(tmp_path, version):
    project = Project(unpack(version, tmp_path).folder / "monitored")
    kept = ("FROM alerts", "SELECT incident_id, peak_unit, distance2 FROM incidents ORDER BY ALL")
    before = list(map(project.rows, kept))
    peaks = """
        SELECT incident_id, unit, s.distance2 FROM incident_units JOIN history.scores s USING (run_id, unit)
        JOIN incidents USING (incident_id) WHERE unit = peak_unit ORDER BY ALL
    """
    assert project.rows(peaks) == before[1]
    later = machines(days=1, hosts=3, hours=4, seed=1).with_columns(pl.col("time") + timedelta(days=10))
    later = later.with_columns(zone=pl.Series(["z0", "z1"] * 9)) if version > 2 else later
    project.write(scaled(later, during("web-0", 10), 3), "later.csv").run()
    assert list(map(project.rows, kept)) == before
    assert project.rows(peaks) == before[1]
    assert project.column("SELECT bucket FROM scores WHERE scored_in > 1") == [day(10)] * 3


@pytest.mark.parametrize("version", range(3, len(migrations()) + 1))
@pytest.mark.sampled(1)
def test_settled_buckets_and_marks_last(tmp_path, version):
    project = Project(unpack(version, tmp_path).folder / "settled")
    shown = json.loads((project.folder / "shown.json").read_text())
    assert_shows(project, shown)
    old = "FROM scores WHERE bucket < '2025-03-16' ORDER BY ALL"
    kept = (old, "FROM alerts", "SELECT incident_id FROM incidents", "FROM incident_units")
    before, *_ = then = list(map(project.rows, kept))
    project.write(days_of_history(17, 24)).run()
    assert list(map(project.rows, kept)) == then
    # The mark on web-0 is newer than its scores, and so has them worked out again.
    assert (
        project.column("SELECT bucket FROM scores WHERE scored_in > 2 AND entity <> 'web-0'") == [day(23)] * 2
    )
    assert "another meaning" not in project.warnings()
    behind = "SELECT variable FROM incident_units JOIN history.shapley USING (run_id, unit) WHERE rank = 1"
    assert project.column(behind) == ["cpu"]
    assert (len(before), project.value("SELECT count(*) FROM scores")) == (39, 72)
    assert project.rows("SELECT entity, mark FROM incidents") == [("web-0", "real")]


@pytest.mark.slow
def test_archived_buckets_of_another_source_stay_under_a_run_of_their_own(tmp_path):
    project = Project(unpack(3, tmp_path).folder / "settled")
    with duckdb.connect(project.database) as client:
        client.execute("UPDATE _archive.runs SET dataset = 'other' WHERE output_id = 1")
        cells = client.sql("SELECT unit, variable, lower FROM _archive.intervals WHERE output_id = 1")
        cells = sorted(cells.fetchall())
    project.configure(project.config.read_text() + "[store]\nkeep_runs = 1")
    project.write(days_of_history(17, 24)).run()
    assert project.column("SELECT run_id FROM runs") == [-1, 3]
    kept = "SELECT unit, variable, lower FROM history.intervals WHERE run_id = -1 ORDER BY ALL"
    assert project.rows(kept) == cells != []
    assert project.value("SELECT count(*) FROM scores") == 72 - len(cells) / 2


@pytest.mark.slow
def test_archived_cells_of_other_settings_are_not_learnt_from(tmp_path):
    project = Project(unpack(3, tmp_path).folder / "settled")
    with duckdb.connect(project.database) as client:
        trimmed = '{"aggregate": {"trim": [0.1, 0.9]}}'
        client.execute("UPDATE _archive.runs SET config = json_merge_patch(config, ?)", [trimmed])
    project.configure(project.config.read_text().replace('"10d"', '"30d"')).run()
    assert 'the variable "cpu" had another meaning in 39 units' in project.warnings()


# 1-timed.tar.xz was made by the release of format 1. Its units are a site and a rack in a bucket, and each
# hour of 4 March 2024 has a record. Run 1 is by 6 hours, 2 by the hour without unit columns, and 3 by month.
# Run 4, by 12 hours, was killed before it published. The first record of the site "a / b" is blank.
SITES = ["a / b", "s01", "s02", "s03", "s04", "s05"]


def expected_units(hours):
    starts = [datetime(2024, 3, 4, hour) for hour in range(0, 24, hours)]
    return [
        (f"{site} / r / {start:%Y-%m-%d %H:%M}", f"{site} / r", start, hours, True, [site, "r"])
        for site in SITES
        for start in starts
    ]


@pytest.mark.slow
def test_format_1s_runs_get_entities_and_buckets(tmp_path):
    project = unpack("1-timed", tmp_path)
    project.run()
    statuses = ["succeeded", "succeeded", "partial", "failed", "succeeded"]
    assert project.column("SELECT status FROM runs") == statuses
    units = "SELECT unit, entity, bucket, n_records, complete, [site, rack] FROM units ORDER BY unit"
    assert project.rows(units) == expected_units(6)

    scores = "SELECT unit, entity, bucket FROM history.scores WHERE run_id = {} ORDER BY unit"
    assert project.rows(scores.format(1)) == [row[:3] for row in expected_units(6)]
    assert project.rows(scores.format(2))[1] == ("2024-03-04 01:00", "all", datetime(2024, 3, 4, 1))
    months = "SELECT entity, bucket, n_records, site FROM history.units WHERE run_id = 3 ORDER BY 1 LIMIT 2"
    march = datetime(2024, 3, 1)
    assert project.rows(months) == [("a / b / r", march, 23, None), ("s01 / r", march, 24, "s01")]


def test_format_1s_buckets_stay_when_their_records_go(tmp_path):
    project = unpack("1-timed", tmp_path)
    (source,) = project.folder.glob("*.csv")
    project.write(pl.read_csv(source).filter(pl.col("at") >= "2024-03-04T12"), source.name).run()
    assert project.column("SELECT unit FROM scores ORDER BY unit") == [row[0] for row in expected_units(6)]


@pytest.mark.slow
def test_an_upgrade_leaves_a_users_own_tables_and_views_their_names(tmp_path):
    project = unpack("1-timed", tmp_path)
    with duckdb.connect(project.database) as client:
        client.execute(
            "CREATE VIEW Units AS SELECT 7; CREATE VIEW alerts AS SELECT 8;"
            " CREATE TABLE baseline AS SELECT 9; CREATE TABLE neighbours AS SELECT 10;"
            " CREATE VIEW incident_units AS SELECT 11"
        )
    project.run()
    assert project.rows("FROM units, alerts, baseline, neighbours, incident_units") == [(7, 8, 9, 10, 11)]
    with duckdb.connect(project.database) as client:
        client.execute("DROP VIEW units")
    project.run()
    assert project.sql("FROM units").equals(project.sql("FROM history.latest_units"))

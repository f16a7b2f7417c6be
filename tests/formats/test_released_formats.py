"""A database from any release opens whole, and runs on."""

import json
import tarfile
from datetime import datetime
from pathlib import Path

import duckdb
import pytest

from _ivflow.schemas import migrations
from _ivflow.tasks.stages import latent
from _ivflow.tasks.store.reader import open_reader
from _ivflow.tasks.store.results import Results
from _ivflow.tasks.store.session import open_catalog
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
    assert "s11 is an extreme outlier" in project.cli("explain", "s11").out
    for command in (["runs"], ["diff", 1, 5], ["plan"], ["report", "--run", 4]):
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


@pytest.mark.parametrize("version", range(2, len(migrations()) + 1))
def test_baselines_alerts_and_mutes_last(tmp_path, version):
    project = Project(unpack(version, tmp_path).folder / "monitored")
    shown = json.loads((project.folder / "shown.json").read_text())
    assert_shows(project, shown)
    # The muted incident was never told, so a new method describes it anew.
    columns = ", ".join(shown["main.incidents"]["columns"])
    kept = (
        f"SELECT {columns} FROM incidents WHERE status <> 'muted'",
        f"SELECT * EXCLUDE (distance2, text) FROM (SELECT {columns} FROM incidents) ORDER BY ALL",
    )
    before = list(map(project.rows, kept))
    project.run()
    assert list(map(project.rows, kept)) == before
    assert_shows(project, {"main.alerts": shown["main.alerts"]})
    assert_shows(project, {"history.baseline": shown["history.baseline"]}, " WHERE run_id = 1")
    assert project.value(
        "SELECT bool_and(average BETWEEN lower AND upper) AND count(average) = count(*) FROM intervals"
    )
    assert project.rows("SELECT entity, status FROM incidents") == [("web-0", "open"), ("web-1", "muted")]
    project.run("fit.from_run=1")
    assert project.value("SELECT count(*) FROM outliers") == 2


@pytest.mark.parametrize("version", range(3, len(migrations()) + 1))
def test_settled_buckets_and_marks_last(tmp_path, version):
    project = Project(unpack(version, tmp_path).folder / "settled")
    shown = json.loads((project.folder / "shown.json").read_text())
    assert_shows(project, shown)
    old = "FROM scores WHERE bucket < '2025-03-16' ORDER BY ALL"
    before = project.rows(old)
    project.write(days_of_history(17, 24)).run()
    assert project.rows(old) == before
    assert (len(before), project.value("SELECT count(*) FROM scores")) == (39, 72)
    assert project.rows("SELECT entity, mark FROM incidents") == [("web-0", "real")]


def test_format_2_is_reused_whole_by_the_papers_method(tmp_path):
    project = unpack(2, tmp_path)
    with duckdb.connect(project.database) as client:
        client.execute("CREATE TABLE neighbours AS SELECT 7")
    assert project.ran("detect.rule=f") == []
    assert project.rows("SELECT count(average), (FROM neighbours) FROM intervals") == [(0, 7)]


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


def test_format_1_gives_its_units_before_it_is_upgraded(tmp_path):
    project = unpack("1-timed", tmp_path)
    for query in ("from units", "select entity from scores"):
        assert "`ivflow run` upgrades it" in project.cli("sql", query).err
    with open_catalog(project.database, 0) as catalog:
        assert Results(catalog, catalog.outputs_of(1)).units().rows() == expected_units(6)
        (killed,) = catalog.folder.noted_runs()
        waiting = {each.stage: catalog.output(each.fingerprint) for each in killed.stages if each.rows_out}
        assert Results(catalog, waiting).units().rows() == expected_units(12)


def test_format_1_is_reused_whole_and_its_runs_get_entities_and_buckets(tmp_path):
    project = unpack("1-timed", tmp_path)
    assert project.ran("source.every=12h") == []
    units = "SELECT unit, entity, bucket, n_records, complete, [site, rack] FROM units ORDER BY unit"
    assert project.rows(units) == expected_units(12)

    scores = "SELECT unit, entity, bucket FROM history.scores WHERE run_id = {} ORDER BY unit"
    assert project.rows(scores.format(1)) == [row[:3] for row in expected_units(6)]
    assert project.rows(scores.format(2))[1] == ("2024-03-04 01:00", "all", datetime(2024, 3, 4, 1))
    months = "SELECT entity, bucket, n_records, site FROM history.units WHERE run_id = 3 ORDER BY 1 LIMIT 2"
    march = datetime(2024, 3, 1)
    assert project.rows(months) == [("a / b / r", march, 23, None), ("s01 / r", march, 24, "s01")]

    assert project.ran() == []
    assert project.rows(units) == expected_units(6)


def test_an_upgrade_leaves_a_users_own_tables_and_views_their_names(tmp_path):
    project = unpack("1-timed", tmp_path)
    with duckdb.connect(project.database) as client:
        client.execute(
            "CREATE VIEW Units AS SELECT 7; CREATE VIEW alerts AS SELECT 8; CREATE TABLE baseline AS SELECT 9"
        )
    project.run()
    assert project.rows("FROM units, alerts, baseline") == [(7, 8, 9)]
    with duckdb.connect(project.database) as client:
        client.execute("DROP VIEW units")
    project.run()
    assert project.sql("FROM units").equals(project.sql("FROM history.latest_units"))


def test_a_forced_rerun_reads_its_own_units_before_the_upgrade(tmp_path, monkeypatch):
    project, seen, run = unpack("1-timed", tmp_path), [], latent.run
    monkeypatch.setattr(latent, "run", lambda context: seen.append(context.results.units()) or run(context))
    project.run(from_stage="aggregate")
    assert seen[0].rows() == expected_units(6)

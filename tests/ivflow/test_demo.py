import re
from datetime import date

import pytest

from ivflow._demo import FLEET, MUSIC, catalogue, metrics
from tests.browsing import written


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2, 3))])
def test_the_planted_oddities_come_first_with_their_causes(empty, seed):
    MUSIC.write(empty.folder, empty.config)
    empty.write(catalogue(seed), "catalogue.csv")
    top = dict(empty.run("report.path=''").outliers.head(3).select("unit", "top_variable").rows())
    assert set(top) == set(MUSIC.planted)
    assert (top["hyper-polka"], top["mixtape-soul"]) == ("tempo", "duration")
    assert top["whisper-punk"] in ("energy", "loudness")
    assert (
        empty.value("SELECT range_part / value FROM shapley WHERE unit = 'mixtape-soul' AND rank = 1") > 0.8
    )
    said = dict(empty.rows("SELECT unit, text FROM explanations"))
    assert "Its tempo is higher than expected" in said["hyper-polka"]
    assert "Its duration is wider than expected" in said["mixtape-soul"]
    assert re.search(
        "(energy|loudness) is only odd in combination with (energy|loudness)", said["whisper-punk"]
    )
    assert empty.value("SELECT count(DISTINCT reason) FROM dropped") == 3


@pytest.mark.slow
def test_the_demo_says_that_it_is_generated_and_runs_twice(empty):
    for _ in range(2):
        done = empty.cli("demo", "--direct")
        assert done.status == 0
        assert "made-up catalogue" in done.err
        assert all(genre in done.out for genre in MUSIC.planted)
    assert "hyper-polka" in (empty.folder / "ivflow-demo/report.html").read_text()


def test_the_demo_leaves_a_users_config_alone(project):
    before = project.config.read_text()
    assert project.cli("demo", ".", "--direct").status == 2
    assert project.config.read_text() == before


@pytest.mark.slow
def test_the_fleet_demo_finds_each_planted_fault_with_its_cause(empty):
    FLEET.write(empty.folder, empty.config)
    metrics(date(2026, 1, 1)).write_parquet(empty.folder / FLEET.file)
    empty.run()
    found = empty.rows(
        "SELECT entity, kind, top_variable, buckets, status, verdict FROM incidents ORDER BY 1"
    )
    by_chance = [row for row in found if row[3] == 1 and row[5] == "mild"]
    planted = [row[:5] for row in found if row not in by_chance]
    assert planted[:3] == [
        ("api-24", "outlier", "temperature", 4, "closed"),
        ("cache-12", "outlier", "memory", 2, "closed"),
        ("db-07", "outlier", "latency", 3, "open"),
    ]
    assert planted[3] in [("web-05", "outlier", cause, 2, "closed") for cause in ("cpu", "requests")]
    assert planted[4:] == [("web-31", "silent", None, 2, "open")]
    assert empty.value("SELECT text FROM incidents WHERE entity = 'api-24'").startswith(
        "temperature is always"
    )
    assert len(by_chance) < 73_000 / 10_000
    assert written(empty).stat().st_size < 10e6


def test_one_demo_does_not_take_the_folder_of_the_other(empty):
    FLEET.write(empty.folder, empty.config)
    done = empty.cli("demo", ".", "--direct")
    assert done.status == 2
    assert "is not this demo's" in done.err


def test_two_demos_cannot_be_asked_for_at_once(empty):
    assert "cannot be combined" in empty.cli("demo", "--fleet", "--shops").err

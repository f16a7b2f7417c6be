import re

import pytest

from ivflow import _demo


@pytest.mark.parametrize("seed", range(4))
def test_the_planted_oddities_come_first_with_their_causes(empty, seed):
    _demo.write(empty.folder, empty.config)
    empty.write(_demo.catalogue(seed), "catalogue.csv")
    top = dict(empty.run("report.path=''").outliers.head(3).select("unit", "top_variable").rows())
    assert set(top) == set(_demo.PLANTED)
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


def test_the_demo_says_that_it_is_generated_and_runs_twice(empty):
    for _ in range(2):
        done = empty.cli("demo", "--direct")
        assert done.status == 0
        assert "made-up catalogue" in done.err
        assert all(genre in done.out for genre in _demo.PLANTED)
    assert "hyper-polka" in (empty.folder / "ivflow-demo/report.html").read_text()


def test_the_demo_leaves_a_users_config_alone(project):
    before = project.config.read_text()
    assert project.cli("demo", ".", "--direct").status == 2
    assert project.config.read_text() == before

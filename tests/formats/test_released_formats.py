"""A database from any release opens whole, and runs on."""

import json
import tarfile
from pathlib import Path

import pytest

from _ivflow.schemas import migrations
from _ivflow.tasks.store.reader import open_reader
from tests.formats.make import rows_of
from tests.support import Project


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
    with tarfile.open(Path(__file__).with_name(f"{version}.tar.xz")) as archive:
        archive.extractall(tmp_path, filter="data")
    project = Project(tmp_path / "project")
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

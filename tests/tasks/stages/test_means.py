"""Each cell's mean, which is stored for runs with a baseline."""

import polars as pl
import pytest

from tests.fleet import SOURCE, day, machines
from tests.support import Project

VARIABLES = '[variables]\ncpu = "cpu"\nhottest = "max(temp)"\n'


def test_means_are_right_after_an_update(tmp_path):
    records = machines(days=12, hosts=2, hours=4)
    project = Project(tmp_path).configure(SOURCE + VARIABLES).write(records.filter(pl.col("time") < day(11)))

    def means(variable):
        run_id = project.run(to_stage="aggregate").run_id
        rows = f"FROM history.intervals WHERE run_id = {run_id} AND variable = '{variable}' ORDER BY unit"
        return project.column(f"SELECT average {rows}")

    expected = records.group_by("host", pl.col("time").dt.date()).agg(pl.mean("cpu"), pl.max("temp"))
    expected = expected.sort("host", "time")
    assert means("hottest") == expected.filter(pl.col("time") < day(11))["temp"].to_list()
    project.write(records.filter(pl.col("time") >= day(11)), "later.csv")
    assert means("cpu") == pytest.approx(expected["cpu"].to_list(), rel=1e-13)
    assert project.value("SELECT count(DISTINCT output_id || unit) FROM _store.intervals") == 24

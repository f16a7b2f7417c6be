"""A report of several nights shows each unit as it was judged. These tests read its data, with no browser."""

import base64
import gzip
import json
import re
import shutil

import polars as pl
import pytest

from tests.browsing import written
from tests.fleet import MONITORED, SOURCE, day, during, machines, scaled
from tests.support import Project

CONFIG = MONITORED + "[alerts]\n"
SOUND = machines(days=36, hosts=3, hours=2)
RECORDS = scaled(scaled(SOUND, during("web-1", 29), 3), during("web-2", 33), 1.5)
FAULT, REGULAR = "web-1 / 2025-04-01", "web-0 / 2025-03-20"


def unpacked(text):
    return json.loads(gzip.decompress(base64.b64decode(text)))


class Report:
    def __init__(self, project, run_id=None):
        self.page = written(project, run_id).read_text("utf-8")
        self.data = unpacked(re.search(r'id="data">([^<]+)', self.page)[1])
        self.units = {
            each["story"]["unit"]: each for batch in self.data["batches"] for each in unpacked(batch)
        }

    def plot(self, unit, name, *columns):
        return [tuple(row[column] for column in columns) for row in self.units[unit]["rows"][name]]

    def marks(self, name):
        spec = self.data["charts"][name][0]["spec"]
        return spec["datasets"][spec["data"]["name"]]


def until(records, days):
    return records.filter(pl.col("time") < day(days))


@pytest.fixture(scope="module")
def nights(tmp_path_factory):
    """Three nights, with a fault on the first and on the last. `first` is the first one's report."""
    project = Project(tmp_path_factory.mktemp("nights")).configure(CONFIG)
    project.write(until(RECORDS, 30)).run()
    project.first = Report(project)
    for days in (32, 34):
        project.write(until(RECORDS, days)).run()
    project.last = Report(project)
    return project


@pytest.fixture
def copy(nights, tmp_path):
    return Project(shutil.copytree(nights.folder, tmp_path / "copy"))


@pytest.mark.slow
def test_later_nights_leave_each_story_and_its_plots_as_they_were(nights):
    assert len(nights.first.units) == 90
    assert len(nights.last.units) == 102
    for unit in nights.column("SELECT unit FROM scores WHERE scored_in = 1"):
        assert nights.last.units[unit] == nights.first.units[unit]
    assert nights.last.units[FAULT]["rows"]["runs"] == []


@pytest.mark.parametrize("unit", [FAULT, REGULAR, "web-2 / 2025-04-05"])
def test_a_units_plots_have_its_stored_figures(nights, unit):
    def stored(query):
        rows = nights.rows(f"{query} WHERE unit = '{unit}'")
        return {tuple(keys): pytest.approx(value) for *keys, value in rows}

    def drawn(*columns):
        return {tuple(keys): value for *keys, value in nights.last.plot(unit, *columns)}

    pairs = "SELECT variable_a, variable_b, value FROM interactions"
    assert drawn("interactions", "row", "column", "value") == stored(pairs)
    assert drawn("parts", "variable", "part", "value") == (
        stored("SELECT variable, 'centre', center_part FROM shapley")
        | stored("SELECT variable, 'range', range_part FROM shapley")
        | stored("SELECT variable, 'cross', cross_part FROM shapley")
    )
    assert drawn("intervals", "variable", "kind", "upper") == (
        stored("SELECT variable, 'own', upper FROM intervals")
        | stored("SELECT variable, 'expected', expected_upper FROM cells")
        | stored("SELECT variable, 'usual', usual_upper FROM baseline")
    )


def test_the_list_goes_by_distance_and_the_overview_has_the_stored_verdicts(nights):
    scores = nights.rows("SELECT unit, verdict FROM scores ORDER BY verdict = 'regular', distance2 DESC")
    assert nights.last.data["index"]["unit"] == [unit for unit, _ in scores]
    assert {mark["unit"]: mark["verdict"] for mark in nights.last.marks("distances")} == dict(scores)


def test_an_earlier_runs_report_is_as_it_was(nights):
    again = Report(nights, 1)
    assert again.units == nights.first.units
    for part in ("index", "overTime", "charts"):
        assert again.data[part] == nights.first.data[part]


@pytest.mark.slow
def test_the_plot_across_runs_has_each_judgment_once(copy):
    for days in (35, 36):
        copy.write(until(SOUND, days)).run()
    query = f"""SELECT run_id::VARCHAR, s.verdict, s.distance2, c.distance2
        FROM history.scores s JOIN history.cutoffs c USING (run_id)
        WHERE unit = '{FAULT}' AND run_id IN (1, 4) AND c.verdict = 'mild' ORDER BY run_id"""
    report = Report(copy)
    drawn = report.plot(FAULT, "runs", "run", "verdict", "distance2", "mild")
    assert drawn == [pytest.approx(row) for row in copy.rows(query)]
    assert report.units[FAULT]["story"]["notes"][-1] == "Earlier: extreme in run 1."


@pytest.mark.slow
def test_a_trials_report_says_so_and_the_latest_is_not_the_trials(nights, copy):
    copy.run('variables.cpu="cpu * 100"', 'variables.temp="temp"')
    trial, latest = Report(copy, 4), Report(copy)
    assert "This run is a trial" in trial.page
    assert "Settings changed (3)" in trial.page  # with variables, [quality] is off
    highest = RECORDS.filter(during("web-1", 29))["cpu"].max()
    assert trial.plot(FAULT, "intervals", "upper")[0] == pytest.approx((100 * highest,))
    assert "This run is a trial" not in latest.page
    assert latest.units == nights.last.units


@pytest.mark.slow
def test_old_units_keep_their_variables_and_models_when_their_runs_are_pruned(nights, copy):
    copy.configure(CONFIG + '[variables]\ntemp = "temp"\nheat = "temp * cpu"\n[store]\nkeep_runs = 1')
    copy.write(RECORDS.filter(pl.col("time") >= day(18))).run()
    assert copy.column("SELECT run_id FROM runs") == [4]
    report = Report(copy)
    assert "on 2 variables at once" in report.page
    assert [name for name, _ in report.data["colors"]] == ["temp", "heat", "cpu"]
    for name, columns in {"intervals": ("variable", "lower"), "interactions": ("row", "value")}.items():
        assert report.plot(REGULAR, name, *columns) == nights.first.plot(REGULAR, name, *columns)
    assert set(report.plot(FAULT, "parts", "variable")) == {("temp",), ("heat",)}


@pytest.mark.slow
def test_without_a_baseline_a_bucket_is_drawn_against_the_model_that_scored_it(empty):
    records = scaled(machines(days=60, hosts=1, hours=2), during("web-0", 30, 30), 1.05)
    config = SOURCE + '[detect]\nrule = "farness"\n[stability]\nrefits = 0'
    empty.configure(config).write(until(records, 30)).run()
    empty.write(records).run()
    query = "SELECT center + range / 2 FROM history.barycenter WHERE variable = 'cpu' ORDER BY run_id"
    first, second = empty.column(query)
    assert second - first > 0.1
    ((_, packed),) = Report(empty).data["overTime"]["series"]
    (cpu,) = (each for each in unpacked(packed) if each["variable"] == "cpu")
    drawn = [value * 10 ** cpu["power"] for value in cpu["usual_upper"]]
    assert (drawn[0], drawn[-1]) == pytest.approx((first, second), abs=0.01)


@pytest.mark.slow
def test_a_misdated_file_that_is_gone_closes_no_incident(empty):
    records = scaled(SOUND, during("web-1", 35), 3)
    ahead = until(SOUND, 4).with_columns(pl.col("time") + pl.duration(days=70))
    empty.configure(MONITORED).write(until(records, 34)).run()
    empty.write(ahead, "ahead.csv").run()
    (empty.folder / "ahead.csv").unlink()
    empty.write(records).run()
    page = Report(empty).page
    assert "<h1>1 incident is open</h1>" in page
    assert "The newest record is from 2025-04-07 22:00" in page

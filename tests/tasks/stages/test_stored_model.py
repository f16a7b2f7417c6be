"""The baseline and the monitoring model come back from the store as they were fitted."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from _ivflow.tasks.store import matrices
from _ivflow.tasks.store.results import Results
from _ivflow.tasks.store.session import open_catalog
from ivcore import IMCD, Baseline, IntervalData
from tests.fleet import MONITORED, day, during, machines, scaled
from tests.support import Project, readings

CONFIG = MONITORED.replace("[baseline]", '[baseline]\nholidays = "holidays.txt"')
HOLIDAYS = [10, 24, 38, 52, 80]
FAULT = "web-0 / 2025-04-02"


def holiday_list(numbers):
    return "".join(f"{day(number):%Y-%m-%d},Founding Day\n" for number in numbers)


def records(days):
    """Weekends are warmer, holidays are quiet, and web-1 has no temperature on one day."""
    frame = scaled(machines(90, hosts=2, hours=3), pl.col("time").dt.weekday() > 5, 1.2, "temp")
    frame = scaled(frame, pl.col("time").dt.truncate("1d").is_in(list(map(day, HOLIDAYS))), 0.5)
    frame = scaled(frame, during("web-0", 30), 3).with_columns(pl.when(~during("web-1", 5)).then("temp"))
    return frame.filter(pl.col("time") < day(days))


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("stored")).configure(CONFIG).write(records(70))
    project.write(holiday_list(HOLIDAYS[:-1]), "holidays.txt").run()
    return project


@pytest.mark.filterwarnings("ignore:.*have missing cells")
def test_the_views_agree_with_the_library(fitted):
    frame = records(70).sort("host", "time")
    labels = frame.select(pl.format("{} / {}", "host", pl.col("time").dt.date())).to_series()
    data = IntervalData.from_records(frame.select("cpu", "temp"), labels.to_list(), family="uniform")
    entity, time = zip(*(unit.split(" / ") for unit in data.units), strict=True)
    baseline = Baseline(holidays={day(number).date(): "Founding Day" for number in HOLIDAYS[:-1]})
    data = baseline.fit_transform(data, entity=entity, time=time, n_records=np.full(data.n_units, 8))
    explanation = IMCD(shrinkage="auto", random_state=0).fit(data).explain(data)

    def assert_shows(query, expected):
        # The store has the seasons in single precision.
        assert_allclose(fitted.column(query), expected[~np.isnan(expected)], rtol=1e-5, atol=1e-5)

    first = "WHERE run_id = 1 AND COLUMNS('^variable') <> 'temp.missing' ORDER BY unit"
    assert_shows(f"SELECT value FROM history.shapley {first}, variable", explanation.values)
    assert_shows(
        f"SELECT value FROM history.interactions {first}, variable_a, variable_b",
        np.array([explanation.interactions(unit) for unit in data.units]),
    )
    alike, row = explanation.estimate._model.most_alike(data), data.row_of(FAULT)
    own = f"FROM history.neighbours WHERE run_id = 1 AND unit = '{FAULT}' ORDER BY rank"
    assert_shows(f"SELECT distance2 {own}", alike.distance2[row])
    assert fitted.column(f"SELECT neighbour {own}") == alike.units[row].tolist()
    assert "Most like" not in fitted.cli("explain", FAULT, "--run", 1).out  # its figures say enough


@pytest.mark.slow
def test_a_pinned_run_keeps_the_scores_and_knows_later_holidays(fitted):
    fitted.write(records(90))
    later = f"web-0 / {day(HOLIDAYS[-1]):%Y-%m-%d}"
    assert later in fitted.run("fit.from_run=1").outliers["unit"]

    # Only the pinned run's setting counts, and the order of the variables does not.
    fitted.write(holiday_list(HOLIDAYS), "holidays.txt")
    fitted.configure(MONITORED + '[variables]\ntemp = "temp"\ncpu = "cpu"\n')
    for pinned in (1, 3):
        assert later not in fitted.run(f"fit.from_run={pinned}").outliers["unit"]
        both = "FROM history.scores a JOIN scores b USING (unit) WHERE run_id = 1"
        assert_allclose(*fitted.sql(f"SELECT a.distance2 AS a, b.distance2 AS b {both}"), rtol=1e-9)
    assert "usual for web-0 on Founding Day is " in fitted.cli("explain", later).out
    named = "SELECT DISTINCT bucket FROM baseline JOIN units USING (unit) WHERE holiday NOT NULL ORDER BY 1"
    assert fitted.column(named) == list(map(day, HOLIDAYS))


def test_a_pinned_run_ignores_sizes_if_the_run_that_it_is_pinned_to_did(empty):
    frame = machines(21, hosts=2, hours=3)
    empty.configure(MONITORED).write(frame.filter(pl.col("time") < day(20))).run("baseline.size=none")
    empty.write(frame.filter(~during("web-0", 20) | (pl.col("time") == day(20)))).run("fit.from_run=1")
    usual = "SELECT usual_upper - usual_lower FROM baseline WHERE unit = 'web-0 / 2025-03-23'"
    assert min(empty.column(usual)) > 1  # allowing for size, one record would have no usual range


@pytest.fixture
def numbered(empty):
    """Its columns have the names of nameless data, and the fit has left out the second."""
    empty.configure().write(readings().select("site", x1="x", x2=1.0, x3="y", x4="z")).run()
    return empty


def test_a_pinned_run_leaves_out_the_same_numbered_column(numbered):
    numbered.write(pl.read_csv(numbered.folder / "data.csv").filter(pl.col("site") != "s39"))
    assert "s00" in numbered.run("fit.from_run=1").outliers["unit"]
    both = "FROM history.scores a JOIN scores b USING (unit) WHERE run_id = 1"
    assert_allclose(*numbered.sql(f"SELECT a.distance2 AS a, b.distance2 AS b {both}"), rtol=1e-9)


def test_the_stored_estimate_leaves_out_the_same_numbered_column(numbered):
    with open_catalog(numbered.database, 0) as catalog:
        results = Results(catalog, catalog.outputs_of(1))
        distance2 = results.estimate().distance2(results.data())
    assert_allclose(distance2, numbered.column("SELECT distance2 FROM scores ORDER BY unit"), rtol=1e-9)


def test_arrays_come_back_from_their_pieces(monkeypatch):
    monkeypatch.setattr(matrices, "_BYTES_IN_A_PIECE", 7)
    given = {
        "points": np.arange(24, dtype=np.float32).reshape(2, 3, 4).T,
        "labels": np.array(["é\0", 'a"b', ""], object),
        "empty": np.zeros((3, 0)),
        "flag": np.asarray(True),
    }
    found = matrices.arrays_of(matrices.array_table(given).reverse())
    assert found.keys() == given.keys()
    for name, array in given.items():
        assert_array_equal(found[name], array, strict=True)

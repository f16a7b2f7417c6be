"""The config that `init` writes finds the known faults in real data."""

import pytest

from benchmarks import labelled, segments


@pytest.mark.parametrize(
    ("name", "least"),
    [
        ("asd", {"ap_each": 0.587, "f": 0.62, "right_cause": 0.865}),
        pytest.param("smd", {"ap_each": 0.617, "f": 0.5, "right_cause": 0.757}, marks=pytest.mark.slow),
        pytest.param("tep", {"ap_each": 0.73, "f": 0.8}, marks=pytest.mark.slow),
        pytest.param("batadal", {"ap_each": 0.66, "f": 0.8}, marks=pytest.mark.slow),
        ("vowels", {"ap_each": 0.687, "f": 0.3}),
    ],
)
@pytest.mark.sampled(1)
def test_faults_come_first_and_few_hours_are_flagged(shared, tmp_path, name, least):
    found = labelled.figures(name, labelled.start_labelled(tmp_path, name, "--set", "stability.refits=0"))
    assert {figure: found[figure] for figure in least if not found[figure] >= least[figure]} == {}
    assert found["flagged"] * (1 - found["precision"]) <= 0.05  # the share that is flagged in vain


@pytest.mark.slow
def test_taxi_holidays_and_the_hurricane_stand_out(shared, empty):
    def outliers(name, time):
        assert (
            empty.cli(
                "init", shared / f"labelled/{name}.csv", "--time", time, "--every", "1d", "--force"
            ).status
            == 0
        )
        return empty.run("stability.refits=0").outliers

    taxi, bikes = outliers("taxi", "timestamp"), outliers("bikes", "dteday")
    assert taxi.height <= 15
    assert bikes.height <= 0.04 * 731  # with the days from Christmas on, as one change of level
    assert {"2014-11-02", "2014-11-27", "2014-12-25", "2015-01-27"} <= set(taxi["unit"])
    assert bikes.head(3).filter(unit="2012-10-29")["top_variable"].item() in ("records", "cnt", "registered")


@pytest.mark.slow
def test_the_airline_that_left_its_nearest_destination(shared, empty):
    flags = ("--unit", "carrier", "--time", "date", "--every", "1d")
    assert (
        empty.cli("init", shared / "labelled/flights.parquet", *flags, "--set", "stability.refits=0").status
        == 0
    )
    empty.run()
    assert "dest = BWI is gone" in empty.cli("explain", "WN / 2013-03-09").out


@pytest.mark.slow
def test_the_segments_of_stalls_are_those_that_the_operators_blamed(shared, tmp_path):
    assert segments.stalls_figures(tmp_path)["f1"] >= 0.62

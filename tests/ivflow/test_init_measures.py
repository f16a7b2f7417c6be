"""What `init` makes of running totals, compass bearings and large units."""

import numpy as np
import polars as pl
import pytest

from _ivflow.tasks.stages.aggregate.variables import choose_variables
from ivflow._init.quantities import as_bearing, running_totals
from tests.ivflow.test_init_choices import hourly, initialised
from tests.support import CASES, aggregated, readings


def test_only_running_totals_are_counters():
    records, rng = hourly(), np.random.default_rng(0)
    n, t = records.height, pl.col("t")
    gain = pl.lit(pl.Series(rng.integers(1, 50, n)))
    records = records.with_columns(gain=gain, hours=t.dt.epoch("s") // 3600 % 10_000).with_columns(
        sent=pl.col("gain").cum_sum().over("box"),
        today=pl.col("gain").cum_sum().over("box", t.dt.date()),
        resting=(pl.col("gain") * (t.dt.hour() > 12)).cum_sum().over("box") + 1e5 + rng.normal(0, 1e-9, n),
        growing=pl.col("hours") + pl.col("x"),
        uptime=pl.col("hours") * 3600 + pl.col("x"),
        event=pl.col("gain").cum_sum(),
        seq=pl.col("gain").cum_sum().over("box"),
        spikes=(pl.col("x") > 2).cast(int),
    )
    assert running_totals(records, records.columns[2:], records["t"], records["box"]) == [
        "sent",
        "today",
        "resting",
    ]


@pytest.mark.parametrize(("name", "counters"), [("resting", ["litres"]), ("rising", []), ("flatstep", [])])
def test_a_meter_is_a_counter_and_a_level_is_not(name, counters):
    records = pl.read_csv(CASES / f"life/{name}.csv", try_parse_dates=True)
    assert running_totals(records, records.columns[2:], records["time"], records[:, 1]) == counters


def measured(degrees):
    bearing = as_bearing(column := pl.Series("heading", degrees))
    variables = bearing.variables("heading", "heading")
    chosen = choose_variables(variables, [column.name], ())
    return {each.name: each.values(column.to_frame()) for each in chosen}


@pytest.mark.parametrize(("middle", "start"), [(0, 0), (325, 0), (180, -180)])
def test_a_bearing_is_cut_where_it_has_no_records(middle, start):
    true = np.random.default_rng(0).normal(middle, 20, 2000)
    np.testing.assert_allclose(measured((true - start) % 360 + start)["heading"], true, atol=1e-9)


def test_a_bearing_that_goes_all_round_becomes_two_variables():
    found = measured(np.arange(360))
    assert (found["heading_east"][90], found["heading_north"][180]) == (1, -1)


@pytest.mark.parametrize(
    ("name", "low", "high"),
    [
        ("latency", 0, 360),
        ("direction", 0, 2),
        ("wind_dir", 90, 270),
        ("dir_size", 0, 360),
        ("course", 0, 500),
    ],
)
def test_other_columns_stay_as_they_are(name, low, high):
    assert as_bearing(pl.Series(name, np.arange(low, high))) is None


def test_a_north_wind_gets_narrow_intervals(empty):
    said, _ = initialised(empty, (CASES / "life/angles.csv").read_bytes(), "--time", "time", "--every", "1h")
    assert "wind_dir is a compass bearing" in said
    assert max(upper - lower for _, name, lower, upper in aggregated(empty) if name == "wind_dir") < 90


def test_large_units_lose_their_wildest_record_at_each_end(empty):
    _, config = initialised(empty, readings(units=20, each=99), "--unit", "site")
    assert "aggregate" not in config
    records = readings(units=20, each=100)
    said, _ = initialised(empty, records, "--unit", "site", "--force")
    assert "aggregate.trim = [0.001, 0.999]" in said
    x = records.filter(site="s00")["x"].sort()
    assert aggregated(empty)[0] == ("s00", "x", x[1], x[-2])
    _, config = initialised(empty, records, "--unit", "site", "--force", "--set", "aggregate.trim=[0, 1]")
    assert config["aggregate"] == {"trim": [0, 1]}

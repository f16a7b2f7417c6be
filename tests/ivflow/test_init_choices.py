import tomllib
from datetime import datetime

import numpy as np
import polars as pl
import pytest

from tests.support import readings

TIME = pl.col("t").dt


def hourly(zone=None):
    """Three servers, from a noon in March to a noon in April."""
    t = pl.datetime_range(
        datetime(2024, 3, 10, 12), datetime(2024, 4, 10, 12), "1h", time_zone=zone, eager=True
    )
    records = t.to_frame("t").join(pl.DataFrame({"box": ["a", "b", "c"]}), how="cross")
    return records.with_columns(x=np.random.default_rng(0).normal(size=records.height))


def initialised(project, records, *arguments):
    done = project.write(records).cli("init", "data.csv", *arguments)
    assert done.status == 0, done.err
    return done.err, tomllib.loads(project.config.read_text())


def test_the_entity_goes_beside_the_time_and_a_change_of_clocks_adds_no_count(empty):
    _, config = initialised(empty, hourly("Europe/Lisbon"))
    assert config["source"] == {
        "paths": ["data.csv"],
        "unit": ["box"],
        "time": "t",
        "every": "1d",
    }
    assert config["variables"] == {"x": "x"}
    assert sorted(path.name for path in empty.folder.iterdir()) == ["data.csv", "ivflow.toml"]


def test_calendar_columns_and_codes_go_and_measurements_stay(empty):
    records, rng = hourly(), np.random.default_rng(1)
    n = records.height
    records = records.with_columns(
        Year=2024,
        stunde=TIME.hour(),
        rest=(TIME.weekday() > 5).cast(int),
        FlightNum=rng.integers(1, 900, n),
        dep_time=rng.integers(0, 24, n) * 100 + rng.integers(0, 60, n),
        air_time=rng.integers(20, 900, n),
        hours=rng.integers(0, 12, n),
        failed=((TIME.day() == 15) & (TIME.hour() < 9)).cast(int),
    )
    said, config = initialised(empty, records, "--time", "t")
    assert list(config["variables"]) == ["x", "air_time", "hours", "failed"]
    assert (
        "Year (calendar), stunde (calendar), rest (calendar), FlightNum (a code), dep_time (a time)" in said
    )
    assert "--unit box" in said
    assert "timezone" not in said


def test_a_count_is_added_where_it_varies(empty):
    gone = (TIME.day() == 20) & (TIME.hour() > 8)
    records = hourly().filter(pl.col("x") < 2).with_columns(records=pl.when(~gone).then(pl.col("x") ** 2))
    _, config = initialised(empty, records.with_columns(same=pl.col("records") + pl.col("x").sin()))
    assert list(config["variables"].items())[3:] == [
        ("n_records", "count(*)"),
    ]


@pytest.mark.parametrize(
    ("records", "setting", "cause"),
    [
        (readings(units=4), "seed=0", "4 units, and at least 5"),
        (readings().with_columns(x=1, y=2, z=3), "baseline=false", "the same for all units"),
        (readings(), "variables.v=ln(w)", 'no column "w"'),
        (readings(), "dedupe.key=w", 'no column "w"'),
        (readings(), "source.where=x > 99", "leaves none"),
        ("site,x_min,x_max\n" + "".join(f"s{j},{j},5\n" for j in range(9)), "seed=0", "above its upper"),
    ],
    ids=["few", "constant", "expression", "key", "where", "reversed"],
)
def test_no_config_is_written_that_would_fail(empty, records, setting, cause):
    done = empty.write(records).cli("init", "data.csv", "--unit", "site", "--set", setting)
    assert (done.status, empty.config.exists()) == (2, False)
    assert cause in done.err


def test_it_leaves_out_the_defaults_and_keeps_what_it_is_told(empty):
    _, config = initialised(empty, hourly())
    assert not config.keys() & {"baseline", "fit", "detect"}
    _, config = initialised(empty, hourly(), "--force", "--set", "baseline=false", "--set", "detect.rule=fdr")
    assert (config["baseline"], config["detect"]) == (False, {"rule": "fdr"})

"""Each file in tests/cases, from `init` to a run. Their values are generated, in layouts of real exports.

The cases of rain, and of unfinished and silent days, are tested with their stages.
"""

import shutil
import tomllib

import pytest

from tests.support import CASES


def started(project, name, *flags):
    (shutil.copytree if (CASES / name).is_dir() else shutil.copy)(CASES / name, project.folder / name)
    done = project.cli("init", name, *flags, "--set", "stability.refits=0")
    assert done.status == 0, done.err
    project.run()
    return done.err


def first_interval(project, variable):
    return project.rows(
        f"SELECT lower, upper FROM intervals WHERE variable = '{variable}'"
        " ORDER BY regexp_extract(unit, ':(\\d+)$', 1).lpad(9, '0'), unit LIMIT 1"
    )[0]


def variables(project):
    return list(tomllib.loads(project.config.read_text())["variables"])


def without_key(project, key):
    lines = project.config.read_text().splitlines()
    assert any(line.startswith(f"{key} =") for line in lines)
    project.configure("\n".join(line for line in lines if not line.startswith(f"{key} =")))


WEATHER = ["temp", "rh", "wind"]
METEO = ["temperature_2m (°C)", "relative_humidity_2m (%)", "wind_speed_10m (km/h)"]


@pytest.mark.parametrize(
    ("name", "names"),
    [
        ("year_month_day.csv", WEATHER),
        ("second_time_column.csv", WEATHER),
        ("metadata_as_wide_as_table.csv", [*METEO, "pressure_msl (hPa)", "dew_point_2m (°C)"]),
        ("metadata_wider.csv", METEO),
        ("logger_toa5.dat", ["AirT_Avg", "RH", "WS_Avg"]),
        ("two_row_header.xlsx", ["Temp", "RH", "Wind"]),
        ("numbers_with_units.csv", ["temp", "latency", "rh"]),
        ("spaces_and_class.txt", WEATHER),
        ("numbered_bounds.csv", WEATHER),
        ("weather.zip", WEATHER),
        ("weather.xls", WEATHER),
        ("weather.ods", WEATHER),
    ],
)
@pytest.mark.sampled(1)
def test_forty_days_of_weather(empty, name, names):
    started(empty, name)
    assert variables(empty) == names
    assert empty.value("SELECT count(*) FROM scores") == 40
    assert first_interval(empty, names[0]) == (11.14, 19.51)
    assert empty.value("SELECT count(*) FROM dropped") == empty.value("SELECT count(*) FROM rejects") == 0


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--time", "Date"], ["--time", "Date", "--time", "Time"]])
def test_a_date_and_a_time(empty, flags):
    started(empty, "date_and_time.csv", *flags, "--every", "6h")
    assert empty.value("SELECT count(*) FROM scores") == 120
    assert first_interval(empty, "temp") == (11.29, 13.58)
    assert empty.value("SELECT n_records FROM units ORDER BY unit LIMIT 1") == 6


def test_buckets_under_a_day_need_a_time_of_day(empty):
    empty.configure(f"[source]\npaths = ['{CASES}/date_and_time.csv']\ntime = 'Date'\nevery = '6h'")
    done = empty.cli("run", "--direct")
    assert done.status == 2
    assert "dates with no time of day" in done.err


def test_long_form(empty):
    started(empty, "long_form.csv")
    assert variables(empty) == WEATHER
    assert empty.value("SELECT count(*) FROM scores") == 30
    assert first_interval(empty, "temp") == (10.93, 19.53)
    assert empty.value("SELECT unit FROM scores WHERE rank = 1") == "2024-03-20"
    assert "missing" not in empty.warnings()


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--unit", "station"]])
def test_folders_that_name_the_station(empty, flags):
    started(empty, "partitioned", *flags)
    assert empty.value("SELECT count(*) FROM scores") == 40
    assert empty.value("SELECT min(unit) FROM scores") == "st0 / 2024-03-01"
    assert first_interval(empty, "temp") == (11.28, 18.37)


def test_units_under_the_header_are_kept_for_display(empty):
    started(empty, "units_row.csv")
    assert empty.value("SELECT count(*) FROM scores") == 20
    assert first_interval(empty, "temp") == (12.38, 18.82)
    units = dict(empty.rows("SELECT variable, measured_in FROM variables WHERE measure IS NULL"))
    assert units == {"temp": "degC", "rh": "%", "wind": "m/s"}
    told = " ".join(empty.cli("explain", empty.value("SELECT unit FROM scores WHERE rank = 1")).out.split())
    assert any(f" {unit}; usual" in told for unit in units.values())


def test_prices_of_two_tickers(empty):
    started(empty, "prices_two_tickers.csv")
    assert sorted(variables(empty)) == ["AAA", "BBB"]
    assert empty.value("SELECT count(*) FROM scores") == 250
    assert first_interval(empty, "BBB") == (39.86, 42.61)


def test_subtotals(empty):
    started(empty, "subtotals.csv", "--unit", "store")
    assert first_interval(empty, "sales") == (346.66, 699.38)
    assert empty.column("SELECT DISTINCT n_records FROM units") == [10]
    assert empty.rows("SELECT reason, count(*) FROM dropped GROUP BY 1") == [("a total", 30)]
    assert "a total" in empty.warnings()


def test_a_stand_in_for_missing(empty):
    assert "source.missing = [-9999]" in started(empty, "sentinel.csv")
    assert empty.value("SELECT unit FROM scores WHERE rank = 1") == "2024-03-20"
    assert "-9999" not in empty.warnings()
    without_key(empty, "missing")
    empty.run()
    assert empty.value("SELECT unit FROM scores WHERE rank = 1") == "2024-03-20"
    assert "a code such as -9999 count as missing" in empty.warnings()


def test_rounding_noise(empty):
    started(empty, "rounding_noise.csv", "--unit", "shop")
    assert sorted(empty.column("SELECT variable FROM barycenter")) == ["a", "b", "c"]
    assert empty.value("SELECT unit FROM scores WHERE rank = 1") == "s5"

"""A small monitor with a time column, and its source from one night to the next."""

import polars as pl
from polars.testing import assert_frame_equal

from tests.fleet import MONITORED, day, during, machines, scaled

VARIABLES = '[variables]\ncpu = "cpu"\ntemp = "temp"\n'
NIGHTLY = MONITORED + "[alerts]\nresolved = true\n" + VARIABLES
RECORDS = scaled(machines(80, hosts=3, hours=2), during("web-1", 8, 2), 3)
time = pl.col("time")


def between(first, end, records=RECORDS):
    return records.filter(time >= day(first), time < day(end))


def holding(project, first, end, records=RECORDS, name="data.csv"):
    """The file has just these days."""
    return project.write(between(first, end, records), name)


def label(host, number):
    return f"{host} / {day(number).date()}"


def rows(project, view, first=0, end=1000):
    among = f"SELECT unit FROM units WHERE bucket >= '{day(first)}' AND bucket < '{day(end)}'"
    return project.sql(f"FROM {view} WHERE unit IN ({among}) ORDER BY ALL")


def assert_intervals(project, records, *variables):
    """The view has the extremes, means and counts of just these records, by the day."""
    for name in variables or ("cpu", "temp"):
        value, unit = pl.col(name), pl.format("{} / {}", "host", time.dt.date())
        wanted = records.group_by(unit=unit).agg(
            lower=value.min(), upper=value.max(), average=value.mean(), n_records=pl.len().cast(pl.Int64)
        )
        found = project.sql(f"SELECT {', '.join(wanted.columns)} FROM intervals WHERE variable = '{name}'")
        assert_frame_equal(found.sort("unit"), wanted.sort("unit"), rel_tol=1e-9)


def scored_by(project, run_id):
    return project.column(f"SELECT unit FROM scores WHERE scored_in = {run_id} ORDER BY unit")

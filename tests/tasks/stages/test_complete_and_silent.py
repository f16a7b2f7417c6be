from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest

from tests.fleet import MONITORED, day, during, machines
from tests.support import CASES

time = pl.col("time")


def units(project, records, test, *overrides):
    run = project.configure(MONITORED + "[alerts]").write(records).run(*overrides, to_stage="aggregate")
    return project.column(f"SELECT unit FROM history.units WHERE run_id = {run.run_id} AND {test} ORDER BY 1")


def started(project, name):
    assert project.cli("init", CASES / name).status == 0
    project.run()
    return project


def test_an_unfinished_day_is_kept_but_not_scored(empty):
    started(empty, "unfinished_day.csv")
    ((last, count),) = empty.rows("SELECT unit, n_records FROM units WHERE NOT complete")
    assert (last, count) == (empty.value("SELECT max(unit) FROM intervals"), 2)
    assert last not in empty.column("SELECT unit FROM scores")


@pytest.mark.parametrize(("name", "first", "days"), [("missing_days.csv", 15, 2), ("blank_day.csv", 20, 1)])
@pytest.mark.sampled(1)
def test_missing_and_blank_days_are_silent(empty, name, first, days):
    started(empty, name)
    silences = empty.rows("SELECT started, buckets FROM incidents WHERE kind = 'silent'")
    assert silences == [(datetime(2024, 3, first), days)]
    assert empty.value("SELECT count(*) FROM units ANTI JOIN scores USING (unit) WHERE n_records = 0") == days


def test_both_ends_can_be_unfinished_and_a_wrong_clock_changes_nothing(empty):
    records = machines(20, hosts=1).filter(time.is_between(day(0.5), day(19.5)))
    stray = records.head(1).with_columns(time=datetime(2099, 1, 1, 5))
    assert units(empty, records.vstack(stray), "(NOT complete OR n_records = 0)") == [
        f"web-0 / {each}" for each in ("2025-03-03", "2025-03-22", "2099-01-01")
    ]


def test_office_hours_are_a_full_day_unless_records_may_be_late(empty):
    records = machines(20, hosts=1).filter(time.dt.hour().is_between(9, 17))
    assert units(empty, records, "NOT complete") == []
    assert units(empty, records, "NOT complete", "source.delay=2h") == ["web-0 / 2025-03-22"]


def test_closed_days_and_entities_that_come_and_go_are_not_silent(empty):
    records = machines(56, hosts=3, hours=6)
    absent = pl.Series(np.random.default_rng(0).random(56) < 0.35).gather(
        (records["time"] - day(0)).dt.total_days()
    )
    records = records.filter(
        ~((pl.col("host") == "web-1") & absent),
        ~((pl.col("host") == "web-0") & (time.dt.weekday() == 7)),
        ~during("web-0", 45),
    )
    assert units(empty, records, "n_records = 0") == ["web-0 / 2025-04-17"]


@pytest.mark.parametrize("zone", [[], ["source.timezone=Europe/Lisbon"]])
def test_the_hour_that_the_clocks_skip_is_not_silent(empty, zone):
    records = machines(32, hosts=1).filter(time != datetime(2025, 3, 30, 1), time != datetime(2025, 4, 1, 1))
    assert units(empty, records, "n_records = 0", "source.every=1h", *zone) == ["web-0 / 2025-04-01 01:00"]


def test_the_hour_that_the_clocks_repeat_is_two_regular_buckets(empty):
    moments = pl.datetime_range(
        datetime(2025, 10, 16), datetime(2025, 10, 28), timedelta(minutes=10), closed="left", eager=True
    )
    records = (
        moments.dt.replace_time_zone("UTC")
        .to_frame("time")
        .with_columns(host=pl.lit("a"), x=np.random.default_rng(0).normal(size=len(moments)))
    )
    variables = 'variables={ x = "x", n = "count(*)" }'
    empty.configure(MONITORED).write(records).run(
        "source.every=1h", "source.timezone=Europe/Lisbon", variables
    )
    twice = "SELECT verdict, n_records FROM scores JOIN units USING (unit) WHERE unit LIKE '%10-26%01:00%'"
    assert empty.rows(twice) == [("regular", 6)] * 2

"""baseline.history says what is learnt from. Older buckets are scored all the same."""

from datetime import date

import numpy as np
import polars as pl
import pytest

from tests.fleet import day, during, machines, scaled
from tests.nights import NIGHTLY, RECORDS, holding, label, rows, scored_by, time
from tests.support import Project

SHORT = NIGHTLY.replace("[baseline]\n", '[baseline]\nhistory = "30d"\n')
FITTED = "SELECT rows_out FROM stage_runs WHERE stage = 'fit' ORDER BY run_id"


@pytest.mark.slow
def test_a_first_run_scores_every_bucket_and_later_ones_learn_from_the_history(empty):
    holding(empty.configure(SHORT), 0, 60).run(to_stage="fit")
    empty.run()
    holding(empty, 55, 61).run()
    assert empty.column(FITTED) == [90, 90, 90]
    assert empty.value("SELECT count(*) FROM scores") == 183
    assert empty.rows("SELECT entity, started, ended FROM incidents") == [("web-1", day(8), day(9))]
    assert empty.rows("SELECT unit, run_id FROM incident_units") == [
        (label("web-1", each), 2) for each in (8, 9)
    ]


@pytest.mark.slow
def test_a_night_scores_its_buckets_as_one_run_from_nothing_would(empty, tmp_path):
    for first, end in ((0, 40), (32, 44), (38, 50)):
        holding(empty.configure(SHORT), first, end).run()
    whole = holding(Project(tmp_path / "whole").configure(SHORT), 0, 50)
    whole.run()
    for view in ("baseline", "shapley", "cells", "interactions"):
        assert rows(empty, view, 44).equals(rows(whole, view, 44))


@pytest.mark.slow
def test_a_correction_older_than_the_history_is_scored_against_its_own_time(empty):
    records = scaled(RECORDS, time >= day(40), 2)
    holding(empty.configure(SHORT), 0, 80, records).run()
    holding(empty, 0, 80, scaled(scaled(records, during("web-0", 15), 2), during("web-2", 15), 1.001)).run()
    verdicts = empty.rows("SELECT unit, verdict FROM scores WHERE scored_in = 2 ORDER BY unit")
    assert verdicts == [(label("web-0", 15), "extreme"), (label("web-2", 15), "regular")]


def test_old_buckets_are_judged_against_their_own_time(empty):
    """The first month was ten times as noisy, which by the last one's scale would all be faults."""
    noise = pl.Series(np.random.default_rng(1).normal(0, 10, RECORDS.height)) * (RECORDS["time"] < day(30))
    holding(empty.configure(SHORT), 0, 60, RECORDS.with_columns(pl.col("temp") + noise)).run()
    assert empty.column("SELECT unit FROM outliers ORDER BY 1") == [label("web-1", 8), label("web-1", 9)]


def test_old_buckets_are_not_flagged_because_the_variables_once_moved_otherwise(empty):
    """At first temp fell as cpu rose, and later it rose with it."""
    records = machines(90, hosts=3, hours=4)
    swing = (pl.col("cpu") / pl.col("cpu").mean().over("host") - 1) * 1000
    records = records.with_columns(pl.col("temp") + swing * pl.when(time < day(60)).then(-1).otherwise(1))
    assert holding(empty.configure(SHORT), 0, 90, records).run().outliers.is_empty()
    assert empty.value("SELECT count(*) FROM scores") == 270


@pytest.mark.slow
def test_a_holiday_is_learnt_from_years_before_the_history(empty):
    dates = pl.date_range(date(2019, 6, 1), date(2023, 12, 26), eager=True)
    is_quiet = (dates.dt.month() == 12) & (dates.dt.day() == 25) & (dates.dt.year() < 2023)
    calls = pl.Series(np.random.default_rng(0).normal(100, 2, len(dates))) * (1 - 0.8 * is_quiet)
    records = pl.DataFrame({"host": "a", "time": dates, "cpu": calls, "temp": calls.shuffle(0).clip(90)})
    config = SHORT.replace('"30d"', '"100d"\nholidays = "days.csv"').replace("*.csv", "data.csv")
    empty.configure(config).write(
        "".join(f"{year}-12-25,Christmas\n" for year in range(2019, 2024)), "days.csv"
    )
    empty.write(records.head(-10)).run()
    empty.write(records.tail(20)).run()
    usual = "SELECT usual_lower FROM baseline WHERE unit = 'a / 2023-12-25' AND variable = 'cpu'"
    assert empty.value(usual) == pytest.approx(20, abs=3)


@pytest.mark.slow
def test_an_entity_that_stopped_before_the_history_leaves_the_model_and_may_return(empty):
    records = machines(61, hosts=5, hours=4).filter(~during("web-4", 15, 45))
    holding(empty.configure(SHORT), 0, 30, records).run()
    holding(empty, 25, 60, records).run()
    assert empty.column(FITTED)[-1] == 120
    assert empty.value("SELECT count(*) FROM scores WHERE entity = 'web-4'") == 15
    holding(empty, 50, 61, records).run()
    assert empty.value("SELECT count(*) FROM units WHERE entity = 'web-4' AND n_records > 0") == 16
    assert len(scored_by(empty, 3)) == 4

"""With source.lookback and baseline.history, old buckets stay as they are when their files go."""

import shutil
import sqlite3
from contextlib import closing
from datetime import date

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from tests.fleet import MONITORED, day, during, machines, scaled
from tests.support import Project

SETTLING = (
    MONITORED.replace('every = "1d"\n', 'every = "1d"\nlookback = "5d"\n').replace(
        "[baseline]\n", '[baseline]\nhistory = "30d"\n'
    )
    + '[alerts]\n[store]\nkeep_full_runs = 1\n[variables]\ncpu = "cpu"\ntemp = "temp"\n'
)
VIEWS = ("units", "intervals", "baseline", "scores", "shapley", "cells", "explanations", "interactions")
RECORDS = scaled(machines(60, hosts=3, hours=4), during("web-1", 8, 2), 3)
time = pl.col("time")


def between(first, end, records=RECORDS):
    return records.filter(time >= day(first), time < day(end))


def holding(project, first, end, records=RECORDS):
    """The source has just these days, in one file."""
    return project.write(between(first, end, records))


def rows(project, view, first=0, end=1000):
    among = f"SELECT unit FROM units WHERE bucket >= '{day(first)}' AND bucket < '{day(end)}'"
    return project.sql(f"FROM {view} WHERE unit IN ({among}) ORDER BY ALL")


def views(project, first, end):
    return {view: rows(project, view, first, end) for view in VIEWS}


def assert_same(found, wanted, *leave_out):
    for view, frame in wanted.items():
        assert frame.height or view == "explanations"
        assert_frame_equal(
            *(each.drop(leave_out, strict=False) for each in (found[view], frame)), rel_tol=1e-9
        )


@pytest.fixture(scope="module")
def two_nights(tmp_path_factory):
    """Days 0 to 50. The second night archived days 0 to 20, and the source now begins on day 35."""
    project = holding(Project(tmp_path_factory.mktemp("settled")).configure(SETTLING), 0, 50)
    project.run()
    first = views(project, 0, 21), project.cli("explain", f"web-1 / {day(8).date()}").out
    holding(project, 35, 51).run()
    return project, *first


@pytest.fixture
def rotated(two_nights, tmp_path):
    return Project(shutil.copytree(two_nights[0].folder, tmp_path / "rotated"))


def test_a_first_run_scores_every_bucket_and_old_ones_keep_their_rows(two_nights):
    project, first, story = two_nights
    assert first["scores"].height == 63
    assert first["explanations"]["unit"].to_list() == [f"web-1 / {day(each).date()}" for each in (8, 9)]
    assert_same(views(project, 0, 21), first)
    assert project.value("SELECT count(*) FROM scores") == 153
    assert project.value("SELECT rows_out FROM stage_runs WHERE run_id = 2 AND stage = 'explain'") == 90
    assert project.rows("SELECT entity, started, ended FROM incidents") == [("web-1", day(8), day(9))]
    assert project.rows("FROM changes") == []
    told = project.cli("explain", f"web-1 / {day(8).date()}").out
    assert told.splitlines()[:3] == story.splitlines()[:3]


@pytest.mark.parametrize("settings", [(), ("fit.shrinkage=0", "detect.rule=farness")], ids=["ours", "papers"])
def test_night_by_night_the_history_scores_as_in_one_run_from_nothing(empty, tmp_path, settings):
    records = RECORDS.filter(~during("web-2", 41))
    for end in (40, 44, 50):
        holding(empty.configure(SETTLING), max(end - 12, 0) * (end > 40), end, records).run(*settings)
    whole = holding(Project(tmp_path / "whole").configure(SETTLING), 0, 50, records)
    whole.run(*settings)
    assert_same(
        views(empty, 20, 50),
        views(whole, 20, 50),
        "rank",
        "lower_record",
        "upper_record",
        "expected_lower",
        "expected_upper",
    )
    assert empty.rows("FROM latent ORDER BY ALL") == whole.rows("FROM latent ORDER BY ALL")


@pytest.mark.parametrize(
    "command", [("run", "--direct"), ("run", "--direct", "--force"), ("prune", "--set", "store.keep_runs=1")]
)
def test_nothing_removes_a_bucket_that_the_source_lacks(rotated, command):
    old, intervals = views(rotated, 0, 21), rows(rotated, "intervals", 0, 36)
    rotated.write(between(35.5, 51))  # a file is seldom cut where a bucket ends
    assert rotated.cli(*command).status == 0
    assert_same(views(rotated, 0, 21), old)
    assert rows(rotated, "intervals", 0, 36).equals(intervals)
    assert rotated.value("SELECT count(*) FROM scores") == 153


def test_a_new_variable_leaves_old_rows_as_they_are_until_it_is_taken_back(rotated):
    old = views(rotated, 0, 35)
    rotated.run("variables.hot=temp*2+cpu")
    assert "no longer has the records of 105 settled units" in rotated.warnings()
    assert_same(views(rotated, 0, 35), old)
    assert rotated.rows("SELECT n_variables, count(*) FROM scores GROUP BY 1 ORDER BY 1") == [
        (2, 105),
        (3, 48),
    ]
    holding(rotated, 35, 52).run()
    assert "no longer has" not in rotated.warnings()
    assert rotated.value("SELECT rows_out FROM stage_runs WHERE run_id = 4 AND stage = 'fit'") == 90
    assert rotated.rows("SELECT count(*), count(DISTINCT unit), max(n_variables) FROM scores") == [
        (156, 156, 2)
    ]


def test_units_that_a_setting_removes_or_replaces_are_not_kept(rotated):
    rotated.run(f"source.where=\"time < '{day(48)}'\"")
    assert rotated.value("SELECT max(bucket) FROM units") == day(47)
    assert rotated.value("SELECT count(*) FROM scores") == 144
    rotated.run("source.every=12h")
    kinds = rotated.rows(
        "SELECT unit LIKE '%:00', min(bucket), max(bucket) FROM scores GROUP BY 1 ORDER BY 1"
    )
    assert kinds == [(False, day(0), day(34)), (True, day(35), day(50.5))]


def test_without_the_keys_again_old_buckets_stay_and_are_learnt_from(rotated):
    rotated.configure(SETTLING.replace('lookback = "5d"\n', "").replace('history = "30d"\n', "")).run()
    assert rotated.value("SELECT rows_out FROM stage_runs WHERE run_id = 3 AND stage = 'fit'") == 153
    assert rotated.value("SELECT count(*) FROM scores") == 153


def test_adding_the_keys_keeps_what_an_earlier_run_stored(empty):
    holding(empty.configure(MONITORED + "[alerts]\n"), 0, 50).run()
    holding(empty.configure(SETTLING), 30, 51).run()
    assert empty.value("SELECT count(*) FROM scores") == 153
    assert empty.value("SELECT rows_out FROM stage_runs WHERE run_id = 2 AND stage = 'fit'") == 90


def test_late_records_are_counted_and_force_takes_them_in(rotated):
    late = pl.concat([between(each, each + 1).head(1).with_columns(cpu=99.0) for each in (3, 40, 48)])
    upper = "SELECT bucket FROM intervals JOIN units USING (unit) WHERE upper = 99 ORDER BY 1"
    rotated.write(pl.concat([between(0, 51), late])).run()
    assert "2 records came for 2 settled units" in rotated.warnings()
    assert rotated.column(upper) == [day(48)]
    rotated.run(force=True)
    assert rotated.column(upper) == [day(3), day(40), day(48)]
    assert "came for" not in rotated.warnings()
    assert rotated.rows("SELECT count(*), count(DISTINCT unit) FROM scores") == [(153, 153)]


def test_a_rerun_has_nothing_to_do_and_a_failed_one_loses_nothing(rotated):
    assert rotated.ran() == ["monitor"]
    assert holding(rotated, 40, 52).cli("run", "--direct", "--set", "alerts.variables.no.direction=up").status
    rotated.run()
    assert rotated.value("SELECT count(*) FROM scores") == 156


def test_older_runs_show_their_archived_outliers_so_that_a_diff_finds_none_new(rotated):
    holding(rotated, 36, 52).run()
    assert rotated.rows("SELECT run_id, count(*) FROM history.scores GROUP BY 1 ORDER BY 1") == [
        (1, 2),
        (2, 2),
        (3, 156),
    ]
    assert "web-1" not in rotated.cli("diff").out


def test_a_large_database_is_copied_beside_the_stages_and_loaded_in_two_steps(rotated, tmp_path, monkeypatch):
    plain = Project(shutil.copytree(rotated.folder, tmp_path / "plain"))
    holding(plain, 36, 52).run()
    for name in ("session._SLOW_TO_COPY", "publish._MANY_ROWS", "publish.MOST_RECORDS_IN_DATABASE"):
        monkeypatch.setattr(f"_ivflow.tasks.store.{name}", 0)
    holding(rotated, 36, 52).run()
    assert_same(views(rotated, 0, 52), views(plain, 0, 52))
    assert not (rotated.folder / "ivflow.duckdb.d/drafts").exists()
    rotated.run(from_stage="aggregate")  # which reads the times that the database no longer holds
    assert_same(
        views(rotated, 0, 52), views(plain, 0, 52), "lower_record", "upper_record", "mallows_distance2"
    )


def test_a_source_that_only_ever_has_one_day_builds_a_history_and_its_counters_go_on(empty, tmp_path):
    config = SETTLING.replace("[baseline]", 'counters = ["total"]\n[baseline]') + 'total = "total"\n'
    records = RECORDS.with_columns(total=(pl.col("cpu") * 100).cast(pl.Int64).cum_sum().over("host") + 2**60)
    holding(empty.configure(config), 0, 12, records).run()
    for first in (12, 13):
        holding(empty, first, first + 1, records).run()
    whole = holding(Project(tmp_path / "whole").configure(config), 0, 14, records)
    whole.run()
    assert_same(views(empty, 0, 14), views(whole, 0, 14), "lower_record", "upper_record")


def test_a_database_is_asked_only_for_the_lookback(empty):
    def fill(records):
        with closing(sqlite3.connect(empty.folder / "db.sqlite")) as connection, connection:
            connection.execute("CREATE TABLE IF NOT EXISTS t (host, time, cpu, temp)")
            connection.executemany(
                "INSERT INTO t VALUES (?, ?, ?, ?)", records.cast({"time": pl.String}).rows()
            )

    empty.configure(
        SETTLING.replace('paths = ["*.csv"]', 'database = "db.sqlite"\nquery = "SELECT * FROM t"')
    )
    for first, end in ((0, 40), (40, 41)):
        fill(between(first, end))
        empty.run()
    assert empty.value("SELECT min(time::TIMESTAMP) FROM records") == day(34)
    assert empty.value("SELECT count(*) FROM scores") == 123
    assert "came for" not in empty.warnings()
    empty.run(force=True)
    assert empty.value("SELECT min(time::TIMESTAMP) FROM records") == day(0)


def test_a_flagged_unit_keeps_its_segments_when_its_records_go(empty):
    records = RECORDS.with_columns(zone=pl.lit("a"))
    records = pl.concat([records, scaled(records, during("web-0", 30), 3).with_columns(zone=pl.lit("b"))])
    holding(empty.configure(SETTLING + '[segments]\ncolumns = ["zone"]\n'), 20, 40, records).run()
    before = empty.rows("FROM segments")
    assert before
    holding(empty, 33, 41, records).run()
    assert empty.rows("FROM segments") == before
    assert "its records are gone" in empty.cli("segments", before[0][0]).err


def test_old_buckets_are_judged_against_their_own_time(empty):
    """The first month was ten times as noisy, which by the last one's scale would all be faults."""
    noise = pl.Series(np.random.default_rng(1).normal(0, 10, RECORDS.height)) * (RECORDS["time"] < day(30))
    holding(empty.configure(SETTLING), 0, 60, RECORDS.with_columns(pl.col("temp") + noise)).run()
    assert empty.rows("SELECT entity, bucket FROM outliers ORDER BY 2") == [
        ("web-1", day(8)),
        ("web-1", day(9)),
    ]


def test_old_buckets_get_a_model_of_their_own_time_too(empty):
    """At first temp fell as cpu rose, and later it rose with it."""
    records = machines(90, hosts=3, hours=4)
    swing = (pl.col("cpu") / pl.col("cpu").mean().over("host") - 1) * 1000
    records = records.with_columns(pl.col("temp") + swing * pl.when(time < day(60)).then(-1).otherwise(1))
    assert holding(empty.configure(SETTLING), 0, 90, records).run().outliers.is_empty()
    assert empty.value("SELECT count(*) FROM scores") == 270


def test_old_buckets_reach_the_archive_after_a_run_that_stopped_early(empty):
    holding(empty.configure(SETTLING), 0, 50).run(to_stage="fit")
    empty.run()
    assert empty.value("SELECT count(*) FROM scores") == 150
    assert empty.rows("SELECT entity, started FROM incidents") == [("web-1", day(8))]
    empty.run(force=True)
    assert empty.rows("SELECT entity, started FROM incidents") == [("web-1", day(8))]
    assert empty.rows("FROM changes") == []


def test_a_holiday_is_learnt_from_years_that_are_archived(empty):
    dates = pl.date_range(date(2019, 6, 1), date(2023, 12, 26), eager=True)
    is_quiet = (dates.dt.month() == 12) & (dates.dt.day() == 25) & (dates.dt.year() < 2023)
    calls = pl.Series(np.random.default_rng(0).normal(100, 2, len(dates))) * (1 - 0.8 * is_quiet)
    records = pl.DataFrame({"host": "a", "time": dates, "cpu": calls, "temp": calls.shuffle(0).clip(90)})
    config = SETTLING.replace('"30d"', '"100d"\nholidays = "days.csv"').replace("*.csv", "data.csv")
    empty.configure(config).write(
        "".join(f"{year}-12-25,Christmas\n" for year in range(2019, 2024)), "days.csv"
    )
    empty.write(records.head(-10)).run()
    empty.write(records.tail(20)).run()
    usual = "SELECT usual_lower FROM baseline WHERE unit = 'a / 2023-12-25' AND variable = 'cpu'"
    assert empty.value(usual) == pytest.approx(20, abs=3)


def test_a_backtest_takes_settled_buckets_for_the_records_that_are_gone(rotated):
    rotated.write(between(47, 51, scaled(RECORDS, during("web-0", 49), 2)))
    assert "web-0 is unusual" in rotated.cli("backtest", "--from", day(50).date()).out


def test_given_intervals_settle_too(empty):
    bounds = RECORDS.group_by("host", time.dt.date()).agg(
        *(
            getattr(pl.col(name), end)().alias(f"{name}_{end}")
            for name in ("cpu", "temp")
            for end in ("min", "max")
        )
    )
    holding(empty.configure(SETTLING), 0, 50, bounds).run()
    holding(empty, 45, 51, bounds).run()
    assert empty.value("SELECT count(*) FROM scores") == 153
    assert empty.value("SELECT rows_out FROM stage_runs WHERE run_id = 2 AND stage = 'fit'") == 90


def test_an_entity_that_is_missing_for_a_night_keeps_its_past_and_completes_its_last_bucket(empty):
    holding(empty.configure(SETTLING), 10, 39.5).run()
    holding(empty, 30, 39.5, RECORDS.filter(pl.col("host") != "web-2")).run()
    assert empty.value("SELECT count(*) FROM scores WHERE entity = 'web-2'") == 29
    holding(empty, 30, 41).run()
    assert empty.value("SELECT count(*) FROM scores WHERE entity = 'web-2'") == 31
    assert "came for" not in empty.warnings()


def test_an_entity_that_stopped_before_the_history_leaves_the_model_and_may_return(empty):
    records = machines(61, hosts=5, hours=4).filter(~during("web-4", 15, 45))
    holding(empty.configure(SETTLING), 0, 30, records).run()
    holding(empty, 25, 60, records).run()
    assert empty.value("SELECT rows_out FROM stage_runs WHERE run_id = 2 AND stage = 'fit'") == 120
    assert empty.value("SELECT count(*) FROM scores WHERE entity = 'web-4'") == 15
    holding(empty, 50, 61, records).run()
    assert empty.value("SELECT count(*) FROM units WHERE entity = 'web-4' AND n_records > 0") == 16


def test_a_moved_source_goes_on_and_an_unrelated_one_hides_the_old_buckets_until_it_is_back(rotated):
    old = views(rotated, 0, 21)
    rotated.write(between(35, 51), "moved/data.csv").run("source.paths=moved/data.csv")
    assert rotated.value("SELECT count(*) FROM scores") == 153
    rotated.write(between(0, 20).with_columns(host="db-" + pl.col("host")), "other/data.csv")
    rotated.run("source.paths=other/data.csv")
    assert rotated.rows("SELECT count(*), bool_and(entity LIKE 'db-%') FROM scores") == [(60, True)]
    assert rotated.column("SELECT entity FROM incidents WHERE kind = 'outlier'") == ["db-web-1"]
    assert "kept but not shown" in rotated.warnings()
    rotated.run()
    assert rotated.rows("SELECT count(*), bool_and(entity LIKE 'web-%') FROM scores") == [(153, True)]
    assert_same(views(rotated, 0, 21), old)

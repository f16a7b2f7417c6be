"""The store's promises: through a random life of a source, and in cases that are rare in one."""

from datetime import timedelta

import polars as pl
import pytest

from tests.fleet import MONITORED, day, machines
from tests.promises.sources import Database, Files
from tests.promises.steps import live

DAYS = 12
RECORDS = machines(DAYS, hosts=2, hours=3)
TIME = pl.col("time")


@pytest.mark.parametrize("source", [Files, Database])
@pytest.mark.sampled(1)
def test_the_promises_hold_through_a_short_life(tmp_path, source):
    live(tmp_path, source, seed=0, steps=6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 41))
def test_the_promises_hold_through_a_long_life(tmp_path, seed):
    live(tmp_path, Files if seed % 3 else Database, seed, steps=50)


def hour(number, hours):
    return day(number) + timedelta(hours=hours)


def record(time):
    return pl.DataFrame({"host": "web-0", "time": time, "cpu": 21.0, "temp": 50.0})


def stored(project, number, variable="cpu"):
    """After a run: how many records web-0 has on that day, and the bounds of a variable."""
    run_id = project.run(to_stage="aggregate").run_id
    return project.rows(
        "SELECT u.n_records, lower, upper FROM history.units u JOIN history.intervals USING (run_id, unit)"
        f" WHERE run_id = {run_id} AND entity = 'web-0' AND bucket = '{day(number)}'"
        f" AND variable = '{variable}'"
    )


@pytest.fixture
def fleet(empty):
    empty.configure(MONITORED).write(RECORDS).run(to_stage="aggregate")
    return empty


@pytest.mark.slow
def test_a_kept_run_shows_the_same_after_an_older_one_is_removed(empty):
    empty.configure(MONITORED + "[store]\nkeep_runs = 2").write(RECORDS).run()
    empty.write(record(hour(2, 4)), "first.csv").run()
    before = empty.rows("FROM history.scores WHERE run_id = 2 ORDER BY unit")
    empty.write(record(hour(3, 4)), "second.csv").run()
    assert empty.rows("FROM history.scores WHERE run_id = 2 ORDER BY unit") == before


@pytest.mark.parametrize("hours", [1, 3])
@pytest.mark.parametrize(("number", "added"), [(2, 0), (DAYS - 2, 1)])
@pytest.mark.sampled(1)
def test_a_late_record_in_the_lost_part_of_a_bucket_harms_no_other(empty, number, added, hours):
    records, count = machines(DAYS, hosts=2, hours=hours), 24 // hours + added
    stored(empty.configure(MONITORED).write(records), number)
    empty.write(records.filter(hour(number, 9) <= TIME)).write(record(hour(number, 1.5)), "late.csv")
    assert stored(empty, number)[0][0] == count
    (empty.folder / "late.csv").rename(empty.folder / "renamed.csv")
    assert stored(empty, number)[0][0] == count


@pytest.mark.slow
def test_the_records_of_a_cut_bucket_stay_held(fleet):
    stored(fleet.write(RECORDS.filter(hour(DAYS - 2, 12) <= TIME)), DAYS - 2)
    stored(fleet.write(record(hour(DAYS - 1, 4)), "first.csv"), DAYS - 2)
    assert stored(fleet.write(record(hour(DAYS - 2, 16)), "second.csv"), DAYS - 2)[0][0] == 9


def test_the_middle_of_a_bucket_stays_when_its_file_is_overwritten_with_the_rest(empty):
    records = machines(DAYS, hosts=2, hours=1)
    empty.configure(MONITORED).write(records.filter(hour(DAYS - 1, 6) > TIME), "dump.csv")
    for first, end in ((6, 12), (12, 18), (18, 24)):
        empty.write(
            records.filter(TIME.is_between(hour(DAYS - 1, first), hour(DAYS - 1, end), "left")), "today.csv"
        )
        assert stored(empty, DAYS - 1)[0][0] == end


def test_a_corrected_record_at_the_edge_of_a_remnant_counts_once(fleet):
    left = RECORDS.filter(hour(DAYS - 2, 12) <= TIME)
    stored(fleet.write(left), DAYS - 2)
    corrected = left.with_columns(cpu=pl.when(hour(DAYS - 2, 12) == TIME).then(99.0).otherwise("cpu"))
    ((count, _, upper),) = stored(fleet.write(corrected), DAYS - 2)
    assert (count, upper) == (8, 99)


@pytest.mark.slow
def test_an_edit_is_undone_although_a_column_was_renamed_since(fleet):
    config = MONITORED + '[variables]\ncpu = "cpu"\ntemp = "{}"\n'
    before = stored(fleet.configure(config.format("temp")), 2, "temp")
    assert stored(fleet.configure(config.format("temp * 2")), 2, "temp") != before
    fleet.write(RECORDS.filter(day(5) <= TIME).rename({"temp": "heat"}))
    stored(fleet.configure(config.format("heat * 2")), 2, "temp")
    assert stored(fleet.configure(config.format("heat")), 2, "temp") == before


@pytest.mark.slow
def test_another_bucket_size_reads_a_column_under_its_earlier_name_too(fleet):
    config = MONITORED + '[variables]\ncpu = "cpu"\ntemp = "{}"\n'
    stored(fleet.configure(config.format("temp")), 2)
    fleet.write(record(hour(DAYS - 1, 4)).rename({"temp": "heat"}), "new.csv")
    stored(fleet.configure(config.format("heat")), 2)
    own = RECORDS.filter(TIME.is_between(day(4), day(6), closed="left"), host="web-0")["temp"]
    fleet.configure(config.format("heat").replace("1d", "2d"))
    assert stored(fleet, 4, "temp") == [(16, own.min(), own.max())]


@pytest.mark.slow
def test_a_judgment_stands_after_some_runs_with_one_baseline_for_all(empty):
    empty.configure(MONITORED).write(RECORDS).run()
    empty.write(RECORDS.filter(day(DAYS - 5) <= TIME))
    empty.configure(MONITORED + "[aggregate]\ntrim = [0.2, 0.8]").run()
    assert any("all units share one" in message for (message,) in empty.rows("SELECT message FROM warnings"))
    empty.configure(MONITORED).run()
    assert empty.rows(f"SELECT DISTINCT scored_in FROM scores WHERE bucket < '{day(DAYS - 5)}'") == [(1,)]


@pytest.mark.slow
def test_other_hashes_of_records_lose_and_rescore_nothing(empty, monkeypatch):
    """Polars may hash differently in its next version."""
    query = "SELECT unit, n_records, scored_in FROM units LEFT JOIN scores USING (unit) ORDER BY unit"
    empty.configure(MONITORED).write(RECORDS).run()
    before, hash_rows = empty.rows(query), pl.DataFrame.hash_rows
    monkeypatch.setattr(pl.DataFrame, "hash_rows", lambda frame: hash_rows(frame, seed=1))
    empty.write(RECORDS.filter(hour(2, 12) <= TIME)).run()
    assert empty.rows(query) == before
    assert not empty.rows("FROM dropped")


@pytest.mark.slow
def test_forget_spares_the_days_outside_its_range_while_buckets_are_weeks(fleet):
    before = stored(fleet, 5)
    fleet.write(RECORDS.filter(day(7) <= TIME)).configure(MONITORED.replace("1d", "1w"))
    stored(fleet, 7)
    assert fleet.cli("forget", "--from", day(8).date()).status == 0
    assert stored(fleet.configure(MONITORED), 5) == before


@pytest.mark.slow
def test_forget_spares_a_day_that_has_the_label_of_a_longer_bucket(fleet):
    before = stored(fleet, 4)
    stored(fleet.configure(MONITORED.replace("1d", "2d")), 4)
    assert fleet.cli("forget", "--from", day(5).date()).status == 0
    assert stored(fleet.write(RECORDS.filter(day(7) <= TIME)).configure(MONITORED), 4) == before


def test_records_are_still_held_after_runs_with_other_buckets(fleet):
    fleet.configure(MONITORED.replace("1d", "1w") + "[store]\nkeep_records = 1")
    stored(fleet.write(record(hour(DAYS - 1, 4))), 7)
    assert stored(fleet.configure(MONITORED), DAYS - 1)[0][0] == 9


def test_a_file_that_is_cut_in_a_number_changes_no_bucket(fleet):
    before = stored(fleet, DAYS - 2, "temp")
    text = RECORDS.filter(hour(DAYS - 2, 12) >= TIME)[:-1].write_csv()
    assert stored(fleet.write(text[:-5]), DAYS - 2, "temp") == before


@pytest.mark.slow
def test_a_late_record_harms_no_absent_bucket_after_an_outage(empty):
    records = machines(30, hosts=2, hours=3).filter(~TIME.is_between(day(22), day(25), closed="left"))
    before = stored(empty.configure(MONITORED).write(records), 27)
    stored(empty.write(records.filter(day(20) > TIME)), 27)
    assert stored(empty.write(record(hour(27, 4)), "late.csv"), 27)[0][0] >= before[0][0]


@pytest.mark.slow
def test_a_doubled_load_beside_a_gap_does_not_take_the_place_of_what_the_gap_held(empty):
    records = machines(DAYS, hosts=2, hours=1)
    empty.configure(MONITORED).write(records).run(to_stage="aggregate")
    empty.write(left := records.filter(hour(DAYS - 1, 12) > TIME)).write(
        record(hour(DAYS - 1, 23.5)), "late.csv"
    )
    assert stored(empty, DAYS - 1)[0][0] == 25
    empty.write(pl.concat([left, left.filter(day(DAYS - 1) <= TIME)]))
    assert stored(empty, DAYS - 1)[0][0] == 37

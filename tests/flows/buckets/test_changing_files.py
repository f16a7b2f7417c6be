"""Absence deletes nothing, present records win, and a stray record harms no other."""

from datetime import timedelta

import polars as pl
import pytest

from _ivflow.tasks.stages import fit
from ivflow import InputError, IvflowError
from tests.fleet import day, during, machines, scaled
from tests.nights import NIGHTLY, RECORDS, assert_intervals, between, holding, label, rows, scored_by, time
from tests.support import Project

ALERTS = "SELECT kind, entity, bucket FROM alerts ORDER BY raised_at, entity"


def test_a_file_that_is_overwritten_each_night_beside_a_first_dump_loses_no_day(monitor):
    for number in (30, 31, 32):
        holding(monitor, number, number + 1, name="today.csv").run()
    assert_intervals(monitor, between(0, 33))
    assert monitor.value("SELECT count(*) FROM scores") == 99
    assert (monitor.rows(ALERTS), monitor.warnings()) == ([], "")


@pytest.mark.slow
def test_a_file_that_is_overwritten_in_the_middle_of_a_day_loses_neither_half(monitor):
    for first, end in ((30, 30.25), (30.25, 30.5), (30.5, 31.5), (31.5, 32)):
        holding(monitor, first, end).run()
    assert_intervals(monitor, between(0, 32))
    assert (monitor.rows("FROM dropped"), monitor.rows(ALERTS)) == ([], [])


@pytest.mark.parametrize(("first", "end"), [(10.4, 30), (0, 20.6), (10.4, 10.7), (29.95, 31)])
@pytest.mark.sampled(1)
def test_a_cut_at_any_point_leaves_the_stored_buckets_and_their_scores(monitor, first, end):
    scores = rows(monitor, "scores", 0, 30)
    holding(monitor, first, end).run()
    assert_intervals(monitor, between(0, max(end, 30)))
    assert rows(monitor, "scores", 0, 30).equals(scores)
    assert monitor.rows("FROM dropped") == []


def test_a_late_record_is_added_to_a_recent_bucket_and_listed_for_an_older_one(monitor):
    one = between(0.5, 0.51).head(1).with_columns(cpu=20.5)
    older, recent = (one.with_columns(time + timedelta(days=each, minutes=5)) for each in (12, 28))
    for end in (31, 32):
        monitor.write(pl.concat([between(end - 2, end), older, recent])).run()
        assert_intervals(monitor, pl.concat([between(0, end), recent]))
        assert monitor.rows("SELECT stage, _unit, cpu FROM dropped") == [
            ("aggregate", label("web-0", 12), 20.5)
        ]
    assert "1 record came for buckets whose other records are gone" in monitor.warnings()
    assert monitor.rows(ALERTS) == []


def test_a_corrected_value_counts_however_old_and_only_its_unit_is_scored_again(monitor):
    corrected = between(0, 30, scaled(RECORDS, during("web-2", 3.5, 0.01), 5))
    monitor.write(corrected).run()
    assert_intervals(monitor, corrected)
    assert scored_by(monitor, 2) == [label("web-2", 3)]
    verdicts = f"SELECT verdict FROM history.scores WHERE unit = '{label('web-2', 3)}' ORDER BY run_id"
    assert monitor.column(verdicts) == ["regular", "extreme"]


@pytest.mark.parametrize("by_date", [False, True], ids=["times", "dates alone"])
@pytest.mark.sampled(1)
def test_removing_a_doubled_load_or_scattered_records_is_a_correction(empty, by_date):
    def saved(records):
        return records.with_columns(time.dt.date()) if by_date else records

    clean = between(0, 12)
    empty.configure(NIGHTLY).write(saved(pl.concat([clean, between(11, 12)]))).run()
    assert empty.value("SELECT max(n_records) FROM units") == 24
    thinned = clean.filter(~(during("web-0", 5) & time.dt.hour().is_in([0, 8, 14])))
    empty.write(saved(thinned)).run()
    assert_intervals(empty, thinned)


@pytest.mark.slow
def test_rotating_exports_that_overlap_loses_nothing_when_their_copies_are_removed(empty):
    holding(empty.configure(NIGHTLY + "[dedupe]\nexact = true\n"), 0, 10.7, name="1.csv")
    holding(empty, 10.3, 20, name="2.csv").run()
    (empty.folder / "1.csv").unlink()
    empty.run()
    assert_intervals(empty, between(0, 20))
    assert scored_by(empty, 2) == []


@pytest.mark.slow
def test_a_cut_among_records_of_one_date_is_kept_until_the_bucket_is_forgotten(empty):
    dated = between(0, 12).with_columns(time.dt.date())
    empty.configure(NIGHTLY).write(dated).run()
    empty.write(dated.slice(2 * 36 + 18)).run()
    assert_intervals(empty, between(0, 12))
    assert (
        f"kept as stored, although the source now has fewer of their records: {label('web-0', 2)}"
        in empty.warnings()
    )
    assert empty.cli("forget", "--from", day(2).date(), "--to", day(2).date()).status == 0
    empty.run()
    assert_intervals(empty, pl.concat([between(0, 2), between(2.5, 12)]))


def test_a_renamed_file_gives_its_name_to_the_bounds_and_nothing_is_scored_again(monitor):
    (monitor.folder / "data.csv").rename(monitor.folder / "old.csv")
    monitor.run()
    assert monitor.column("SELECT DISTINCT split_part(lower_record, ':', 1) FROM intervals") == ["old.csv"]
    assert scored_by(monitor, 2) == []
    assert monitor.value("SELECT count(*) FROM _store.intervals") == 180


@pytest.mark.parametrize("hosts", [["web-0", "web-1", "web-2"], ["web-0"]], ids=["all", "one"])
@pytest.mark.slow
def test_once_a_misdated_file_is_removed_the_others_are_scored_and_told_as_before(monitor, hosts):
    monitor.write(between(60, 61).filter(pl.col("host").is_in(hosts)), "wrong.csv").run()
    (monitor.folder / "wrong.csv").unlink()
    records = scaled(RECORDS, during("web-0", 31) | during("web-2", 58) | during("web-0", 60), 3)
    told = (
        "SELECT kind, entity, bucket FROM alerts WHERE run_id > 2 AND kind <> 'resolved' ORDER BY raised_at"
    )
    for end in (31, 32, 58, 59, 61):
        holding(monitor, 0, end, records).run()
        assert monitor.value(f"SELECT count(*) FROM scores WHERE bucket < '{day(end)}'") == 3 * end
        assert monitor.value("SELECT count(*) FROM units WHERE n_records = 0") == 0
    assert monitor.rows(told) == [
        ("outlier", *each) for each in (("web-0", day(31)), ("web-2", day(58)), ("web-0", day(60)))
    ]
    assert_intervals(monitor, between(0, 61, records))


def test_a_run_that_fails_after_aggregate_keeps_its_buckets(monitor, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(fit, "run", lambda context: 1 / 0)
        with pytest.raises(IvflowError):
            holding(monitor, 30, 31).run()
    assert monitor.value("SELECT count(*) FROM units") == 90
    holding(monitor, 31, 32).run()
    assert_intervals(monitor, between(0, 32))
    assert len(scored_by(monitor, 3)) == 6


@pytest.mark.slow
def test_a_source_that_only_ever_has_one_day_builds_a_history_from_nothing(empty):
    empty.configure(NIGHTLY)
    statuses = [holding(empty, each, each + 1).cli("run", "--direct").status for each in range(4)]
    assert statuses == [2, 0, 0, 0]
    assert_intervals(empty, between(0, 4))


@pytest.mark.slow
def test_counters_go_on_from_readings_that_the_source_has_lost(empty, tmp_path):
    config = NIGHTLY.replace("[baseline]", 'counters = ["total"]\n[baseline]') + 'total = "total"\n'
    records = RECORDS.with_columns(total=(pl.col("cpu") * 100).cast(pl.Int64).cum_sum().over("host") + 2**60)
    for first, end in ((0, 12), (3, 12), (12, 13), (13, 14)):
        holding(empty.configure(config), first, end, records).run()
    whole = holding(Project(tmp_path / "whole").configure(config), 0, 14, records)
    whole.run()
    query = "SELECT * EXCLUDE (lower_record, upper_record) FROM intervals ORDER BY ALL"
    assert empty.rows(query) == whole.rows(query)


@pytest.mark.slow
def test_an_entity_that_is_missing_for_a_night_keeps_its_past_and_completes_its_last_bucket(empty):
    holding(empty.configure(NIGHTLY), 10, 39.5).run()
    holding(empty, 30, 39.5, RECORDS.filter(pl.col("host") != "web-2")).run()
    assert empty.value("SELECT count(*) FROM scores WHERE entity = 'web-2'") == 29
    holding(empty, 30, 41).run()
    assert_intervals(empty, between(10, 41))


@pytest.mark.slow
def test_given_intervals_stay_too(empty):
    ends = {
        f"{name}_{end}": getattr(pl.col(name), end)() for name in ("cpu", "temp") for end in ("min", "max")
    }
    bounds = RECORDS.group_by("host", time.dt.date()).agg(**ends)
    holding(empty.configure(NIGHTLY), 0, 20, bounds).run()
    holding(empty, 15, 21, bounds).run()
    assert (empty.value("SELECT count(*) FROM scores"), len(scored_by(empty, 2))) == (63, 3)


@pytest.mark.slow
def test_the_latent_moments_are_those_of_all_records_after_new_and_corrected_ones(monitor, tmp_path):
    records = between(0, 32, scaled(RECORDS, during("web-0", 4.5, 0.01), 2))
    holding(monitor, 0, 31, records).run()
    holding(monitor, 20, 32, records).run()
    whole = Project(tmp_path / "whole").configure(NIGHTLY).write(records)
    whole.run()
    for query in (
        "FROM latent ORDER BY ALL",
        "FROM cutoffs",
        f"SELECT unit, distance2 FROM scores WHERE bucket = '{day(31)}'",
    ):
        assert monitor.rows(query) == whole.rows(query)


@pytest.mark.slow
def test_a_moved_source_goes_on_and_an_unrelated_one_is_refused(monitor):
    holding(monitor.configure(NIGHTLY.replace("*.csv", "moved/*.csv")), 25, 31, name="moved/a.csv").run()
    monitor.write(machines(20).with_columns(host="db-" + pl.col("host")), "other/a.csv")
    with pytest.raises(InputError, match="another source") as refusal:
        monitor.configure(NIGHTLY.replace("*.csv", "other/*.csv")).run()
    assert "name another `database`" in refusal.value.hint
    assert_intervals(monitor, between(0, 31))


def test_forget_removes_buckets_from_every_run_and_those_of_the_source_come_back(monitor):
    holding(monitor, 20, 31).run()
    said = monitor.cli("forget", "--entity", "web-1", "--from", day(8).date(), "--to", day(21).date()).out
    assert "Forgetting 14 buckets" in said
    gone = during("web-1", 8, 14)
    assert_intervals(monitor, between(0, 31).filter(~gone))
    assert monitor.value("SELECT count(*) FROM history.outliers") == 0
    monitor.run()
    assert_intervals(monitor, between(0, 31).filter(~during("web-1", 8, 12)))
    assert monitor.rows("FROM incidents") == []
    assert "No stored bucket matches" in monitor.cli("forget", "--entity", "web-9").out


@pytest.mark.slow
def test_a_forgotten_bucket_is_not_told_as_silent_but_a_later_silence_is(monitor):
    holding(monitor, 30, 31).run()
    monitor.cli("forget", "--entity", "web-0", "--from", day(29).date(), "--to", day(29).date())
    holding(monitor, 31, 34, RECORDS.filter(~during("web-0", 32))).run()
    assert monitor.rows("SELECT entity, bucket FROM alerts WHERE kind = 'silent'") == [("web-0", day(32))]

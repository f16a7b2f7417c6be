"""A trial is not the truth, and a variable's history is its own."""

import json

import polars as pl
import pytest

from tests.fleet import day, during, scaled
from tests.nights import NIGHTLY, RECORDS, assert_intervals, between, holding, label, rows, scored_by

HUNDREDFOLD = RECORDS.with_columns(pl.col("cpu") * 100)


@pytest.mark.slow
def test_a_trial_shows_only_in_history_and_no_run_builds_on_it(monitor):
    monitor.configure(NIGHTLY + '[report]\npath = "r.html"\n[export]\npath = "out"\n')
    said = holding(monitor, 0, 31).cli("run", "--direct", "--set", "variables.cpu=cpu * 100").out
    assert "Run 2 is a trial" in said
    assert monitor.column("SELECT status FROM runs") == ["succeeded", "trial"]
    assert not {"r.html", "out"} & {each.name for each in monitor.folder.iterdir()}
    assert_intervals(monitor, between(0, 30))
    upper = f"SELECT upper FROM history.intervals WHERE unit = '{label('web-0', 0)}' AND variable = 'cpu'"
    first, trial = monitor.column(f"{upper} ORDER BY run_id")
    assert trial == pytest.approx(100 * first)
    holding(monitor, 1, 31).run()
    assert_intervals(monitor, between(0, 31))
    assert len(scored_by(monitor, 1)) == 90
    assert json.loads((monitor.folder / "out/ivflow-export.json").read_text())["run_id"] == 3


def test_without_alerts_a_run_with_overrides_shows_in_main_but_is_not_built_on(empty):
    holding(empty.configure(NIGHTLY.replace("[alerts]\nresolved = true\n", "")), 0, 12).run()
    assert empty.run("variables.cpu=cpu * 100").status == "succeeded"
    assert_intervals(empty, between(0, 12, HUNDREDFOLD))
    holding(empty, 1, 13).run()
    assert_intervals(empty, between(0, 13))


def test_a_new_variable_is_watched_and_the_others_are_still_learnt_from_all_their_days(monitor):
    records = RECORDS.with_columns(load=pl.col("temp").shuffle(1))
    holding(monitor.configure(NIGHTLY + 'load = "load"\n'), 20, 31, records).run()
    assert_intervals(monitor, between(0, 31))
    assert_intervals(monitor, between(20, 31, records), "load")
    assert monitor.value("SELECT rows_out FROM stage_runs WHERE run_id = 2 AND stage = 'fit'") == 93
    assert monitor.rows("FROM alerts") == []
    holding(monitor, 20, 32, scaled(records, during("web-0", 31), 1.2, "load")).run()
    assert monitor.rows("SELECT entity, top_variable FROM incidents WHERE status = 'open'") == [
        ("web-0", "load")
    ]


@pytest.mark.slow
def test_a_changed_variable_learns_only_from_its_new_cells_and_a_reversal_restores_the_old(monitor):
    holding(monitor.configure(NIGHTLY.replace('"cpu"', '"cpu * 100"')), 10, 30).run()
    assert_intervals(monitor, pl.concat([between(0, 10), between(10, 30, HUNDREDFOLD)]))
    assert 'the variable "cpu" had another meaning in 30 units' in monitor.warnings()
    assert monitor.value(f"SELECT count(*) FROM outliers WHERE bucket >= '{day(10)}'") == 0
    holding(monitor.configure(NIGHTLY), 25, 31).run()
    assert_intervals(monitor, between(0, 31))
    assert monitor.column("SELECT unit FROM outliers ORDER BY 1") == [label("web-1", 8), label("web-1", 9)]
    assert monitor.rows("SELECT DISTINCT n_variables FROM scores") == [(2,)]


@pytest.mark.parametrize("expression", ["busy", "coalesce(busy, cpu)"])
@pytest.mark.sampled(1)
def test_a_variable_that_follows_a_renamed_column_keeps_its_history(monitor, expression):
    holding(monitor, 20, 30).write(between(30, 31).rename({"cpu": "busy"}), "new.csv")
    monitor.configure(NIGHTLY.replace('"cpu"', f'"{expression}"')).run()
    assert_intervals(monitor, between(0, 31))
    assert len(scored_by(monitor, 2)) == 3
    assert "another meaning" not in monitor.warnings()


def test_a_variable_that_reads_another_column_that_was_always_there_has_changed(monitor):
    holding(monitor.configure(NIGHTLY.replace('cpu = "cpu"', 'cpu = "temp"')), 10, 30).run()
    assert 'the variable "cpu" had another meaning in 30 units' in monitor.warnings()


@pytest.mark.slow
def test_another_bucket_size_has_a_history_of_its_own_and_the_first_returns(monitor):
    holding(monitor.configure(NIGHTLY.replace('"1d"', '"1w"') + "[store]\nkeep_runs = 1\n"), 7, 70).run()
    assert monitor.rows("SELECT count(*), min(n_records) FROM scores JOIN units USING (unit)") == [(27, 84)]
    assert "the earlier buckets are kept" in monitor.warnings()
    holding(monitor.configure(NIGHTLY), 28, 31).run()
    assert_intervals(monitor, between(0, 31))
    assert len(scored_by(monitor, 1)) == 90


def test_a_renamed_unit_column_keeps_the_history(monitor):
    monitor.write(between(30, 31).rename({"host": "machine"})).configure(
        NIGHTLY.replace('["host"]', '["machine"]')
    )
    monitor.run()
    assert_intervals(monitor, between(0, 31))


@pytest.mark.slow
def test_a_setting_that_leaves_out_or_relabels_present_records_removes_their_units(monitor):
    holding(
        monitor.configure(NIGHTLY.replace("[baseline]", "where = \"host <> 'web-2'\"\n[baseline]")), 10, 30
    ).run()
    assert_intervals(monitor, between(0, 30).filter(~during("web-2", 10, 20)))
    spaced = between(10, 30).with_columns(pl.col("host").replace("web-0", "web  0"))
    monitor.configure(NIGHTLY).write(spaced).run()
    monitor.configure(NIGHTLY.replace("[baseline]", "trim_labels = true\n[baseline]")).run()
    assert monitor.column("SELECT DISTINCT entity FROM units WHERE entity LIKE 'web %'") == ["web 0"]


def test_the_keys_of_an_earlier_init_still_run(monitor):
    config = NIGHTLY.replace("[baseline]\n", 'lookback = "7d"\n[baseline]\nhistory = "400d"\n')
    scores = rows(monitor, "scores").drop("scored_in")
    monitor.configure(config + "[store]\nkeep_full_runs = 1\n").run()
    assert rows(monitor, "scores").drop("scored_in").equals(scores)

"""A judgment stands, and what is stored agrees with what was told."""

import json

import polars as pl
import pytest

from tests.fleet import day, during, machines, scaled
from tests.nights import NIGHTLY, RECORDS, holding, label, rows, scored_by

VIEWS = ("units", "intervals", "baseline", "scores", "shapley", "cells", "explanations", "interactions")
FAULTY = scaled(RECORDS, during("web-0", 30), 3)
BEHIND_THE_PEAK = (
    "SELECT top_variable, distance2, arg_max(variable, value), sum(value) FROM incidents JOIN incident_units"
    " USING (incident_id) JOIN history.shapley USING (run_id, unit)"
    " WHERE unit = peak_unit AND entity = 'web-0' GROUP BY ALL"
)


def test_a_night_explains_and_stores_only_its_own_units(monitor):
    before = {view: rows(monitor, view) for view in VIEWS}
    holding(monitor, 0, 31).run()
    assert all(rows(monitor, view, 0, 30).equals(frame) for view, frame in before.items())
    counts = "SELECT stage, rows_out FROM stage_runs WHERE run_id = 2 AND stage IN ('fit', 'explain')"
    assert monitor.rows(counts) == [("fit", 93), ("explain", 3)]
    assert monitor.value("SELECT rows_in FROM stage_runs WHERE run_id = 2 AND stage = 'aggregate'") == 36
    for table in ("intervals", "baseline", "shapley", "cells"):
        assert monitor.value(f"SELECT count(*) FROM _store.{table}") == 2 * 93
    assert monitor.ran() == ["monitor"]


def test_a_new_setting_scores_everything_again_and_history_keeps_the_earlier_judgments(monitor):
    holding(monitor, 30, 31).run()
    monitor.configure(NIGHTLY + "[explain]\ncell_level = 0.5\n").run()
    counts = "SELECT run_id, scored_in, count(*) FROM history.scores GROUP BY ALL ORDER BY ALL"
    assert monitor.rows(counts) == [(1, 1, 90), (2, 1, 90), (2, 2, 3), (3, 3, 93)]


@pytest.mark.slow
def test_from_and_force_take_a_range_and_an_entity(monitor):
    monitor.run(from_stage="fit", entities=["web-2"], since=str(day(3).date()), until=str(day(4).date()))
    assert scored_by(monitor, 2) == [label("web-2", 3), label("web-2", 4)]
    assert monitor.value("SELECT rows_in FROM stage_runs WHERE run_id = 2 AND stage = 'aggregate'") == 24
    assert monitor.cli("run", "--direct", "--force", "--since", day(29).date()).status == 0
    assert len(scored_by(monitor, 3)) == 3
    assert monitor.ran() == ["monitor"]
    monitor.run(force=True)
    assert len(scored_by(monitor, 5)) == 90
    assert "say what --from or --force redoes" in monitor.cli("run", "--entity", "web-2").err


def test_a_mark_scores_its_entity_again_from_the_incident_on(monitor):
    monitor.cli("mark", monitor.value("SELECT incident_id FROM incidents"), "expected")
    monitor.run()
    assert scored_by(monitor, 2) == [label("web-1", each) for each in range(8, 30)]
    assert monitor.rows("FROM outliers") == []


@pytest.mark.slow
def test_an_incident_joins_to_the_judgment_that_was_told_after_a_correction_and_pruning(monitor):
    holding(monitor.configure(NIGHTLY + "[store]\nkeep_runs = 1\n"), 0, 31, FAULTY).run()
    ((told, distance2, *stored),) = monitor.rows(BEHIND_THE_PEAK)
    assert (told, stored) == ("cpu", ["cpu", pytest.approx(distance2)])
    for end in (32, 33):
        holding(monitor, 0, end, scaled(RECORDS, during("web-0", 30), 1.1, "temp")).run()
    assert monitor.column("SELECT run_id FROM runs") == [4]
    assert monitor.value(f"SELECT top_variable FROM scores WHERE unit = '{label('web-0', 30)}'") == "temp"
    assert monitor.rows(BEHIND_THE_PEAK) == [(told, distance2, "cpu", pytest.approx(distance2))]
    assert monitor.value("SELECT count(*) FROM _store.shapley") == 2 * (99 + 1)


@pytest.mark.slow
def test_a_bucket_that_alerted_stays_as_it_was_told_when_its_level_becomes_usual(monitor):
    records = scaled(RECORDS, during("web-0", 30, 50), 1.5)
    for end in (31, 50, 80):
        holding(monitor, 0, end, records).run()
    assert monitor.rows("SELECT bucket, severity FROM alerts WHERE kind = 'outlier'") == [
        (day(30), "critical")
    ]
    assert monitor.rows(f"SELECT verdict, scored_in FROM scores WHERE unit = '{label('web-0', 30)}'") == [
        ("extreme", 2)
    ]


def test_an_events_alert_joins_to_all_of_its_incidents(empty):
    records = scaled(machines(21, hosts=5, hours=2), pl.col("time") >= day(20), 3)
    empty.configure(NIGHTLY).write(records).run()
    query = (
        "SELECT count(DISTINCT alert_id), list(i.entity ORDER BY i.entity), bool_and(a.event_id = i.event_id)"
        " FROM alerts a JOIN alert_incidents l USING (alert_id)"
        " JOIN incidents i ON i.incident_id = l.incident_id"
    )
    assert empty.rows(query) == [(1, [f"web-{each}" for each in range(5)], True)]


@pytest.mark.slow
def test_later_runs_change_nothing_that_is_asked_of_an_earlier_one(monitor):
    holding(monitor, 0, 31, scaled(RECORDS, during("web-1", 8, 2), 1 / 3)).run()
    regular = label("web-0", 3)
    before = monitor.cli("diff", 1, 2).out, monitor.cli("explain", regular, "--run", 1).out
    assert (before[0].count("resolved"), f"{regular} is regular" in before[1]) == (2, True)
    holding(monitor, 25, 32).run()
    assert (monitor.cli("diff", 1, 2).out, monitor.cli("explain", regular, "--run", 1).out) == before
    assert monitor.cli("report", "--run", 1).status == 0

    monitor.configure(NIGHTLY.replace("[fit]\n", "[fit]\nfrom_run = 1\n")).run()
    distances = (
        "SELECT distance2 FROM history.scores WHERE run_id = {} AND entity = 'web-0' ORDER BY unit LIMIT 30"
    )
    assert len(scored_by(monitor, 4)) == 96
    assert monitor.column(distances.format(4)) == pytest.approx(monitor.column(distances.format(1)), rel=1e-6)


@pytest.mark.slow
def test_a_flagged_unit_keeps_its_segments_when_its_records_go_and_it_is_scored_again(empty):
    records = RECORDS.with_columns(zone=pl.lit("a"))
    records = pl.concat([records, scaled(records, during("web-0", 30), 3).with_columns(zone=pl.lit("b"))])
    holding(empty.configure(NIGHTLY + '[segments]\ncolumns = ["zone"]\n'), 20, 40, records).run()
    before = empty.rows("FROM segments")
    assert before
    holding(empty, 33, 41, records).run(force=True)
    assert empty.rows("FROM segments") == before
    assert "its records are gone" in empty.cli("segments", before[0][0]).err


@pytest.mark.slow
def test_a_backtest_gives_the_webhooks_json_and_takes_stored_buckets_for_lost_records(monitor):
    holding(monitor, 28, 33, FAULTY)
    alerts = json.loads(monitor.cli("backtest", "--from", day(30).date(), "--format", "json").out)
    assert [(each["kind"], each["entity"], each["raised_at"]) for each in alerts] == [
        ("outlier", "web-0", f"{day(31).isoformat()}+00:00"),
        ("resolved", "web-0", f"{day(32).isoformat()}+00:00"),
    ]
    assert alerts[0]["incidents"][0]["variables"][0]["variable"] == "cpu"
    assert monitor.column("SELECT run_id FROM runs") == [1]

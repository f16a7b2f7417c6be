"""Alerts over many nights, through a real webhook."""

import os
import re
import signal
import sys
import threading
from datetime import datetime, timedelta
from unittest.mock import patch

import duckdb
import polars as pl
import pytest

from _ivflow.flows import execution
from _ivflow.flows.backtest import backtest
from _ivflow.flows.request import Request
from ivflow import InputError
from tests.fleet import MONITORED, day, during, machines, scaled
from tests.lost_alerts import kill_nightly
from tests.receiver import SECRET, receiver
from tests.support import BASIC, client, readings

ALERTING = MONITORED + '[alerts]\nnotify_env = ["HOOK"]\n'
time = pl.col("time")


@pytest.fixture
def hook(monkeypatch):
    with receiver() as own:
        monkeypatch.setenv("HOOK", own.url)
        yield own


def ids(hook):
    return [name for message in hook.messages for name in re.findall(r"Alert (\w+);", message["message"])]


@pytest.mark.slow
def test_sixty_nights_tell_each_real_event_once_and_nothing_else(empty, hook):
    records = machines(days=75, hosts=6).filter(
        time != datetime(2025, 3, 30, 1),  # Lisbon's clocks go forward
        ~during("web-5", 0, 30),  # new
        ~during("web-4", 36, 99),  # retired
        ~during("web-3", 55, 2),
    )
    records = scaled(records, during("web-0", 45, 3), 2)
    source = (
        'every = "1d"\ntimezone = "Europe/Lisbon"\ndelay = "3h"\n[variables]\ncpu = "cpu"\ntemp ='
        ' "temp"\nn = "count(*)"\n'
    )
    empty.configure(ALERTING.replace('every = "1d"\n', source) + "[store]\nkeep_runs = 3\n")
    heard = {}
    for night in range(16, 76):
        now = day(night) + timedelta(hours=2 if night % 7 == 0 else 6)  # the day has just begun
        arrival = time + pl.when(host="web-1").then(timedelta(hours=3)).otherwise(timedelta())
        empty.write(records.filter(arrival < now))
        if night in (37, 46):
            empty.run("detect.mild=0.2")
            empty.run(alerts=False)
        hook.down = night in (46, 47)
        empty.run()
        heard |= dict.fromkeys(set(ids(hook)) - heard.keys(), night)
    told = empty.rows("SELECT alert_id, kind, entity, bucket, delivered FROM alerts")
    assert [(heard[name], *rest) for name, *rest in told] == [
        (37, "silent", "web-4", day(36), True),
        (48, "outlier", "web-0", day(45), True),
        (50, "resolved", "web-0", day(47), True),
        (57, "silent", "web-3", day(55), True),
        (58, "resolved", "web-3", day(56), True),
        (67, "resolved", "web-4", day(63), True),
    ]
    assert len(ids(hook)) == 6
    assert empty.column("SELECT text FROM alerts")[-1] == (
        f"Closed: web-4 was silent for 28 buckets from {day(36).date()}. It has had no values since."
    )
    assert empty.rows(
        "SELECT entity, started, buckets, status FROM incidents SEMI JOIN alerts USING"
        " (incident_id) ORDER BY 1"
    ) == [
        ("web-0", day(45), 3, "closed"),
        ("web-3", day(55), 2, "closed"),
        ("web-4", day(36), 28, "closed"),
    ]


@pytest.mark.slow
def test_the_first_run_tells_only_of_its_last_buckets_and_a_pause_skips_nothing(empty, hook):
    records = scaled(machines(50), during("web-0", 20) | during("web-1", 38) | during("web-2", 41), 3)
    done = (
        empty.configure(ALERTING)
        .write(records.filter(time < day(39)))
        .cli("run", "--direct", "--fail-on", "alerts")
    )
    assert done.status == 3
    assert re.search(r"1 incident open; 1 new alert.*\n.*\n\w+ +web-1 +extreme +2025-04-10", done.out)
    assert re.fullmatch(
        r"web-1 is unusual \(extreme\) since 2025-04-10:"
        r" cpu spans 1\S+ to 1\S+; usual then is 3\S+ to 4\S+\.\n"
        r"Alert \w+; more: ivflow explain web-1",
        hook.messages[0]["message"].replace("\r", ""),
    )
    assert "web-1 / 2025-04-10 is an extreme outlier" in empty.cli("explain", "web-1").out
    assert empty.cli("run", "--direct", "--fail-on", "alerts").status == 0
    assert empty.cli("run", "--direct", "--fail-on", "alerts", "--fail-on", "extreme").status == 3
    empty.write(records).run()
    assert empty.column("SELECT entity FROM alerts WHERE kind != 'resolved'") == ["web-1", "web-2"]
    assert "at 2025-04-13, now over" in hook.messages[1]["message"]
    assert SECRET not in str(empty.rows("FROM runs"))


@pytest.mark.slow
def test_an_incident_is_told_again_only_if_it_turns_extreme_and_another_variable_has_its_own(empty):
    records = machines(80).filter(time < day(68))
    records = scaled(scaled(records, during("web-0", 60, 2), 1.07), during("web-0", 62, 2), 3)
    empty.configure(ALERTING).write(scaled(records, during("web-0", 64, 4), 2, "temp"))
    nights = list(backtest(Request(empty.config), day(61), "1d"))
    told = [(night.time, re.split(" since|:", alert.text)[0]) for night in nights for alert in night.alerts]
    assert told == [
        (day(61), "web-0 is unusual (mild)"),
        (day(63), "web-0 has turned extreme"),
        (day(65), "web-0 is also unusual (extreme)"),
        (day(65), "Resolved"),
    ]
    assert [(each.started, each.buckets) for each in nights[-1].incidents] == [(day(60), 4), (day(64), 4)]
    assert not empty.database.exists()


@pytest.mark.slow
def test_each_event_is_sent_once_despite_an_outage_and_a_kill_and_a_backtest_agrees(empty, hook):
    records = scaled(machines(34), during("web-0", 30, 2), 3).filter(~during("web-2", 32))
    listing = empty.configure(ALERTING).write(records).cli("backtest", "--from", "2025-04-03").out

    hook.down = True
    empty.write(records.filter(time < day(31))).run("detect.mild=0.2")  # a trial uses up no alert
    empty.run()
    assert empty.rows("SELECT entity, delivered FROM alerts") == [("web-0", False)]
    hook.down = False
    empty.write(records.filter(time < day(32))).run()
    assert len(ids(hook)) == 1

    # This run ends after it has stored its alert, and before it has sent it.
    with patch.object(execution, "deliver", side_effect=KeyboardInterrupt), pytest.raises(KeyboardInterrupt):
        empty.write(records.filter(time < day(33))).run()
    assert len(ids(hook)) == 1
    empty.write(records).run()

    told = empty.rows("SELECT alert_id, kind, text FROM alerts WHERE delivered")
    assert [kind for _, kind, _ in told] == ["outlier", "resolved", "silent", "resolved"]
    assert sorted(ids(hook)) == sorted(name for name, _, _ in told)
    assert {tuple(line.split(None, 3)[1:]) for line in listing.splitlines()[1:-1]} == set(told)
    assert listing.endswith("4 runs would have sent 2 alerts and 2 resolved in 3 messages.\n")


@pytest.mark.slow
def test_rescoring_keeps_a_told_incident_and_a_shrunken_source_resolves_nothing(empty):
    records = scaled(machines(), during("web-0", 38, 2), 3)
    empty.configure(ALERTING).write(records).run()
    before = empty.rows("SELECT incident_id, started, buckets, status FROM incidents")
    for changed in (machines(), records.head(records.height // 2)):
        empty.write(changed).run()
        assert (
            empty.rows("SELECT incident_id, started, buckets, status FROM incidents WHERE kind = 'outlier'")
            == before
        )
    assert empty.column("SELECT kind FROM alerts") == ["outlier", "stale"]


@pytest.mark.slow
def test_directions_least_changes_and_mutes_hold_alerts_back(empty):
    records = machines(hosts=8)
    for host, factor in enumerate([3, 0.3, 1.3, 3, 3]):
        records = scaled(records, during(f"web-{host}", 39), factor)
    empty.configure(
        ALERTING
        + '[alerts.variables]\ncpu = { direction = "up", min_change = "50%" }\n[store]\nkeep_runs = 1'
    )
    empty.write(records).run(alerts=False)
    with client(empty.database, read_only=True):
        assert empty.cli("mute", "web-3", "--until", "2d", "--note", "known").status == 0
        assert empty.cli("mute", "web-4", "--variable", "temp").status == 0
    assert re.search(r"web-3 .* muted", empty.cli("incidents").out)
    empty.run()
    assert empty.cli("prune").status == 0
    empty.run()
    assert sorted(empty.column("SELECT entity FROM alerts")) == ["web-0", "web-4"]
    assert empty.rows("SELECT count(*), list(entity) FILTER (status = 'muted') FROM incidents") == [
        (5, ["web-3"])
    ]
    assert empty.cli("unmute", "web-3").status == 0
    empty.run()
    assert empty.column("SELECT entity FROM alerts")[2:] == ["web-3"]


@pytest.mark.slow
def test_a_failure_is_told_once_until_it_changes_or_heals(empty, hook):
    def fail(config):
        with pytest.raises(InputError):
            empty.configure(config).run()

    empty.write(machines())
    for config in [ALERTING.replace("host", "ghost")] * 2 + [ALERTING + "typo = 1"] * 2:
        fail(config)
    empty.configure(ALERTING).run()
    fail(ALERTING + "typo = 1")
    causes = [re.search("no column|unknown key|succeed again", each["message"])[0] for each in hook.messages]
    assert causes == ["no column", "unknown key", "succeed again", "unknown key"]
    assert empty.configure(ALERTING).rows("SELECT kind, run_id, delivered FROM alerts") == [
        ("failed", 1, True),
        ("failed", None, True),
        ("resolved", 3, True),
        ("failed", None, True),
    ]


@pytest.mark.parametrize(
    "place",
    [
        "_ivflow.flows.execution.open_session",
        "_ivflow.flows.execution.make_plan",
        "_ivflow.flows.alerting.delivery.publish_journal",
    ],
)
def test_a_run_that_is_stopped_during_a_query_is_no_failure(empty, hook, monkeypatch, place):
    def long_query(*_):
        with duckdb.connect(config={"threads": 1}) as connection:  # a worker would not hear the signal
            threading.Timer(0.2, os.kill, [os.getpid(), signal.SIGTERM]).start()
            connection.execute("SELECT sum(hash(range)) FROM range(1e10::BIGINT)").fetchall()

    empty.configure(ALERTING).write(machines())
    monkeypatch.setattr(place, long_query)
    previous = signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # as in a scheduled run
    try:
        with pytest.raises((KeyboardInterrupt, SystemExit)):
            empty.run()
    finally:
        signal.signal(signal.SIGTERM, previous)
    assert hook.messages == []


@pytest.mark.slow
def test_a_stale_source_is_told_once_and_a_dead_destination_holds_up_no_other(empty, hook):
    config = ALERTING.replace('"HOOK"', '"UNSET", "HOOK"') + 'fresh_within = "36h"'
    empty.configure(config).write(machines())
    for _ in range(2):
        done = empty.cli("run", "--direct")
        assert (done.status, "UNSET did not take 1 alert" in done.err) == (0, True)
    (message,) = hook.messages
    assert "newest record is from 2025-04-11 23:00" in message["message"]
    assert re.search("stale +UNSET: .*not set.*; HOOK: delivered", empty.cli("alerts").out)
    assert empty.cli("alerts", "--test").status == 1
    assert "a test" in hook.messages[1]["title"]


@pytest.mark.slow
def test_a_thousand_incidents_make_one_short_message_in_which_labels_stay_text(empty, hook):
    records = machines(days=13, hosts=1001, hours=12).filter((time < day(11)) | (pl.col("host") == "web-0"))
    empty.configure(ALERTING).write(
        records.with_columns(host="<!here> @all [a](http://x.io) " + pl.col("host"))
    )
    empty.run()
    (message,) = hook.messages
    assert len(message["message"]) < 1800
    assert "1,000 of 1,001 hosts are silent since 2025-03-14: " in message["message"]
    assert not re.search(r"<!|@all|\]\(|://", message["message"])
    assert empty.value("SELECT count(*) FROM alerts WHERE delivered AND kind = 'silent'") == 1
    name = re.search(r"ivflow explain (\w+)", message["message"])[1]
    assert name in empty.cli("explain", name).out


def test_without_a_time_column_an_incident_lasts_while_its_unit_is_flagged(empty):
    empty.configure(BASIC + '[fit]\nshrinkage = "auto"\n[detect]\nrule = "alert"\n[alerts]')
    for odd in (["s00"], ["s00"], [], ["s00"]):
        empty.write(readings(odd=odd)).run()
    assert empty.rows("SELECT run_id, kind FROM alerts") == [(1, "outlier"), (3, "resolved"), (4, "outlier")]
    assert empty.column("SELECT status FROM incidents") == ["open", "closed"]


@pytest.mark.slow
def test_no_alert_is_lost_to_a_kill(tmp_path):
    kill_nightly(tmp_path, 3)


def test_an_incident_counts_as_muted_only_once_each_of_its_main_variables_is(empty):
    fault = during("web-0", 39)
    records = scaled(scaled(machines(), fault, 3), fault, 1.8, "temp")
    empty.configure(MONITORED + "[alerts]").write(records).run()
    ranked = empty.column("SELECT variable FROM shapley WHERE unit = 'web-0 / 2025-04-11' ORDER BY rank")
    for variable, status in zip(ranked[:2], ("open", "muted"), strict=True):
        empty.cli("mute", "web-0", "--variable", variable)
        assert re.search(rf"web-0 +extreme .* {status} ", empty.cli("incidents").out)
        empty.run()
        assert empty.column("SELECT status FROM incidents") == [status]

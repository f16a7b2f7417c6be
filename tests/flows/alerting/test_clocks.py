"""One entity's clock, lateness or wild timestamp changes nothing for the others."""

import json
from datetime import datetime, timedelta

import duckdb
import polars as pl
import pytest

from _ivflow.config.source import Source
from _ivflow.flows.backtest import backtest
from _ivflow.flows.request import Request
from tests.fleet import MONITORED, SOURCE, day, during, machines, scaled

DAILY = MONITORED + "[alerts]\n"
TWO_HOURLY = DAILY.replace('"1d"', '"2h"')
time, host = pl.col("time"), pl.col("host")


def told(project, records):
    """The alerts of one run on these records."""
    run_id = project.write(records).run().run_id
    return project.rows(f"SELECT kind, entity, bucket FROM alerts WHERE run_id = {run_id} ORDER BY entity")


def dated(records, *moments):
    """With a further record of web-0 at each of these times."""
    return pl.concat([records, *(records.head(1).with_columns(time=each) for each in moments)])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("config", "moments", "labels"),
    [
        (TWO_HOURLY, [day(20), datetime(1970, 1, 1)], ["1970-01-01 00:00", "2025-03-23 00:00"]),
        (DAILY, [datetime(2038, 1, 19), datetime(2038, 1, 19, 23)], ["2038-01-19"]),
    ],
    ids=["five days ahead and 1970", "2038"],
)
def test_wild_times_are_named_and_move_nothing(empty, config, moments, labels):
    longer = scaled(machines(17), during("web-1", 15) | during("web-2", 16), 3)
    longer = longer.filter(~during("web-0", 15, 2))
    records = longer.filter(time < day(16))
    assert told(empty.configure(config), dated(records.filter(time < day(15)), *moments)) == []
    assert f"set aside: {', '.join(f'web-0 / {each}' for each in labels)}" in empty.warnings()
    alerts = told(empty, dated(records, *moments))
    assert [each[:2] for each in alerts] == [("silent", "web-0"), ("outlier", "web-1")]
    nights = list(backtest(Request(empty.config), day(15), "1d"))
    assert [(each.time, len(each.alerts)) for each in nights] == [(day(15), 0), (day(16), 2)]
    alerts = told(empty, longer)  # the wild records are gone
    assert [each[:2] for each in alerts if each[0] != "resolved"] == [("outlier", "web-2")]
    assert [each[1] for each in alerts if each[0] == "resolved"] == ["web-1"]


@pytest.mark.slow
def test_a_clock_that_is_ahead_makes_no_other_silent_and_hides_no_fault(empty):
    records = scaled(machines(16), during("web-1", 15, 1 / 12) | during("web-0", 16 - 1 / 12), 3)
    stamp = time + pl.when(host="web-0").then(timedelta(hours=8)).otherwise(timedelta())
    empty.configure(TWO_HOURLY)
    assert [told(empty, records.filter(time < day(night)).with_columns(stamp)) for night in (15, 16)] == [
        [],
        [("outlier", "web-0", day(16.25)), ("outlier", "web-1", day(15))],
    ]
    assert empty.value("SELECT count(*) FROM units WHERE n_records = 0") == 0


@pytest.mark.slow
def test_a_clock_that_is_ahead_does_not_delay_the_news_of_its_own_silence(empty):
    records = machines(16).filter(~during("web-0", 16 - 10 / 24))
    stamp = time + pl.when(host="web-0").then(timedelta(hours=8)).otherwise(timedelta())
    empty.configure(TWO_HOURLY)
    assert told(empty, records.filter(time < day(15)).with_columns(stamp)) == []
    assert [each[:2] for each in told(empty, records.with_columns(stamp))] == [("silent", "web-0")]
    assert empty.value("SELECT buckets FROM incidents WHERE kind = 'silent'") == 5


@pytest.mark.slow
def test_a_late_entity_is_told_when_its_records_arrive_or_fail_to(empty):
    records = scaled(machines(17), during("web-0", 14, 1 / 12), 3).filter(~during("web-0", 15, 9))
    arrival = time + pl.when(host="web-0").then(timedelta(days=1)).otherwise(timedelta())
    empty.configure(TWO_HOURLY)
    assert [told(empty, records.filter(arrival < day(night))) for night in (15, 16, 17)] == [
        [],
        [("outlier", "web-0", day(14))],
        [("silent", "web-0", day(15))],
    ]


@pytest.mark.slow
def test_a_stored_clock_that_a_wild_time_pushed_ahead_heals(empty):
    records = scaled(machines(16), during("web-1", 15, 1 / 12), 3)
    assert told(empty.configure(TWO_HOURLY), records.filter(time < day(15))) == []
    with duckdb.connect(empty.database) as connection:  # as format 2 left it
        notes = json.loads(connection.execute("FROM _store.memory").fetchone()[0])
        notes = notes | {"through": day(20).isoformat(), "entities": {}, "method": 1}
        connection.execute("DELETE FROM _store.memory")
        connection.execute("INSERT INTO _store.memory VALUES (?)", [json.dumps(notes)])
    assert told(empty, records) == [("outlier", "web-1", day(15))]


@pytest.mark.slow
@pytest.mark.parametrize("config", [DAILY, TWO_HOURLY], ids=["1d", "2h"])
def test_a_new_entity_that_dies_is_told_that_night(empty, config):
    records = machines(16).filter((host != "web-0") | during("web-0", 12, 3))
    assert told(empty.configure(config), records.filter(time < day(15))) == []
    assert told(empty, records) == [("silent", "web-0", day(15))]


@pytest.mark.parametrize(("nights_late", "expected"), [((14, 15, 16), []), ((15,), []), ((), ["silent"])])
@pytest.mark.slow
def test_most_entities_may_be_a_day_late_but_not_two(empty, nights_late, expected):
    records, kinds = machines(17, hosts=5, hours=3), []
    empty.configure(DAILY)
    for night in (14, 15, 16):
        end = day(night - (night in nights_late)) if nights_late else day(14)
        kinds += [
            kind
            for kind, *_ in told(
                empty, records.filter(time < pl.when(host="web-4").then(day(night)).otherwise(end))
            )
        ]
    assert kinds == expected


def runs_at(project, monkeypatch, *moments_and_ends):
    """The kinds of the alerts of a run at each moment, on the days before each end."""
    records, found = machines(30, hosts=2, hours=3), []
    for moment, end in moments_and_ends:
        monkeypatch.setattr(Source, "now", lambda _, moment=moment: day(moment + 0.25))
        found.append([kind for kind, *_ in told(project, records.filter(time < day(end)))])
    return found


@pytest.mark.slow
@pytest.mark.parametrize("is_from_init", [False, True])
def test_a_feed_that_stops_is_stale_once(empty, monkeypatch, is_from_init):
    empty.configure(SOURCE + "[alerts]").write(machines(14, hosts=2, hours=3))
    if is_from_init:
        assert empty.cli("init", "*.csv", "--force").status == 0
    runs = [(14, 14), (15, 15), (16, 15), (17, 15), (20, 15), (21, 21)]
    assert runs_at(empty, monkeypatch, *runs) == [[], [], [], ["stale"], [], ["resolved"]]


@pytest.mark.parametrize(
    ("keys", "runs", "last"),
    [
        ("", [(14, 14), (66, 14)], ["stale"]),
        ("", [(66, 14), (166, 14)], []),
        ("", [(14, 14), (21, 21), (29, 21)], []),
        ('fresh_within = "10d"', [(14, 14), (15, 15), (20, 15)], []),
    ],
    ids=["fresh at first", "old data", "weekly deliveries", "fresh_within"],
)
@pytest.mark.sampled(1)
def test_what_counts_as_a_stop(empty, monkeypatch, keys, runs, last):
    assert runs_at(empty.configure(DAILY + keys), monkeypatch, *runs) == [[]] * (len(runs) - 1) + [last]

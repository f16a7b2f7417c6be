"""The alerts for the end of an incident, and for incidents that start together."""

from datetime import datetime

import polars as pl
import pytest

from _ivflow.flows.backtest import backtest
from _ivflow.flows.request import Request
from _ivflow.tasks.stages.monitor import events
from _ivflow.tasks.stages.monitor.find import Anomaly, Part
from _ivflow.tasks.stages.monitor.tell import final_alerts
from _ivflow.tasks.store.alert_history import Incident
from _ivflow.tasks.store.journal import Alert
from _ivflow.tasks.wording.facts import Bounds
from tests.fleet import MONITORED, day, machines
from tests.formats.test_released_formats import unpack
from tests.support import Project

RESOLVING = MONITORED + "[alerts]\nresolved = true\n"


def incident(number, start, **fields):
    fields = {"kind": "outlier", "through": day(start)} | fields
    return Incident(incident_id=f"i{number}", entity=f"web-{number}", started=day(start), **fields)


class Nights:
    """Fifteen entities, whose incidents a test opens and closes by hand."""

    def __init__(self, *incidents):
        self.incidents = {each.incident_id: each for each in incidents}
        self.units = pl.DataFrame(
            [(f"web-{number}", day(bucket), 9) for number in range(15) for bucket in range(30)],
            ["entity", "bucket", "n_records"],
            orient="row",
        )

    def run(self, bucket, opens=(), closes=(), variable="cpu", verdict="mild", tell_ends=True):
        earlier, alerts, anomalies = [each.model_copy() for each in self.incidents.values()], [], []
        for number in closes:
            self.incidents[f"i{number}"].set_end(self.incidents[f"i{number}"].through)
        for number in opens:
            own = self.incidents.setdefault(f"i{number}", incident(number, bucket))
            own.told_through, own.told_verdict, own.told_variable = day(bucket), verdict, variable
            own.text = f"{variable} on day {bucket}"
            place = {"kind": "outlier", "entity": own.entity, "bucket": day(bucket)}
            alerts.append(Alert(alert_id=f"a{number}", incident_id=own.incident_id, text=own.entity, **place))
            part = Part(variable, 2, Bounds((8, 9), (1, 2), 1), is_far=True, may_alert=True)
            anomalies.append(Anomaly("", parts={variable: part}, **place))
        now = list(self.incidents.values())
        for each in now:
            each.through = each.through if each.ended else day(bucket)
        final = final_alerts(alerts, now, earlier, anomalies, self.units, "1d", tell_ends=tell_ends)
        return [each.text for each in final]


def test_an_end_is_told_once_and_only_if_the_incident_was_told_as_open():
    long_closed = incident(0, 1, told_through=day(1), ended=day(1))
    nights = Nights(long_closed, incident(1, 5, told_through=day(5), awaits_end=True), incident(2, 5))
    assert nights.run(6, opens=[3], closes=[1, 2]) == [
        "web-3",
        "Resolved: web-1 was unusual for 1 bucket from 2025-03-08.",
    ]
    nights.incidents["i1"].set_end(None)  # late records open it again
    assert nights.run(7, closes=[3], tell_ends=False) == []
    assert nights.run(8, closes=[1]) == []


def test_an_event_is_one_alert_and_so_is_its_end():
    nights = Nights()
    assert nights.run(10, opens=range(10)) == [
        "10 of 15 entities are unusual (mild) since 2025-03-13: cpu up in 10."
        " They are web-0, web-1, web-2 and 7 more."
    ]
    assert nights.run(11, opens=[10, 11], closes=range(4)) == []
    assert nights.run(12, closes=range(4, 12)) == [
        "Resolved: 12 entities were unusual from 2025-03-13 to 2025-03-14: web-0, web-1, web-2 and 9 more."
    ]
    assert nights.run(13) == []
    assert len({each.event_id for each in nights.incidents.values()} - {None}) == 1


def test_an_event_hides_nothing_worse_or_different_and_one_straggler_does_not_hold_up_its_end():
    nights = Nights()
    nights.run(10, opens=range(6))
    assert nights.run(11, opens=[6], variable="temp") == ["web-6"]
    assert nights.run(11, opens=[0], verdict="extreme") == ["web-0"]
    assert nights.run(11, closes=range(1, 7)) == []
    (text,) = nights.run(15)
    assert text.startswith("Resolved: 6 entities")
    assert text.endswith("Still open: 1 incident, of web-0.")
    assert nights.run(16, closes=[0])[0].startswith("Resolved: web-0 was unusual")


@pytest.mark.parametrize(
    ("count", "entities", "daily", "is_event"),
    [(3, 4, 0, False), (5, 50, 0, False), (12, 15, 0, True), (40, 5000, 0, True), (40, 5000, 25, False)],
)
def test_an_event_needs_more_incidents_than_chance_gives(count, entities, daily, is_event):
    together = [incident(number, 9) for number in range(count)]
    others = [incident(f"{start}-{number}", start) for start in range(9) for number in range(daily)]
    events.assign(together + others, {day(number): entities for number in range(10)}, "1d")
    assert {bool(each.event_id) for each in together} == {is_event}
    assert not any(each.event_id for each in others)


@pytest.mark.slow
def test_format_2_with_open_incidents_tells_nothing_until_one_ends(tmp_path):
    project = Project(unpack(2, tmp_path).folder / "monitored")
    assert project.column("SELECT entity FROM incidents WHERE status = 'open'") == ["web-0"]
    project.configure(RESOLVING).run()
    assert project.column("SELECT kind FROM alerts") == ["outlier"]
    project.write(machines(15, hosts=3, hours=4, seed=1).filter(pl.col("time") >= day(10)), "later.csv").run()
    assert project.column("SELECT entity FROM alerts WHERE kind = 'resolved'") == ["web-0"]


@pytest.mark.slow
def test_the_blizzard_is_one_alert_and_its_end_another(shared, empty):
    flights = shared / "labelled/flights.parquet"
    assert empty.cli("init", flights, "--unit", "carrier", "--time", "date", "--every", "1d").status == 0
    where = "source.where=\"date < '2013-02-15'\""
    nights = list(backtest(Request(empty.config, (where,)), datetime(2013, 2, 8), "1d"))
    told = [(night.time.day, each) for night in nights[1:] for each in night.alerts]
    (start,) = [each for number, each in told if number in (9, 10) and each.kind == "outlier"]
    assert len(start.read_details().incidents) >= 10
    assert " of 15 carriers are unusual (extreme) since 2013-02-08" in start.text
    event = start.read_details().event_id
    assert [each.kind for _, each in told if each.read_details().event_id == event] == ["outlier", "resolved"]


def test_an_incident_keeps_its_words_when_its_event_stands_for_a_second_alert():
    nights = Nights()
    assert len(nights.run(5, opens=range(12))) == 1
    assert nights.run(6, opens=[3]) == []
    assert nights.incidents["i3"].text == "cpu on day 5"

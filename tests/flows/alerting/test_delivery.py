"""Webhooks, Alertmanagers, and what becomes of alerts that cannot be delivered or recorded."""

import json
import logging
import re
import socket
import time
from datetime import UTC, datetime, timedelta

import polars as pl
import pytest

from _ivflow.config.loading import load_settings
from _ivflow.flows.alerting import delivery, sending, webhook
from _ivflow.flows.alerting.failures import send_failure_alert
from _ivflow.flows.observer import Observer
from _ivflow.tasks.store import journal, replacing
from _ivflow.tasks.store.alert_details import Details, IncidentDetails
from _ivflow.tasks.store.alert_history import AlertHistory, Incident
from _ivflow.tasks.store.folder import Folder
from _ivflow.tasks.store.journal import Alert, Delivery, Entries, utc_now
from ivflow import InputError
from tests import alertmanager
from tests.fleet import MONITORED, day, during, machines, scaled
from tests.manual import blocks
from tests.receiver import SECRET, http_server, receiver
from tests.support import Project, free_port


def pending(project, names, tried=None, **attempt):
    """Store alerts for HOOK, with a failed attempt at the time `tried`."""
    alerts = [
        Alert(alert_id=name, kind="silent", entity=name, text=name, destinations=("HOOK",)) for name in names
    ]
    failed = [
        Delivery(alert_id=name, destination="HOOK", error="down", tried_at=tried, **attempt)
        for name in names
        if tried
    ]
    journal.append(Folder.beside(project.database), Entries(alerts=alerts, deliveries=failed))


def deliver(project):
    delivery.deliver(load_settings(project.config), Observer())


@pytest.fixture
def hook(empty, monkeypatch):
    empty.configure(MONITORED + '[alerts]\nnotify_env = ["HOOK"]\n')
    with receiver() as own:
        monkeypatch.setenv("HOOK", own.url)
        yield own


def test_alertmanager_follows_severity_and_ends_and_hears_of_what_was_over_at_once(empty, monkeypatch):
    empty.configure(MONITORED + '[alerts]\nalertmanager_env = ["HOOK"]\n')
    times = dict.fromkeys(("started", "through", "told_through"), day(1))
    lasting, brief = (Incident(incident_id=name, entity=name, kind="outlier", **times) for name in "ab")
    brief.set_end(day(1))
    monkeypatch.setattr(
        delivery.alertmanager, "read_history", lambda _: AlertHistory(incidents=[lasting, brief])
    )
    details = Details(
        severity="warning", incidents=[IncidentDetails(severity="warning", **brief.model_dump())]
    )
    missed = Alert(
        alert_id="b", kind="outlier", text="", destinations=("HOOK",), details=details.model_dump_json()
    )
    journal.append(Folder.beside(empty.database), Entries(alerts=[missed]))

    def firing():
        """Each alert's entity, its severity, and the whole days for which it still fires."""
        deliver(empty)
        now = datetime.now(UTC)
        return sorted(
            (
                each["labels"]["entity"],
                each["labels"]["severity"],
                (datetime.fromisoformat(each["endsAt"]) - now).days,
            )
            for each in alertmanager.firing(url)
        )

    with alertmanager.server() as url:
        monkeypatch.setenv("HOOK", url)
        assert firing() == [("a", "warning", 7), ("b", "warning", 0)]
        lasting.told_verdict = "extreme"
        assert firing() == [("a", "critical", 7), ("b", "warning", 0)]
        lasting.set_end(day(2))
        assert firing() == [("b", "warning", 0)]


@pytest.mark.slow
def test_an_incident_fires_across_runs_and_resolves_and_a_webhook_gets_its_figures(
    empty, hook, monkeypatch, caplog
):
    records = scaled(scaled(machines(70), during("web-0", 60), 1.07), during("web-0", 61, 2), 3)
    empty.configure(
        MONITORED + '[alerts]\nresolved = true\nlink = "https://example.org/r.html"\n'
        'webhook_env = ["HOOK"]\nalertmanager_env = ["AM"]\n'
    )
    monkeypatch.setenv("HOOK", hook.url.replace("json", "http"))
    caplog.set_level(logging.INFO)
    with alertmanager.server() as url:
        monkeypatch.setenv("AM", url)

        def night(number):
            empty.write(records.filter(pl.col("time") < day(number))).run()
            return alertmanager.firing(url)

        (mild,), (extreme,) = night(61), night(62)
        name = hook.messages[0]["incident_id"]
        labels = {"alertname": "ivflow", "monitor": "project", "entity": "web-0", "kind": "outlier"}
        assert mild["labels"] == labels | {"incident": name, "severity": "warning"}
        assert extreme["labels"] == mild["labels"] | {"severity": "critical"}
        assert datetime.fromisoformat(extreme["endsAt"]) > datetime.now(UTC) + timedelta(days=7)
        time.sleep(1)  # ends are by the server's clock, which it gives in whole seconds
        (same,) = night(63)
        assert (same["fingerprint"], same["startsAt"]) == (extreme["fingerprint"], extreme["startsAt"])

        time.sleep(1)
        send_failure_alert(empty.config, "no disk", Observer())
        renewed, failure = sorted(
            alertmanager.firing(url), key=lambda each: each["labels"]["kind"] == "failed"
        )
        assert (renewed["fingerprint"], renewed["startsAt"]) == (extreme["fingerprint"], extreme["startsAt"])
        assert renewed["endsAt"] > same["endsAt"] > extreme["endsAt"]
        assert failure["annotations"] == {"summary": "The run failed: no disk"}
        assert night(70) == []

    assert [(each["kind"], each["severity"]) for each in hook.messages] == [
        ("outlier", "warning"),
        ("outlier", "critical"),
        ("failed", "critical"),
        ("resolved", "critical"),
        ("resolved", "warning"),  # runs succeed again
    ]
    body, documented = hook.messages[1], json.loads(*blocks("alerts.md", "json"))
    (incident,) = body["incidents"]
    cpu, readings = incident["variables"][0], records.filter(during("web-0", 61))["cpu"]
    assert (incident["started"], incident["ended"]) == (day(60).isoformat(), None)
    assert (cpu["variable"], cpu["direction"]) == ("cpu", "up")
    assert (cpu["lower"], cpu["upper"]) == pytest.approx((readings.min(), readings.max()))
    assert 18 < cpu["usual_lower"] < 20 < cpu["usual_upper"] < 22
    assert body["link"] == "https://example.org/r.html#entity=web-0&unit=web-0%20%2F%202025-05-03"
    (shown,) = documented["incidents"]
    assert [set(body), set(incident), set(cpu)] == [set(documented), set(shown), set(shown["variables"][0])]
    assert empty.value("SELECT bool_and(delivered) FROM alerts")
    assert SECRET not in caplog.text
    assert not any(SECRET.encode() in path.read_bytes() for path in empty.folder.rglob("*") if path.is_file())


def test_a_quiet_spell_is_no_gap_between_runs_for_alertmanager(empty, hook, monkeypatch):
    empty.configure(MONITORED + '[alerts]\nalertmanager_env = ["HOOK"]\n')
    monkeypatch.setenv("HOOK", hook.url.replace("json", "http"))
    long_ago = delivery.alertmanager._Posted(at=datetime.now(UTC) - timedelta(days=100))
    long_ago.write(empty.folder / "ivflow.duckdb.d/firing-HOOK.json")
    deliver(empty)
    send_failure_alert(empty.config, "no disk", Observer())
    ((firing,),) = hook.messages
    assert (datetime.fromisoformat(firing["endsAt"]) - datetime.now(UTC)).days == 7


def test_a_webhook_that_refuses_one_alert_gets_the_others_once(empty, monkeypatch):
    heard = []

    def answer(request, content):
        heard.append(json.loads(content)["alert_id"])
        request.reply(400 if heard[-1] == "b" else 204)

    empty.configure(MONITORED + '[alerts]\nwebhook_env = ["HOOK"]\n')
    pending(empty, "abc")
    with http_server(answer) as address:
        monkeypatch.setenv("HOOK", f"http://{address}")
        deliver(empty)
        deliver(empty)
    assert heard == list("abcb")


def test_new_alerts_come_before_a_backlog_and_have_links(empty, hook):
    empty.configure(empty.config.read_text() + 'link = "https://example.org/r.html"')
    pending(empty, [f"old{number}" for number in range(9)], utc_now() - timedelta(days=1))
    pending(empty, ["new_1"])
    deliver(empty)
    text = hook.messages[0]["message"].replace("\r", "")
    assert text.startswith(
        "new_1\nAlert new_1; more: ivflow explain new_1\nhttps://example.org/r.html#entity=new%5F1\n"
    )
    assert re.search(r"Alert old0; raised \S+ \S+ UTC;", text)


def test_an_alert_is_given_up_after_a_week_and_a_pause_is_kept(empty, hook, caplog):
    hook.down = True
    pending(empty, ["old"], utc_now() - timedelta(days=7))
    pending(empty, ["young"], utc_now() - timedelta(days=6))
    deliver(empty)
    assert "HOOK did not take 1 alert: HTTP status 503; given up" in caplog.text
    assert re.search("old .*HOOK: given up: HTTP status 503", empty.cli("alerts").out)
    assert [each.alert_id for each in delivery.read_entries(load_settings(empty.config)).pending("HOOK")] == [
        "young"
    ]
    hook.down = False
    pending(empty, ["paused"], utc_now(), retry_at=utc_now() + timedelta(hours=1))
    deliver(empty)
    assert hook.messages == []
    assert "HOOK asked for a pause until" in caplog.text


def test_a_run_that_cannot_write_sends_its_failure(empty, hook):
    Folder.beside(empty.write(machines(12)).database).root.write_text("")  # which stops root too
    assert empty.cli("run", "--direct").status
    (message,) = hook.messages
    assert message["message"].startswith("The run failed: ")


@pytest.fixture(scope="module")
def real_alertmanager():
    with alertmanager.server() as url:
        yield url


@pytest.mark.parametrize("seconds", [60, -60])
def test_an_incident_resolves_whatever_our_clock_says(empty, real_alertmanager, monkeypatch, seconds):
    class Skewed(datetime):
        @classmethod
        def now(cls, zone=None):
            return datetime.now(zone) + timedelta(seconds=seconds)

    link = 'link = "https://reports.example.org"'
    empty.configure(MONITORED + f'[alerts]\nalertmanager_env = ["HOOK"]\n{link}')
    times = dict.fromkeys(("started", "through", "told_through"), day(1))
    incident = Incident(incident_id=str(seconds), entity="a", kind="silent", **times)
    monkeypatch.setattr(delivery.alertmanager, "read_history", lambda _: AlertHistory(incidents=[incident]))
    monkeypatch.setattr(delivery.alertmanager, "datetime", Skewed)
    monkeypatch.setenv("HOOK", real_alertmanager)
    deliver(empty)
    (firing,) = alertmanager.firing(real_alertmanager)
    assert firing["generatorURL"] == f"https://reports.example.org/#entity=a&incident={seconds}"
    incident.set_end(day(2))
    deliver(empty)
    assert alertmanager.firing(real_alertmanager) == []


@pytest.mark.slow
def test_a_failure_that_alertmanager_missed_does_not_keep_an_earlier_one_firing(empty, monkeypatch):
    empty.configure(MONITORED + '[alerts]\nalertmanager_env = ["HOOK"]').write(machines(12))
    with alertmanager.server() as url:
        monkeypatch.setenv("HOOK", url)
        send_failure_alert(empty.config, "no disk", Observer())
        monkeypatch.setenv("HOOK", f"http://127.0.0.1:{free_port()}")
        send_failure_alert(empty.config, "no memory", Observer())
        monkeypatch.setenv("HOOK", url)
        empty.run()
        (brief,) = alertmanager.firing(url)
    assert brief["annotations"] == {"summary": "The run failed: no memory"}
    assert datetime.fromisoformat(brief["endsAt"]) <= datetime.now(UTC) + timedelta(minutes=10)


@pytest.mark.slow
def test_an_end_waits_for_its_start_and_two_monitors_share_no_id(empty, monkeypatch):
    heard, is_down = [], True

    def answer(request, content):
        body = json.loads(content)
        heard.extend([] if (is_refused := is_down and body["kind"] == "outlier") else [body])
        request.reply(500 if is_refused else 204)

    records = scaled(machines(23, hours=3), during("web-0", 20), 3)
    monitors = [
        Project(empty.folder / name).configure(MONITORED + '[alerts]\nwebhook_env = "HOOK"') for name in "ab"
    ]
    with http_server(answer) as address:
        monkeypatch.setenv("HOOK", f"http://{address}")
        for night in (21, 23):
            monitors[0].write(records.filter(pl.col("time") < day(night))).run()
        is_down = False
        deliver(monitors[0])
        monitors[1].write(records.filter(pl.col("time") < day(21))).run()
    assert [(each["monitor"], each["kind"]) for each in heard] == [
        ("a", "outlier"),
        ("a", "resolved"),
        ("b", "outlier"),
    ]
    assert all(heard[0][key] != heard[2][key] for key in ("alert_id", "incident_id"))


def test_a_webhook_that_never_answers_is_given_up_and_its_url_is_not_logged(monkeypatch, caplog):
    caplog.set_level(logging.NOTSET)
    monkeypatch.setattr(sending, "TIMEOUT", 0.2)
    with socket.create_server(("127.0.0.1", 0)) as silent, receiver() as hook:
        monkeypatch.setenv("HOOK", f"http://127.0.0.1:{silent.getsockname()[1]}/{SECRET}")
        assert webhook.post("HOOK", "{}").error == "no answer in 0.2 s"
        monkeypatch.setattr(sending, "TIMEOUT", 30)
        monkeypatch.setenv("HOOK", hook.url.replace("json", "http"))
        assert webhook.post("HOOK", "{}").error is None
    assert webhook.post("HOOK", "{}").error == "connection refused"
    assert SECRET not in caplog.text


@pytest.mark.slow
def test_a_failure_that_returns_while_the_database_cannot_be_read_has_an_id_of_its_own(empty):
    empty.configure(MONITORED + "[alerts]\n").write(machines(12)).run()
    for _ in range(2):
        intact = empty.database.read_bytes()
        empty.database.write_text("damaged")
        send_failure_alert(empty.config, "cannot open the database", Observer())
        empty.database.write_bytes(intact)
        empty.run()
    ids = empty.rows("SELECT kind, count(*), count(DISTINCT alert_id) FROM alerts GROUP BY 1 ORDER BY 1")
    assert ids == [("failed", 2, 2), ("resolved", 2, 2)]


@pytest.mark.parametrize("key", ["webhook_env", "alertmanager_env"])
@pytest.mark.parametrize("value", ['"{}"', '["{}"]', '{{ url = "{}" }}'])
def test_a_url_in_place_of_a_name_is_refused_and_not_quoted(empty, key, value):
    empty.configure(f"{MONITORED}[alerts]\n{key} = {value.format(f'https://example.org/{SECRET}')}")
    with pytest.raises(InputError, match=key) as refusal:
        load_settings(empty.config)
    assert SECRET not in str(refusal.value)


@pytest.mark.slow
def test_a_night_that_sends_an_alert_copies_the_database_just_once_more(empty, hook, monkeypatch):
    records = scaled(machines(31), during("web-0", 30), 3)
    empty.write(records.filter(pl.col("time") < day(30))).run()
    copied, copy = [], replacing.copy
    monkeypatch.setattr(replacing, "copy", lambda *paths, **how: copied.append(paths) or copy(*paths, **how))
    empty.write(records).run()
    assert (len(copied), empty.column("SELECT delivered FROM alerts")) == (2, [True])

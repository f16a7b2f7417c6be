"""What particular services get. Each plugin's address is replaced by that of a server on loopback."""

import json
import signal
from contextlib import contextmanager
from email.utils import formatdate
from time import time
from urllib.parse import urlsplit

import pytest
import requests
from apprise.plugins import opsgenie, pagerduty, slack

from _ivflow.config.loading import load_settings
from _ivflow.config.settings import Settings
from _ivflow.flows.alerting import delivery
from _ivflow.flows.alerting.apprise_process import deliver
from _ivflow.flows.alerting.message import compose
from _ivflow.flows.alerting.sending import Outcome, retry_after
from _ivflow.tasks.store.alert_details import Details
from _ivflow.tasks.store.journal import Alert, Entries
from tests.receiver import http_server


@pytest.fixture(autouse=True)
def in_this_process(monkeypatch):
    """No alarm may end the tests, and no request may leave the machine."""
    original = requests.Session.send

    def send(session, request, **options):
        assert urlsplit(request.url).hostname == "127.0.0.1"
        return original(session, request, **options)

    monkeypatch.setattr(signal, "alarm", lambda seconds: 0)
    monkeypatch.setattr(requests.Session, "send", send)


@contextmanager
def service(respond=lambda body: (202, {}, {"requestId": "1"})):
    bodies = []

    def answer(request, content):
        bodies.append(json.loads(content))
        status, headers, body = respond(bodies[-1])
        request.reply(status, **headers)
        request.wfile.write(json.dumps(body).encode())

    with http_server(answer) as address:
        yield address, bodies


def message(kind="outlier", severity="warning", text="web-1 is unusual (mild): 1.5"):
    details = Details(severity=severity).model_dump_json()
    settings = Settings.model_validate({"source": {"paths": ["sales.csv"], "unit": ["shop"]}})
    return compose(settings, [Alert(alert_id="a", kind=kind, entity="web-1", text=text, details=details)])


@pytest.mark.parametrize(("severity", "priority"), [("warning", "P3"), ("critical", "P1")])
def test_pagers_open_an_alert_of_the_right_severity_and_none_for_an_end(monkeypatch, severity, priority):
    with service() as (address, bodies):
        monkeypatch.setitem(opsgenie.OPSGENIE_API_LOOKUP, "us", f"http://{address}/v2/alerts")
        monkeypatch.setitem(pagerduty.PAGERDUTY_API_LOOKUP, "us", f"http://{address}/v2/enqueue")
        for url in ("opsgenie://key", "pagerduty://route@key"):
            assert deliver(url, message(severity=severity), 30) == Outcome()
            assert deliver(url, message("resolved", severity), 30).final
    genie, duty = bodies
    assert (genie["priority"], genie["description"][:16]) == (priority, "web-1 is unusual")
    assert (duty["event_action"], duty["payload"]["severity"]) == ("trigger", severity)


def test_an_end_that_a_pager_is_spared_gives_no_warning_and_is_not_tried_again(empty, monkeypatch):
    settings = load_settings(empty.configure('[alerts]\nnotify_env = ["PAGER"]').config)
    end = Alert(alert_id="a", kind="resolved", entity="web-1", text="It is over.", destinations=("PAGER",))
    monkeypatch.setattr(delivery, "send", lambda name, text: deliver("pagerduty://route@key", text, 30))
    assert delivery._serve(settings, Entries(alerts=[end]), "PAGER") == ([], [])
    assert [each.final for each in delivery.read_entries(settings).deliveries] == [True]


def test_slack_names_its_error_and_a_dead_channel_does_not_repeat_the_message_to_others(monkeypatch):
    def respond(body):
        return (
            200,
            {},
            {"ok": False, "error": "channel_not_found"} if "gone" in body["channel"] else {"ok": True},
        )

    with service(respond) as (address, _):
        monkeypatch.setattr(slack.NotifySlack, "api_url", f"http://{address}/{{}}")
        monkeypatch.setattr(slack.NotifySlack, "request_rate_per_sec", 0)
        cause = "the service answered channel_not_found"
        assert deliver("slack://xoxb-1234-1234-abc124/#gone", message(), 30) == Outcome(cause)
        assert deliver("slack://xoxb-1234-1234-abc124/#gone/#ops", message(), 30) == Outcome(
            f"only 1 of 2 recipients took it ({cause})", final=True
        )


def test_teams_gets_no_backslashes_and_a_slow_answer_is_awaited_for_the_whole_time(monkeypatch):
    sent = []

    def post(url, data, timeout, **_):  # the plugin knows only HTTPS
        sent.append((json.loads(data), timeout))
        answer = requests.Response()
        answer.status_code = 202
        return answer

    monkeypatch.setattr(requests, "post", post)
    assert deliver("workflow://127.0.0.1/abc/def", message(), 30) == Outcome()
    ((card, (_, read_timeout)),) = sent
    assert card["attachments"][0]["content"]["body"][-1]["text"].startswith("web-1 is unusual (mild): 1.5")
    assert read_timeout >= 30


def test_a_short_retry_after_is_waited_for_and_a_long_one_is_passed_on():
    answers = [(429, {"Retry-After": "0"}, {}), (200, {}, {}), (429, {"Retry-After": "600"}, {})]
    with service(lambda body: answers.pop(0)) as (address, _):
        assert deliver(f"json://{address}", message(), 30) == Outcome()
        assert deliver(f"json://{address}", message(), 30) == Outcome("HTTP status 429", retry_after=600)
    assert retry_after(503, {"Retry-After": formatdate(time() + 900, usegmt=True)}) == pytest.approx(
        900, abs=60
    )
    assert retry_after(429, {"Retry-After": "soon"}) is None

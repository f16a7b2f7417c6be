import email.policy
import logging
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest
from aiosmtpd.controller import Controller
from apprise import Apprise

from _ivflow.flows.alerting import apprise_process, sending
from _ivflow.flows.alerting.apprise_process import fit
from _ivflow.flows.alerting.message import Message, Paragraph
from tests.receiver import SECRET, http_server, receiver
from tests.support import free_port


@pytest.fixture
def send(monkeypatch, caplog, capfd):
    def send(url, text="text", variable="HOOK"):
        monkeypatch.setenv(variable, url)
        message = Message("são_paulo", [Paragraph("", footer=text)])  # not escaped
        return apprise_process.send(variable, message).error

    caplog.set_level(logging.NOTSET)
    yield send
    assert (
        SECRET not in f"{[record.getMessage() for record in caplog.get_records('call')]}{capfd.readouterr()}"
    )


def test_threads_each_hear_of_their_own_destination(send):
    with receiver() as up, receiver() as down, ThreadPoolExecutor() as threads:
        down.down = True
        taken = threads.submit(send, up.url + "?emojis=yes", ":smile: <é>\nb", "UP")
        refused = threads.submit(send, down.url + "?optional=yes", variable="DOWN")
        assert (taken.result(), refused.result()) == (None, "HTTP status 503")
    assert [(each["title"], each["message"]) for each in up.messages] == [("são_paulo", ":smile: <é>\nb")]
    assert down.messages == []


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        (" ", "the variable is not set"),
        (SECRET, "not an Apprise URL"),
        ("https://{}", "not an Apprise URL; for a plain webhook, write jsons:// in place of https://"),
        ("json://{0}, json://{0}", "the variable holds several URLs; give each its own"),
        ("json://{}", "connection refused"),
        ("mailto://{}?from=a@example.com&to=b@example.com", "connection refused"),
    ],
)
def test_a_failure_has_a_short_cause(send, url, cause):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        assert send(url.format(f"127.0.0.1:{deaf.getsockname()[1]}/{SECRET}")) == cause


def test_a_message_that_cannot_be_written_is_a_failure(send):
    with receiver() as hook:
        assert send(hook.url, text=None) == "Apprise failed (TypeError)"
    assert hook.messages == []


def test_a_redirect_to_a_login_page_is_no_delivery(send):
    def answer(request, _):
        request.reply(200 if request.path == "/login" else 302, Location="/login")

    with http_server(answer) as address:
        assert send(f"json://{address}/{SECRET}?redirect=yes") == "HTTP status 302"


@pytest.mark.slow
def test_a_silent_or_dripping_server_is_given_up(send, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        assert send(f"json://127.0.0.1:{silent.getsockname()[1]}/{SECRET}?rto=0.2") == "no answer"

    def drip(request, _):
        request.reply(200)
        with suppress(OSError):
            while True:
                request.wfile.write(b"x")
                time.sleep(0.05)

    monkeypatch.setattr(sending, "TIMEOUT", 3)
    with http_server(drip) as address:
        assert send(f"json://{address}/{SECRET}") == "no answer in 3 s"


def test_mail_is_plain_text_and_a_refusal_is_told(send):
    mails = []

    class Mailbox:
        async def handle_DATA(self, server, session, envelope):
            mails.append(email.message_from_bytes(envelope.content, policy=email.policy.default))
            return "250 OK" if len(mails) == 1 else "552 The mailbox is full"

    server = Controller(Mailbox(), hostname="127.0.0.1", port=free_port())
    server.start()
    try:
        url = f"mailto://127.0.0.1:{server.port}?from=a@example.com&to=b@example.com"
        assert send(url, "<b>é</b>") is None
        assert send(url) == "SMTP status 552"
    finally:
        server.stop()
    assert (mails[0]["Subject"], mails[0].get_content_type()) == ("são_paulo", "text/plain")
    assert mails[0].get_content().strip() == "<b>é</b>"


@pytest.mark.parametrize(
    ("url", "character", "lengths"),
    [
        ("workflow://127.0.0.1/abc/def", "x", (250, 1000)),  # Teams
        ("workflow://127.0.0.1/abc/def", "*", (250, 1000)),
        ("discord://1234/abcd", "x", (250, 1734)),
        ("slack://T1/B1/abc", "x", (250, 1800)),
        ("tgram://123456789:abcdefg/1", "&", (300, 756)),
    ],
)
def test_the_limit_leaves_room_for_the_title_and_for_escaping(url, character, lengths):
    title, text = fit(Apprise.instantiate(url), "t" * 300, lambda limit: character * limit)  # sends nothing
    assert (len(title), len(text)) == lengths

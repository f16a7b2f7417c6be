"""Sends one message through Apprise. The process ends after SECONDS at most, even if its parent has died.

python -m _ivflow.flows.alerting.apprise_process VARIABLE SECONDS

It reads a pickled `Message`, and prints as JSON the cause of failure, or null. A cause quotes neither Apprise
nor the server, since both may repeat the URL.
"""

import json
import logging
import os
import pickle
import re
import signal
import smtplib
import socket
import ssl
import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from importlib.metadata import version
from typing import Any

from _ivflow.flows.alerting.message import Message

LONGEST_BODY = 1800
_APPRISE_1 = version("apprise").startswith("1.")  # which Prefect requires before its 3.9.4
_READ_TIMEOUT = 15.0  # Apprise's 4 s would count a slow success as a failure, and the message would repeat
_TITLE_MARKUP = 16  # room for what joins a title to its body, at most "<b></b><br />\r\n"
_CAUSES = {
    ConnectionRefusedError: "connection refused",
    TimeoutError: "no answer",
    socket.gaierror: "unknown host",
    ssl.SSLCertVerificationError: "the server's certificate is not trusted",
    ssl.SSLError: "TLS failed",
    ConnectionError: "the connection was closed",
    smtplib.SMTPRecipientsRefused: "the mail server refused the recipients",
    smtplib.SMTPNotSupportedError: "the mail server offers no TLS or no login",
}


class _CauseFinder(logging.Handler):
    """Finds why sending failed. Apprise returns only False, but logs while it handles the error."""

    cause = "the destination did not take the message"

    def emit(self, record: logging.LogRecord) -> None:
        if status := re.search(r"\berror=([1-5]\d\d)\b", record.getMessage()):
            self.cause = f"HTTP status {status[1]}"
        error = sys.exception()
        while error:
            if isinstance(error, smtplib.SMTPResponseException):
                self.cause = f"SMTP status {error.smtp_code}"
            self.cause = next((text for kind, text in _CAUSES.items() if isinstance(error, kind)), self.cause)
            error = error.__context__


def _escaped(service: Any, text: str) -> str:
    """Plain text in the markup of the service."""
    from apprise import NotifyFormat
    from apprise.conversion import convert_between

    if _APPRISE_1:
        return str(convert_between(NotifyFormat.TEXT, service.notify_format, text))
    target = service.resolve_format(NotifyFormat.TEXT)
    return str(service.dialect_convert(convert_between(NotifyFormat.TEXT, target, text), target))


def fit(service: Any, title: str, body: Callable[[int], str]) -> tuple[str, str]:
    """A title and a body that are within the service's limits after Apprise has escaped them."""

    def size(text: str) -> int:  # some services count an emoji as two
        return len(_escaped(service, text).encode("utf-16-le", "replace")) // 2

    room = service.body_maxlen
    if service.title_maxlen > 0:
        title = title[: service.title_maxlen]
    if service.title_maxlen <= 0 or service.overflow_amalgamate_title:
        while size(title) > room // 3:
            title = title[:-1]
        room -= size(title) + max(_TITLE_MARKUP, service.overflow_buffer)
    text = body(max(1, min(room, LONGEST_BODY)))
    while len(text) > 1 and size(text) > room:
        text = body(max(1, len(text) * room // size(text)))
    return title, text


def _deliver(url: str, message: Message) -> str | None:
    import apprise

    # Delivery is recorded per variable, so a retry for one of its URLs would repeat the message to the rest.
    if re.search(r"[\s,;]\w+://", url):
        return "the variable holds several URLs; give each its own"
    service: Any = apprise.Apprise.instantiate(url)
    if service is None:
        if plain := re.match(r"http(s?)://", url.lower()):
            return f"not an Apprise URL; for a plain webhook, write json{plain[1]}:// in place of {plain[0]}"
        return "not an Apprise URL"
    service.redirects = False  # a redirect can turn the POST into a GET, whose success delivers nothing
    if "rto=" not in url:
        service.socket_read_timeout = max(service.socket_read_timeout, _READ_TIMEOUT)
    if _APPRISE_1 and url.lower().startswith("mailto") and "format=" not in url:
        service.notify_format = apprise.NotifyFormat.TEXT  # it would send HTML
    title, text = fit(service, message.title, message.body)
    if _APPRISE_1:  # its services leave escaping to the caller
        title, text = title if service.title_maxlen > 0 else _escaped(service, title), _escaped(service, text)
    failure = _CauseFinder()
    logging.getLogger("apprise").addHandler(failure)
    logging.getLogger("apprise").setLevel(logging.DEBUG)  # Apprise logs a mail server's refusal at this level
    # Not through `Apprise.notify`, which replaces emoji codes and, with ?optional=yes, hides a failure.
    taken = service.notify(body=text, title=title, body_format=apprise.NotifyFormat.TEXT)
    return None if taken else failure.cause


def main(variable: str, seconds: str) -> None:
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.alarm(int(seconds))
    try:
        with redirect_stdout(sys.stderr):
            cause = _deliver(os.environ[variable].strip(), pickle.load(sys.stdin.buffer))
    except Exception as error:
        cause = f"Apprise failed ({type(error).__name__})"
    print(json.dumps(cause), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])

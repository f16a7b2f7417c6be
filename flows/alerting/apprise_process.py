"""Sends one `Message` through Apprise, in a process of its own.

Apprise and urllib3 log URLs with their secrets. And their time-outs apply to each read, so a server that
sends a byte now and then could hold a thread for ever. A cause of failure quotes neither Apprise nor the
server, since both may repeat the URL.
"""

import json
import logging
import os
import pickle
import re
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from dataclasses import asdict, replace
from typing import Any

from _ivflow.flows.alerting import sending
from _ivflow.flows.alerting.message import Message
from _ivflow.flows.alerting.sending import LONGEST_PAUSE, Outcome, cause_of, retry_after
from _ivflow.tasks.store.journal import END_FOR_PAGER

LONGEST_BODY = 1800
_TITLE_MARKUP = 16  # room for what joins a title to its body, at most "<b></b><br />\r\n"
_TEAMS = ("NotifyWorkflows", "NotifyMSTeams")  # its cards show Markdown's backslashes
# These open an alert for each message, and we keep no handle by which to close it.
_PAGERS = ("NotifyOpsgenie", "NotifyJira", "NotifyPagerDuty", "NotifySplunk", "NotifyPagerTree")
_LONGEST_PAGERDUTY_SUMMARY = 1024


class _Watcher(logging.Handler):
    """Finds out how sending went. Apprise returns only False, but logs while it handles an error."""

    cause = "the destination did not take the message"
    recipients = 0
    """How many took it."""
    retry_after: float | None = None
    error_code: str | None = None
    """From the body of an answer with status 200, which is how Slack's API reports errors."""

    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage()
        self.recipients += record.levelno == logging.INFO and text.startswith("Sent ")
        if status := re.search(r"\berror=([1-5]\d\d)\b", text):
            refused = f"the service answered {self.error_code or 'with an error'}"
            self.cause = refused if status[1] == "200" else f"HTTP status {status[1]}"
        self.cause = cause_of(sys.exception()) or self.cause

    @contextmanager
    def watching(self, url: str, seconds: int) -> Iterator[None]:
        """Apprise keeps the answers to itself, so this wraps the method by which it makes requests."""
        import requests

        original, logger = requests.Session.send, logging.getLogger("apprise")

        def send(*arguments: Any, **options: Any) -> requests.Response:
            answer = original(*arguments, **options)
            wait = retry_after(answer.status_code, answer.headers)
            if wait is not None and wait <= LONGEST_PAUSE and self.retry_after is None:
                self.retry_after = 0  # only once, so that the process ends
                signal.alarm(seconds + int(wait))
                time.sleep(wait)
                answer = original(*arguments, **options)
                wait = retry_after(answer.status_code, answer.headers)
            self.retry_after = self.retry_after if wait is None else wait
            with suppress(ValueError, KeyError, TypeError):
                code = answer.json()["error"]
                self.error_code = code if re.fullmatch("[a-z_]{1,40}", code) and code not in url else None
            return answer

        logger.addHandler(self)
        logger.setLevel(logging.DEBUG)  # Apprise logs a mail server's refusal at this level
        requests.Session.send = send  # type: ignore[method-assign]
        try:
            yield
        finally:
            requests.Session.send = original  # type: ignore[method-assign]
            logger.removeHandler(self)


def fit(service: Any, title: str, body: Callable[[int], str]) -> tuple[str, str]:
    """A title and a body that are within the service's limits after Apprise has escaped them."""
    from apprise import NotifyFormat
    from apprise.conversion import convert_between

    def size(text: str) -> int:
        if type(service).__name__ not in _TEAMS:
            markup = service.resolve_format(NotifyFormat.TEXT)
            text = str(service.dialect_convert(convert_between(NotifyFormat.TEXT, markup, text), markup))
        return len(text.encode("utf-16-le", "replace")) // 2  # some services count an emoji as two

    room = service.body_maxlen
    if type(service).__name__ == "NotifyPagerDuty":
        room = min(room, _LONGEST_PAGERDUTY_SUMMARY)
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


def deliver(url: str, message: Message, seconds: int) -> Outcome:
    import apprise

    # Delivery is recorded per variable, so a retry for one of its URLs would repeat the message to the rest.
    if re.search(r"[\s,;]\w+://", url):
        return Outcome("the variable holds several URLs; give each its own")
    service: Any = apprise.Apprise.instantiate(url)
    if service is None:
        if plain := re.match(r"http(s?)://", url.lower()):
            advice = f"write json{plain[1]}:// in place of {plain[0]}"
            return Outcome(f"not an Apprise URL; for a plain webhook, {advice}")
        return Outcome("not an Apprise URL")
    plugin = type(service).__name__
    if plugin in _PAGERS:
        if not message.news:
            return Outcome(END_FOR_PAGER, final=True)
        message = replace(message, paragraphs=message.news)
    if plugin in ("NotifyOpsgenie", "NotifyJira") and message.level == "failure" and "priority=" not in url:
        service.priority = 1  # sent as P1; the default is P3
    service.redirects = False  # a redirect can turn the POST into a GET, whose success delivers nothing
    if "rto=" not in url:  # with Apprise's 4 s, a slow success would count as a failure, and be repeated
        service.socket_read_timeout = seconds + 1
    title, text = fit(service, message.title, message.body)
    given_as = apprise.NotifyFormat.MARKDOWN if plugin in _TEAMS else apprise.NotifyFormat.TEXT
    level, watcher = apprise.NotifyType(message.level), _Watcher()
    signal.alarm(seconds)
    with watcher.watching(url, seconds):
        # Not through `Apprise.notify`, which replaces emoji codes and, with ?optional=yes, hides a failure.
        if service.notify(body=text, title=title, body_format=given_as, notify_type=level):
            return Outcome()
    if 0 < watcher.recipients < len(service):  # another try would repeat it to those
        cause = f"only {watcher.recipients} of {len(service)} recipients took it ({watcher.cause})"
        return Outcome(cause, final=True)
    return Outcome(watcher.cause, retry_after=watcher.retry_after or None)


def send(variable: str, message: Message) -> Outcome:
    """To the Apprise URL in that environment variable."""
    if not os.environ.get(variable, "").strip():
        return Outcome(sending.NOT_SET)
    # -P keeps the user's own modules, in the current folder, off the import path.
    command = [sys.executable, "-P", "-m", __name__, variable, str(sending.TIMEOUT)]
    try:
        process = subprocess.run(command, input=pickle.dumps(message), capture_output=True, check=False)
    except OSError as error:
        return Outcome(f"could not send ({type(error).__name__})")
    if process.returncode == -signal.SIGALRM:
        return Outcome(f"no answer in {sending.TIMEOUT} s")
    ended = Outcome(f"the sending process ended with status {process.returncode}")
    return Outcome(**json.loads(process.stdout)) if process.stdout else ended


def _main(variable: str, seconds: int) -> Outcome:
    """The process ends if the destination takes longer than that, even if its parent has died."""
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.alarm(seconds)
    try:
        with redirect_stdout(sys.stderr):
            return deliver(os.environ[variable].strip(), pickle.load(sys.stdin.buffer), seconds)
    except Exception as error:
        return Outcome(f"Apprise failed ({type(error).__name__})")


if __name__ == "__main__":
    print(json.dumps(asdict(_main(sys.argv[1], int(sys.argv[2])))))

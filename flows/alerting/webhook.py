"""Posts JSON to a plain URL, which an environment variable holds: a webhook's, or an Alertmanager's."""

import asyncio
import json
import logging
import os
import re
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from datetime import UTC

import httpx

from _ivflow.config.settings import Settings
from _ivflow.flows.alerting import sending
from _ivflow.flows.alerting.message import link_of
from _ivflow.flows.alerting.sending import LONGEST_PAUSE, Outcome, cause_of, retry_after
from _ivflow.tasks.store.journal import Alert

_LONGEST_TURN = 45  # seconds, after which no further request is started
_OF_ONE_BODY = re.compile("HTTP status (?!429|502|503|504)")

_is_secret = ContextVar("is_secret", default=False)
logging.getLogger("httpx").addFilter(lambda record: not _is_secret.get())  # it logs every URL


def send(settings: Settings, variable: str, alerts: Sequence[Alert]) -> Iterator[Outcome]:
    """An incident's alerts wait for its earlier ones, so that no end arrives before its start."""
    deadline, waiting, of_all = time.monotonic() + _LONGEST_TURN, set[str](), None
    for alert in alerts:
        incidents = {each.incident_id for each in alert.read_details().incidents}
        if of_all:
            outcome = of_all
        elif time.monotonic() > deadline:
            outcome = Outcome("earlier alerts took too long")
        elif incidents & waiting:
            outcome = Outcome("an earlier alert of the same incident is still to be delivered")
        elif (outcome := post(variable, body(settings, alert))).error:
            of_all = None if _OF_ONE_BODY.match(outcome.error) else outcome
        waiting |= incidents if outcome.error else set()
        yield outcome


def body(settings: Settings, alert: Alert) -> str:
    """The manual documents this JSON, so fields may only be added."""
    own = {"alert_id", "incident_id", "kind", "entity", "bucket", "text"}
    fields = {
        "version": 1,
        "monitor": settings.name,
        **alert.model_dump(mode="json", include=own),
        "run_id": alert.raised_in,
        "raised_at": alert.raised_at.replace(tzinfo=UTC).isoformat(timespec="seconds"),
        "timezone": settings.source.timezone,
        "link": link_of(settings, alert),
    }
    details = json.loads(alert.read_details().model_dump_json())  # which has null for what is not finite
    return json.dumps(fields | details)


def post(variable: str, body: str, path: str = "") -> Outcome:
    """`path` is added to the URL, unless that ends so already."""
    if not (url := os.environ.get(variable, "").strip()):
        return Outcome(sending.NOT_SET)
    if not url.lower().startswith(("http://", "https://")):
        return Outcome("not a URL that starts with https:// or http://")
    try:
        answer = request("POST", url, path, body)
        if (wait := retry_after(answer.status_code, answer.headers)) is not None and wait <= LONGEST_PAUSE:
            time.sleep(wait)
            answer = request("POST", url, path, body)
    except TimeoutError:
        return Outcome(f"no answer in {sending.TIMEOUT} s")
    except Exception as error:  # its text may quote the URL
        return Outcome(cause_of(error) or f"the request failed ({type(error).__name__})")
    status = answer.status_code
    wait = retry_after(status, answer.headers)
    return Outcome() if answer.is_success else Outcome(f"HTTP status {status}", retry_after=wait)


def request(method: str, url: str, path: str = "", body: str | None = None) -> httpx.Response:
    """HTTPX's own time-outs apply to each read, so a server that sends a byte now and then would hold it."""
    target = httpx.URL(url)
    if not target.path.rstrip("/").endswith(path):
        target = target.copy_with(path=target.path.rstrip("/") + path)

    async def exchange() -> httpx.Response:
        _is_secret.set(True)
        async with (
            asyncio.timeout(sending.TIMEOUT),
            httpx.AsyncClient(timeout=None, headers={"Content-Type": "application/json"}) as client,
            client.stream(method, target, content=body) as answer,  # its body is never read
        ):
            return answer

    with ThreadPoolExecutor(1) as thread:  # this one may have an event loop already, as in a notebook
        return thread.submit(asyncio.run, exchange()).result()

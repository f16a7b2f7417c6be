"""Posts JSON to a plain URL, which an environment variable holds."""

import asyncio
import logging
import os
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from contextvars import ContextVar
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime

import httpx

from _ivflow.flows.alerting import sending
from _ivflow.flows.alerting.sending import LONGEST_PAUSE, Outcome, cause_of, retry_after

_is_secret = ContextVar("is_secret", default=False)
logging.getLogger("httpx").addFilter(lambda record: not _is_secret.get())  # it logs every URL


def post(variable: str, body: str, path: str = "") -> Outcome:
    """`path` is added to the URL, unless that ends so already."""
    if not (url := os.environ.get(variable, "").strip()):
        return Outcome(sending.NOT_SET)
    if not url.lower().startswith(("http://", "https://")):
        return Outcome("not a URL that starts with https:// or http://")
    try:
        answer = _request("POST", url, path, body)
        if (wait := retry_after(answer.status_code, answer.headers)) is not None and wait <= LONGEST_PAUSE:
            time.sleep(wait)
            answer = _request("POST", url, path, body)
    except TimeoutError:
        return Outcome(f"no answer in {sending.TIMEOUT} s")
    except Exception as error:  # its text may quote the URL
        return Outcome(cause_of(error) or f"the request failed ({type(error).__name__})")
    status = answer.status_code
    wait = retry_after(status, answer.headers)
    return Outcome() if answer.is_success else Outcome(f"HTTP status {status}", retry_after=wait)


def clock_of(variable: str) -> datetime:
    """The time by the server's own clock, rounded down; or by ours, if it does not say."""
    with suppress(Exception):
        return parsedate_to_datetime(_request("HEAD", os.environ[variable].strip()).headers["Date"])
    return datetime.now(UTC)


def _request(method: str, url: str, path: str = "", body: str | None = None) -> httpx.Response:
    """HTTPX's own time-outs apply to each read, so a server that sends a byte now and then would hold it."""
    target = httpx.URL(url)
    if not target.path.rstrip("/").endswith(path):
        target = target.copy_with(path=target.path.rstrip("/") + path)

    async def request() -> httpx.Response:
        _is_secret.set(True)
        async with (
            asyncio.timeout(sending.TIMEOUT),
            httpx.AsyncClient(timeout=None, headers={"Content-Type": "application/json"}) as client,
            client.stream(method, target, content=body) as answer,  # its body is never read
        ):
            return answer

    with ThreadPoolExecutor(1) as thread:  # this one may have an event loop already, as in a notebook
        return thread.submit(asyncio.run, request()).result()

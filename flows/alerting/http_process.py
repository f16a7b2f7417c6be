"""Posts JSON to a plain URL, as a process that `sending.py` describes."""

import signal
import time
from collections.abc import Iterator

import httpx

from _ivflow.flows.alerting import sending
from _ivflow.flows.alerting.sending import LONGEST_PAUSE, Outcome, cause_of, retry_after

_LONGEST_TURN = 45  # seconds, after which no further request is started
_UNAVAILABLE = (429, 502, 503, 504)  # any other status may concern just one body


def _deliver(url: str, job: tuple[str, list[str]], seconds: int) -> Iterator[Outcome]:
    """The job has a path that the URL must end in, and the bodies. The last outcome holds for the rest."""
    path, bodies = job
    if not url.lower().startswith(("http://", "https://")):
        yield Outcome("not a URL that starts with https:// or http://")
        return
    target = httpx.URL(url)
    if path and not target.path.rstrip("/").endswith(path):
        target = target.copy_with(path=target.path.rstrip("/") + path)
    deadline = time.monotonic() + _LONGEST_TURN

    def post(client: httpx.Client, body: str) -> tuple[int, float | None]:
        signal.alarm(seconds)
        with client.stream("POST", target, content=body) as answer:  # its body is never read
            return answer.status_code, retry_after(answer.status_code, answer.headers)

    with httpx.Client(timeout=None, headers={"Content-Type": "application/json"}) as client:
        for body in bodies:
            if time.monotonic() > deadline:
                yield Outcome("earlier alerts took too long")
                return
            try:
                status, wait = post(client, body)
                if wait is not None and wait <= LONGEST_PAUSE:
                    time.sleep(wait)
                    status, wait = post(client, body)
            except httpx.HTTPError as error:
                yield Outcome(cause_of(error) or "the connection failed")
                return
            yield Outcome() if 200 <= status < 300 else Outcome(f"HTTP status {status}", retry_after=wait)
            if status in _UNAVAILABLE:
                return


if __name__ == "__main__":
    sending.main(_deliver, "HTTPX")

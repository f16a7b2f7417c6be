"""What the processes that send have in common. Each is started as

python -m MODULE VARIABLE SECONDS

It reads a pickled job, and prints an `Outcome` as JSON for each message. It ends if a destination takes more
than SECONDS to answer, even if its parent has died.
"""

import json
import os
import pickle
import signal
import smtplib
import socket
import ssl
import sys
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import redirect_stdout, suppress
from dataclasses import asdict, dataclass
from email.utils import parsedate_to_datetime
from typing import Any

LONGEST_PAUSE = 10  # seconds; a longer Retry-After is left to a later run
END_FOR_PAGER = "an end would page someone; use alertmanager_env to resolve pages"
"""Why a pager is not sent a message that holds only ends. That is as intended, so it needs no warning."""
_LONGEST_RETRY_AFTER = 86_400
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


@dataclass(frozen=True)
class Outcome:
    error: str | None = None
    """A short cause that holds no part of the URL; None if the destination took the message."""
    final: bool = False
    """Trying again would do harm, or no good."""
    retry_after: float | None = None
    """In seconds."""


def cause_of(error: BaseException | None) -> str | None:
    """The deepest known cause. The error's own text may quote the URL."""
    cause = None
    while error:
        if isinstance(error, smtplib.SMTPResponseException):
            cause = f"SMTP status {error.smtp_code}"
        cause = next((text for kind, text in _CAUSES.items() if isinstance(error, kind)), cause)
        error = error.__context__
    return cause


def retry_after(status: int, headers: Mapping[str, str]) -> float | None:
    """The seconds that a busy server asks for. The header has those, or a date."""
    value = headers.get("Retry-After", "").strip()
    if status in (429, 503):
        with suppress(ValueError):
            wait = (
                float(value) if value.isdecimal() else parsedate_to_datetime(value).timestamp() - time.time()
            )
            return min(max(wait, 0), _LONGEST_RETRY_AFTER)
    return None


def main(deliver: Callable[[str, Any, int], Iterable[Outcome]], library: str) -> None:
    """`deliver` gets the URL, the job and the seconds. It sets the alarm again when it starts to send."""
    variable, seconds, output = sys.argv[1], int(sys.argv[2]), sys.stdout
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.alarm(seconds)
    try:
        with redirect_stdout(sys.stderr):
            for outcome in deliver(os.environ[variable].strip(), pickle.load(sys.stdin.buffer), seconds):
                print(json.dumps(asdict(outcome)), file=output, flush=True)
    except Exception as error:
        print(json.dumps({"error": f"{library} failed ({type(error).__name__})"}), flush=True)

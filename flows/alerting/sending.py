"""How an attempt to send ended."""

import smtplib
import socket
import ssl
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from email.utils import parsedate_to_datetime

TIMEOUT = 30  # seconds, for the answer to one message
NOT_SET = "the variable is not set"
LONGEST_PAUSE = 10  # seconds; a longer Retry-After is left to a later run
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
        earlier = error.__cause__ or error.__context__
        error = error.exceptions[0] if isinstance(error, ExceptionGroup) else earlier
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

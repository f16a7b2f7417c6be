"""`source.database`: a file or a URL, and the password that goes with it."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import quote, unquote

from _ivflow.config.environment import VARIABLE, expanded
from _ivflow.errors import InputError

# People seldom escape a password. So it runs to the last @, unless that is in an option, as in ?user=a@b.
_PASSWORD = re.compile(r"://[^:/]*(:(?!\d+/[^@?]*\?\w+=)([^@]*(?:@(?:(?!\?\w+=).)*)?))@", re.DOTALL)
_SECRET_OPTION = re.compile(
    r"(?:password|client_secret|scram_\w+_key|[?&;]\w*(?:passwd|pwd|token|secret|api_?key))\s*=([^&;]*)",
    re.IGNORECASE,
)


def split_password(url: str) -> tuple[str, str | None]:
    """The URL without its password, and the password as it is written."""
    if not (match := _PASSWORD.search(url)):
        return url, None
    return url[: match.start(1)] + url[match.end(1) :], match[2]


def holds_a_secret(written: str) -> bool:
    """Whether a password or token is spelt out, and not left to a `${NAME}`."""
    secrets = [split_password(written)[1], *_SECRET_OPTION.findall(unquote(written))]  # %70 is read as p
    return any(secret is not None and not VARIABLE.fullmatch(secret) for secret in secrets)


@dataclass(frozen=True)
class Address:
    kind: str
    """`file`, or the URL's scheme without its driver."""
    location: str = field(repr=False)
    """A path, or a URL without its password. Its options may hold other secrets."""
    password: str | None = field(default=None, repr=False)

    @property
    def name(self) -> str:
        """Without the folder, or the user and the options. It is stored, as part of a fingerprint."""
        if self.kind == "file":
            return Path(self.location).name
        return f"{self.kind}://" + re.split("[?;]", self.location.partition("://")[2])[0].rpartition("@")[2]

    def describe(self, cause: str) -> str:
        """A driver's message on one line, after the database's name, and with any secret starred out."""
        secrets = [self.password or os.environ.get("PGPASSWORD", "")]
        secrets += _SECRET_OPTION.findall(self.location) + _SECRET_OPTION.findall(unquote(self.location))
        spellings = {each for secret in filter(None, secrets) for each in (secret, unquote(secret))}
        for secret in sorted(spellings, key=len, reverse=True):
            cause = cause.replace(secret, "***")
        return f"{self.name}: {' '.join(cause.split())}"


def resolve(written: str, password_env: str | None, folder: Path) -> Address:
    """The address with its variables filled in. A password in the URL comes before that of `password_env`."""

    def value(match: re.Match[str]) -> str:
        text, before = expanded(match[0], "source.database"), written[: match.start()]
        is_password = (password := _PASSWORD.search(written)) and password.span(2) == match.span()
        return quote(text, safe="") if is_password or re.search(r"[?&]\w+=[^&]*$", before) else text

    text = VARIABLE.sub(value, written) if "://" in written else expanded(written, "source.database", folder)
    if not (url := re.fullmatch(r"(\w+)(\+\w+)?://(.*)", text.strip(), re.DOTALL)):
        return Address("file", text)
    kind = "postgresql" if url[1].lower() == "postgres" else url[1].lower()
    if kind in ("duckdb", "sqlite"):
        return Address("file", url[3].removeprefix("/"))
    location, password = split_password(f"{kind}{url[2] or ''}://{url[3]}")
    if password:
        return Address(kind, location, unquote(password))
    if password_env and not os.environ.get(password_env):
        # The message leaves out the variable's name, in case the password itself was given by mistake.
        hint = "set it to the database's password, where ivflow runs"
        raise InputError("the environment variable that source.password_env names is not set", hint)
    return Address(kind, location, os.environ[password_env] if password_env else None)

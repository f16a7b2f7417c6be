"""A bucket in object storage: its credentials, its listings and downloads, and its errors in our words."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

from _ivflow.errors import InputError, IvflowError, TransientError
from _ivflow.tasks.records.engine import checkpoint

if TYPE_CHECKING:
    from obstore import ObjectMeta
    from obstore.store import BackoffConfig, ClientConfig, ObjectStore, RetryConfig

# Some tens of seconds in all, which is what a server that answers SlowDown needs.
_FIRST_WAIT, _LONGEST_WAIT = timedelta(seconds=1), timedelta(seconds=15)
_BACKOFF: BackoffConfig = {"init_backoff": _FIRST_WAIT, "max_backoff": _LONGEST_WAIT, "base": 3}
_RETRIES: RetryConfig = {"max_retries": 6, "retry_timeout": timedelta(minutes=3), "backoff": _BACKOFF}
# The default allows 30 seconds for a whole download, however large. Limit silence instead.
_CLIENT: ClientConfig = {"allow_http": True, "timeout": "1d", "connect_timeout": "5s", "read_timeout": "60s"}
_SCHEMES = ("s3", "gs", "az")
# Each set is enough for the library to find S3 credentials without asking the instance metadata service.
_CREDENTIALS = (
    ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"),
    ("AWS_WEB_IDENTITY_TOKEN_FILE", "AWS_ROLE_ARN"),
    ("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",),
    ("AWS_CONTAINER_CREDENTIALS_FULL_URI", "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"),
)


def bucket_and_key(url: str, setting: str) -> tuple[Bucket, str]:
    scheme, _, rest = url.partition("://")
    name, _, key = rest.partition("/")
    if scheme not in _SCHEMES:
        raise InputError(f"{setting}: {scheme}:// is not supported", "use a path, s3://, gs:// or az://")
    if not re.fullmatch(r"[\w.-]+", name, re.ASCII):  # not quoted, since it may hold a key
        raise InputError(f"{setting}: {scheme}:// must be followed by a bucket's name, with no key or glob")
    return Bucket(f"{scheme}://{name}"), key


def _require_credentials(url: str) -> None:
    """Away from EC2, the library would wait for the metadata service, and then blame the network."""
    is_public = os.environ.get("AWS_SKIP_SIGNATURE", "").lower() == "true"
    is_on_ec2 = os.environ.get("AWS_EC2_METADATA_DISABLED", "").lower() == "false"
    if not (is_public or is_on_ec2 or any(all(map(os.environ.get, names)) for names in _CREDENTIALS)):
        raise InputError(
            f"there are no credentials for {url}",
            "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY. Profiles are not read; export one with\n"
            '  eval "$(aws configure export-credentials --format env)"\n'
            "  For an EC2 instance's role set AWS_EC2_METADATA_DISABLED=false,"
            " and for a public bucket AWS_SKIP_SIGNATURE=true",
        )


def storage_error(error: Exception, url: str) -> IvflowError:
    """Of the server's answer only the code and the message are kept: the rest may echo a session token."""
    text = str(error).partition("\n\nDebug source")[0]
    status = re.search(r"status code: ((\d{3})[ A-Za-z]*)", text)
    answer = ": ".join(re.findall(r"<(?:Code|Message)>([^<\n]*)", text))
    cause = answer or (status[1] if status else re.sub(r"\?\S+", "", text.partition("\n")[0]))
    if status and status[2] == "412":
        return TransientError(f"{url} changed while it was being read", "run again when it is complete")
    is_refused = status and status[2] in ("400", "401", "403", "404") and "RequestTimeout" not in answer
    if is_refused or re.search("AccessDenied|redirect", text):
        hint = "check the name, the credentials and their permissions, the region and the endpoint"
        return InputError(f"{url}: {cause}", hint)
    return TransientError(f"{url}: {cause}", "check the network and the endpoint, and run again")


class Bucket:
    def __init__(self, url: str) -> None:
        from obstore.store import from_url  # imported late, since most runs have no use for it

        self.url = url
        if url.startswith("s3:"):
            _require_credentials(url)
        with self.faults():
            self.store: ObjectStore = from_url(url, client_options=_CLIENT, retry_config=_RETRIES)

    @contextmanager
    def faults(self, key: str = "") -> Iterator[None]:
        from obstore.exceptions import BaseError

        try:
            yield
        except (BaseError, FileNotFoundError, ValueError) as error:
            raise storage_error(error, f"{self.url}/{key}") from None

    def objects(self, folder: str, *, deep: bool, after: str | None = None) -> list[ObjectMeta]:
        """The library fails on a key with an empty or dotted segment, so the listing goes around that."""
        from obstore.exceptions import BaseError

        with self.faults(folder):
            try:
                if deep or after:
                    return list(chain.from_iterable(self.store.list(folder, offset=after, chunk_size=1000)))
                return list(self.store.list_with_delimiter(folder)["objects"])
            except (BaseError, ValueError) as error:
                if after or "object with invalid path" not in str(error):
                    raise
            with suppress(BaseError, ValueError):  # unless the key is right in this folder
                found = self.store.list_with_delimiter(folder)
                below = (self.objects(inner, deep=True) for inner in found["common_prefixes"])
                return list(chain(found["objects"], *below))
        return self.objects(folder, deep=True, after=f"{folder}/0".lstrip("/"))  # "." and "/" sort before "0"

    def exactly(self, key: str) -> list[ObjectMeta]:
        """The object with this key, if there is one. Unlike a listing, it takes only the right to read."""
        with self.faults(key), suppress(FileNotFoundError):
            return [self.store.head(key)]
        return []

    def read(self, url: str) -> bytes:
        return bytes(self.store.get(url.removeprefix(f"{self.url}/")).bytes())

    def download(self, key: str, etag: str | None, target: Path) -> None:
        """With `etag`, the server refuses any other version, also when a broken download is resumed."""
        url = f"{self.url}/{key}"
        with target.open("wb") as file, self.faults(key):
            try:
                result = self.store.get(key, options={"if_match": etag} if etag else {})
            except FileNotFoundError:
                raise TransientError(f"{url} was listed, but is not there now", "run again") from None
            size = result.meta["size"]
            for chunk in result.stream():
                checkpoint()
                file.write(chunk)
        if target.stat().st_size != size:
            raise TransientError(f"the download of {url} was cut short", "run again")

"""A source file, and the hash of its content."""

import hashlib
import os
import shutil
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime
from mmap import mmap
from pathlib import Path
from uuid import uuid4

from _ivflow.errors import InputError, TransientError
from _ivflow.schemas.notes import Scan

Span = tuple[datetime, datetime]
"""A half-open range on the buckets' clock."""
_UNREAD = "0" * 64
_BLOCK = 16 << 20  # after each, hashing waits its turn if another thread is busy in the interpreter


def _stamp(path: Path) -> tuple[int, ...]:
    status = path.stat()
    return (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)


def _reliable_stamp(path: Path) -> tuple[int, ...]:
    """A stamp that any later write will change.

    File times advance in ticks, and two writes within one tick get the same time. So wait out the tick.
    """
    stamp = _stamp(path)
    tick = 0.02 if stamp[-1] % 1_000_000_000 else 2.0  # whole seconds suggest a coarse clock, such as FAT's
    if 0 <= (age := time.time() - stamp[-1] / 1e9) < tick:
        time.sleep(tick - age)
    return stamp


def _digest(path: Path, size: int) -> str:
    """Of its first `size` bytes, since a log may be growing."""
    digest = hashlib.sha256()
    with path.open("rb", buffering=0) as file:
        while block := file.read(min(size - file.tell(), _BLOCK)):
            digest.update(block)
    return digest.hexdigest()


@dataclass(frozen=True)
class Wanted:
    """The rows that a run needs from a database, besides those of the days that differ from `scan`."""

    since: datetime
    """On the buckets' clock. The rows from then on are always fetched."""
    scan: Scan | None
    """The last one that the store has taken in."""
    also: Span | None = None


@dataclass(frozen=True)
class SourceFile:
    name: str
    """The path from the config's folder, or the absolute path if the config gives one outside it."""
    path: Path
    sha256: str
    stamp: tuple[int, ...]
    """Its inode, size, mtime and ctime when it was hashed."""
    spans: tuple[Span, ...] | None = field(default=None, kw_only=True)
    """The times for which a database's snapshot is certain to hold every row; None if it holds them all."""
    scan: Scan | None = field(default=None, kw_only=True, hash=False)
    """The scan that was made just before the snapshot, if any."""
    original: Path | None = field(default=None, kw_only=True)
    """The file on this machine that its records come from, if there is one."""

    @property
    def size(self) -> int:
        return self.stamp[1]

    def on_disk(self, scratch: Path) -> "SourceFile":
        """Call this before reading `path`. A source that is elsewhere is copied to the folder `scratch`."""
        return self

    def check_unchanged(self) -> None:
        """What was read must be what was hashed, or it would be stored under the wrong fingerprint."""
        if not self.path.exists() or _stamp(self.path) != self.stamp:
            raise self._changed()

    def as_hashed(self, scratch: Path) -> "SourceFile":
        """For text that has only grown since, as a log does: a copy of the whole lines that it had then."""
        with suppress(FileNotFoundError, ValueError):
            copy = Path(shutil.copyfile(self.path, scratch / uuid4().hex))
            with copy.open("r+b") as file, mmap(file.fileno(), self.size) as content:
                end, is_text = content.rfind(b"\n") + 1, content.find(b"\0") < 0
            if is_text and _digest(copy, self.size) == self.sha256:
                os.truncate(copy, end)
                return replace(self, path=copy, stamp=_stamp(copy))
        raise self._changed()

    def _changed(self) -> TransientError:
        return TransientError(f"{self.name} changed while it was being read", "run again when it is complete")


@dataclass(frozen=True)
class DeferredFile(SourceFile):
    """An object, or a file of a Delta table. It is told apart by its version, and copied only to be read."""

    write: Callable[[Path], None]

    @classmethod
    def of(cls, name: str, size: int, version: object, write: Callable[[Path], None]) -> "DeferredFile":
        digest = hashlib.sha256(f"{size} {version}".encode()).hexdigest()
        return cls(name, Path(name), digest, (0, size), write)

    def on_disk(self, scratch: Path) -> SourceFile:
        self.write(path := scratch / f"{uuid4().hex}{self.path.suffix[:16]}")
        return SourceFile(self.name, path, self.sha256, _stamp(path))


@dataclass(frozen=True)
class KnownHash:
    """What is kept of a `SourceFile` from one run to the next."""

    name: str
    sha256: str
    stamp: tuple[int, ...]


def hashed(name: str, path: Path, known: KnownHash | None = None, *, skip: bool = False) -> SourceFile:
    """Reuses the hash of `known` if the stamp is the same. That is safe: every write changes the ctime.

    With `skip`, a file that we may not read gets a hash of zeros, and is left for ingest to skip.
    """
    try:
        stamp = _reliable_stamp(path)
        if known and known.stamp == stamp and known.sha256 != _UNREAD:
            return SourceFile(name, path, known.sha256, stamp, original=path)
        return SourceFile(name, path, _digest(path, stamp[1]), stamp, original=path)
    except OSError as error:
        if skip and isinstance(error, PermissionError):
            return SourceFile(name, path, _UNREAD, _stamp(path), original=path)
        kind = InputError if isinstance(error, PermissionError) else TransientError
        raise kind(f"cannot read {name}: {error.strerror}") from None

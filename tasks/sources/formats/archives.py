"""Unpacks a compressed file, or the tables in a zip file, within a limit on their size."""

import bz2
import gzip
import lzma
import re
import sys
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from fnmatch import fnmatch
from functools import partial
from pathlib import Path
from typing import IO, Any
from uuid import uuid4
from zipfile import BadZipFile, ZipFile, ZipInfo

from _ivflow.errors import listed
from _ivflow.tasks.records.engine import checkpoint
from _ivflow.tasks.sources.formats.batches import ReadJob

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

ZIP = b"PK\x03\x04"
_STREAMS: dict[str, tuple[bytes, Callable[..., Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9](1AY|\x17rE)", bz2.open),
    "xz": (rb"\xfd7zXZ", lzma.open),
    "zstd": (rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18", zstd.open),
}
_OTHERS = {b"7z\xbc\xaf": "7-Zip", b"Rar!\x1a": "RAR"}
# Past this size, a file may unpack to at most this many times itself. Real tables reach about 50.
_UNCHECKED_BYTES, _MOST_EXPANSION = 64 << 20, 500
_MOST_MEMBERS = 10_000
_BLOCK = 4 << 20
DAMAGE = (BadZipFile, EOFError, OSError, RuntimeError, ValueError, zlib.error, lzma.LZMAError, zstd.ZstdError)
_NO_TABLE = re.compile(
    r"(^|/)([._]|readme|licen[sc]e|copying|changelog|citation|thumbs\.db)|\.(md|pdf|html?|docx?|png|jpe?g|xml|names)$",
    re.IGNORECASE,
)


def unpacked(job: ReadJob) -> Iterator[ReadJob]:
    """A job for each table in the file: `job` itself, if it is not packed."""
    with job.path.open("rb") as file:
        head = file.read(16)
    for signature, archive in _OTHERS.items():
        if head.startswith(signature):
            raise job.error(f"it is packed with {archive}", "unpack it, or pack it as a zip file")
    for packing, (signature, opener) in _STREAMS.items():
        if re.match(signature, head):
            yield from _copies(job, [(job.name, _blocks(job, packing, partial(opener, job.path)))])
            return
    if not head.startswith(ZIP) or _is_workbook(job.path):
        yield job
    else:
        yield from _copies(job, _members(job))


def _is_workbook(path: Path) -> bool:
    """Also true of a zip file too damaged to tell, unless it is named as an archive."""
    try:
        with ZipFile(path) as archive:
            names = {name.replace("\\", "/").lstrip("/").lower() for name in archive.namelist()}
    except DAMAGE:
        return path.suffix.lower() != ".zip"
    return bool(names & {"_rels/.rels", "[content_types].xml", "meta-inf/manifest.xml"})


def _members(job: ReadJob) -> Iterator[tuple[str, Iterator[bytes]]]:
    """The name and the content of each table in a zip file."""
    with _damage(job, "zip"), ZipFile(job.path) as archive:
        for each in _tables(job, archive):
            yield f"{job.name}/{each.filename}", _blocks(job, "zip", partial(archive.open, each))


def _tables(job: ReadJob, archive: ZipFile) -> list[ZipInfo]:
    files = sorted((each for each in archive.infolist() if not each.is_dir()), key=lambda each: each.filename)
    if wanted := job.settings.member:
        tables = [each for each in files if fnmatch(f"/{each.filename}", f"*/{wanted}")]
    else:
        tables = [each for each in files if not _NO_TABLE.search(each.filename)]
    names = listed([each.filename for each in files], 10) or "nothing"
    if not tables:
        raise job.error("the zip file has no table to read", f"it holds {names}; source.member names one")
    if len(tables) > _MOST_MEMBERS:
        raise job.error(f"it holds more than the limit of {_MOST_MEMBERS:,} files", "unpack it")
    if not wanted and (others := [each.filename for each in files if _NO_TABLE.search(each.filename)]):
        job.warn(f"passed over {listed(others)}; source.member confirms or corrects that")
    return tables


@contextmanager
def _damage(job: ReadJob, packing: str) -> Iterator[None]:
    try:
        yield
    except DAMAGE as error:
        cause = "it needs a password" if "password" in str(error) else str(error)
        raise job.error(f"the {packing} data are damaged or cut short, or locked: {cause}") from None


def _blocks(job: ReadJob, packing: str, opener: Callable[[], IO[bytes]]) -> Iterator[bytes]:
    """A generator, so that a fault in writing the blocks, such as a full disk, is not taken for damage."""
    with _damage(job, packing), opener() as stream:
        yield from iter(partial(stream.read, _BLOCK), b"")


def _copies(job: ReadJob, tables: Iterable[tuple[str, Iterator[bytes]]]) -> Iterator[ReadJob]:
    """Write each table to a file. Their bytes count together towards the limit."""
    room = max(_UNCHECKED_BYTES, _MOST_EXPANSION * job.path.stat().st_size)
    for name, blocks in tables:
        with (path := job.scratch / uuid4().hex).open("wb") as file:
            for data in blocks:
                checkpoint()
                if (room := room - len(data)) < 0:
                    cause = f"it unpacks to more than the limit of {_MOST_EXPANSION} times its size"
                    raise job.error(cause, "if it is really a table, unpack it first")
                file.write(data)
        yield replace(job, path=path, name=name)

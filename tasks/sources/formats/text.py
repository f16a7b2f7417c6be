"""A text file, however it was saved, as blocks of whole lines in UTF-8."""

import codecs
import re
from collections.abc import Iterator
from itertools import chain

from _ivflow.errors import InputError
from _ivflow.tasks.sources.formats.batches import LONGEST_LINE, ReadJob

BLOCK = 16 << 20
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_ENCODING_HINT = 'set source.encoding, such as "cp1250", "cp1251" or "shift_jis", or save the file as UTF-8'


def blocks(job: ReadJob) -> Iterator[bytes]:
    """Each block ends in a newline, and newlines are all `\\n`."""
    line, rest = 1, b""
    for data in decoded(job):
        data = rest + data
        end = max(data.rfind(b"\n"), data.rfind(b"\r", 0, -1)) + 1  # a last \r may be half of \r\n
        block, rest = _checked(job, data[:end], line), data[end:]
        line += block.count(b"\n")
        if len(rest) > LONGEST_LINE:
            raise _too_long(job, line)
        if block:
            yield block
    if rest := rest.rstrip(b"\x1a"):  # DOS ended files with this
        yield _checked(job, rest + b"\n", line)


def _checked(job: ReadJob, block: bytes, line: int) -> bytes:
    if b"\r" in block:
        block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if (at := block.find(b"\0")) >= 0:
        raise job.error(
            "there is a NUL byte, so this is not text",
            "ivflow reads CSV, JSON Lines, Parquet and workbooks, also packed, but not in a tar file",
            line + block.count(b"\n", 0, at),
        )
    start = 0
    while len(block) - start > LONGEST_LINE:
        if (end := block.rfind(b"\n", start, start + LONGEST_LINE + 1)) < 0:
            raise _too_long(job, line + block.count(b"\n", 0, start))
        start = end + 1
    # Files that were joined end to end have a byte-order mark at the start of each.
    return (
        block
        if block.isascii()
        else block.removeprefix(codecs.BOM_UTF8).replace(b"\n" + codecs.BOM_UTF8, b"\n")
    )


def _too_long(job: ReadJob, line: int) -> InputError:
    return job.error(f"the line is longer than the limit of {LONGEST_LINE >> 20} MB", line=line)


def _chunks(job: ReadJob) -> Iterator[bytes]:
    with job.path.open("rb") as file:
        yield from iter(lambda: file.read(BLOCK), b"")


def _declared(head: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or that UTF-16's zero bytes do."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[0:4000:2].count(0), head[1:4000:2].count(0)
    if max(even, odd) > max(10 * min(even, odd), len(head[:4000]) / 8):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def decoded(job: ReadJob) -> Iterator[bytes]:
    chunks = _chunks(job)
    head = next(chunks, b"")
    encoding = _declared(head) or job.settings.encoding
    decoder = codecs.getincrementaldecoder(encoding or "utf-8")()
    lines, only_ascii = 1, True
    for chunk in chain([head], chunks, [b""]):
        try:
            if encoding is None and chunk.isascii() and not decoder.getstate()[0]:
                data = chunk
            elif encoding is None:
                data = decoder.getstate()[0] + chunk
                decoder.decode(chunk, final=not chunk)
                data = data[: len(data) - len(decoder.getstate()[0])]
            else:
                data = decoder.decode(chunk, final=not chunk).encode()
        except UnicodeError as error:
            seen, at = getattr(error, "object", b""), getattr(error, "start", 0)
            line = lines + (seen.count(b"\n", 0, at) if isinstance(seen, bytes) else 0)
            if encoding or not (only_ascii and seen[:at].isascii()):
                what = encoding or "UTF-8, unlike the lines before it"
                raise job.error(f"the text is not {what}", _ENCODING_HINT, line) from None
            encoding, data = "cp1252", _as_western(job, seen, at, line)
            decoder = codecs.getincrementaldecoder(encoding)()
        only_ascii = only_ascii and data.isascii()
        lines += data.count(b"\n")
        yield data


def _as_western(job: ReadJob, data: bytes, at: int, line: int) -> bytes:
    """Text that is not UTF-8: read as cp1252 with a warning if it looks Western European, else an error."""
    if b"\0" in data:
        return data  # not text at all, which the caller reports
    if (
        re.search(rb"[\xc2\xc3][\x80-\xbf]|\xe2[\x80-\xbf]{2}", data)
        and len(data.decode(errors="ignore").encode()) > len(data) - 3
    ):
        raise job.error("the text is UTF-8 but for a byte here", "remove it, or set source.encoding", line)
    words = re.findall(rb"[\x80-\xff]+", data[at : at + 100_000])
    if sum(len(word) > 2 for word in words) * 10 > len(words) or re.search(rb"[\x81\x8d\x8f\x90\x9d]", data):
        raise job.error("the text is neither UTF-8 nor Western European", _ENCODING_HINT, line)
    example = (
        re.split(rb"[\r\n,;\t]", data[max(at - 20, 0) : at])[-1]
        + re.split(rb"[\r\n,;\t]", data[at : at + 20])[0]
    )
    job.warn(
        f"{job.name} is not UTF-8 and was read as cp1252, which gives"
        f' "{example.decode("cp1252")}" on line'
        f" {line}; source.encoding confirms or corrects that"
    )
    return data.decode("cp1252").encode()

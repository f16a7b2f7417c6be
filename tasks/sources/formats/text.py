"""A text file, however it was saved, as blocks of whole lines in UTF-8."""

import codecs
from collections.abc import Iterator

from _ivflow.config.encodings import marked_encoding
from _ivflow.errors import InputError
from _ivflow.tasks.sources.formats.batches import ReadJob

BLOCK = 16 << 20
LONGEST_LINE = 4 << 20
_ENCODING_HINT = 'set source.encoding, such as "cp1252", "cp1250" or "shift_jis", or save the file as UTF-8'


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
            "ivflow reads CSV, JSON Lines, Parquet and workbooks, also packed, but not in a tar file;"
            ' UTF-16 without a byte-order mark needs source.encoding = "utf-16-le"',
            line + block.count(b"\n", 0, at),
        )
    start = 0
    while len(block) - start > LONGEST_LINE:
        if (end := block.rfind(b"\n", start, start + LONGEST_LINE + 1)) < 0:
            raise _too_long(job, line + block.count(b"\n", 0, start))
        start = end + 1
    if block.isascii():
        return block
    # Files that were joined end to end have a byte-order mark at the start of each.
    return block.removeprefix(codecs.BOM_UTF8).replace(b"\n" + codecs.BOM_UTF8, b"\n")


def _too_long(job: ReadJob, line: int) -> InputError:
    return job.error(f"the line is longer than the limit of {LONGEST_LINE >> 20} MB", line=line)


def decoded(job: ReadJob) -> Iterator[bytes]:
    with job.path.open("rb") as file:
        encoding, line = marked_encoding(file.peek(4)) or job.settings.encoding or "utf-8", 1
        try:
            for text in codecs.iterdecode(iter(lambda: file.read(BLOCK), b""), encoding):
                yield (data := text.encode())
                line += data.count(b"\n")
        except UnicodeError as error:
            before = error.object[: error.start] if isinstance(error, UnicodeDecodeError) else b""
            cause = f"the text is not {encoding.removesuffix('-sig').upper()}"
            raise job.error(cause, _ENCODING_HINT, line + before.count(b"\n")) from None

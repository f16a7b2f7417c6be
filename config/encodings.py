"""Text is UTF-8, unless a byte-order mark says otherwise."""

from codecs import BOM_UTF8, BOM_UTF16_BE, BOM_UTF16_LE, BOM_UTF32_BE, BOM_UTF32_LE

_MARKS = {
    "utf-32": (BOM_UTF32_LE, BOM_UTF32_BE),
    "utf-16": (BOM_UTF16_LE, BOM_UTF16_BE),
    "utf-8-sig": (BOM_UTF8,),
}


def marked_encoding(start: bytes) -> str | None:
    return next((name for name, marks in _MARKS.items() if start.startswith(marks)), None)

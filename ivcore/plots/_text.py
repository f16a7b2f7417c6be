"""Names and numbers as they are printed, and the room that they take."""

import math
import re
import textwrap
import unicodedata
from collections.abc import Iterable

DISTANCE = "Distance (squared)"
SHAPLEY = "Adds to the distance"
NUMBER, BOUND = ",.7~g", ",.13~g"
"""The format of numbers on axes and in tooltips, and that of bounds, which must not read alike."""

MEASURE = r" [(\[][^()\[\]]*[)\]]$"
"""A name's ending in brackets, such as ` (mg/l)`. Python and JavaScript read the pattern alike."""

_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")


def printable(name: object) -> str:
    """With control characters, which an SVG file cannot hold, written as escapes."""
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], str(name))


def text_width(text: str, size: float = 11) -> float:
    """In pixels, a little more than most fonts need."""
    return size * sum(map(_letter_width, text))


def shortened(name: object, pixels: float, size: float = 11) -> str:
    """Cut in the middle, since labels often differ only at one end."""
    text = short = printable(name)
    keep = min(len(text) // 2, int(pixels / size * 2))
    while keep and text_width(short, size) > pixels:
        short = f"{text[:keep]}…{text[-keep:]}"
        keep -= 1
    return short


def measures_can_go(names: Iterable[str]) -> bool:
    """Whether the names still differ without their endings in brackets."""
    distinct = set(names)
    return len({re.sub(MEASURE, "", name) for name in distinct}) == len(distinct)


def trimmed(name: str, among: Iterable[str], pixels: float, size: float = 11) -> str:
    """Without its ending in brackets, if it is too long and needs none to differ from the others."""
    spare = text_width(name, size) > pixels and measures_can_go(among)
    return re.sub(MEASURE, "", name) if spare else name


def wrapped(text: str, pixels: float, size: float) -> list[str]:
    letters = max(int(len(text) * pixels / max(text_width(text, size), 1)), 8)
    while True:
        lines = textwrap.wrap(text, letters, break_on_hyphens=False)
        if letters <= 8 or all(text_width(line, size) <= pixels for line in lines):
            return lines
        letters -= 1


def figure(value: float) -> str:
    """A distance or a part of one, in few characters."""
    size = abs(value)
    text = f"{value:.1f}" if size < 99.95 else f"{value:.0f}" if size < 1e4 else f"{value:.1e}"
    return "0.0" if text == "-0.0" else re.sub(r"e\+0?", "e", text).replace("-", "−")


def bound(value: float, span: float) -> str:
    """With enough digits to tell apart values within `span`, however far from zero they lie."""
    if not value or not 0 < span < math.inf:
        return f"{value:,.12g}"
    digits = 3 + math.floor(math.log10(abs(value))) - math.floor(math.log10(span))
    whole = len(str(int(abs(value)))) if abs(value) < 1e10 else 0
    return f"{value:,.{min(max(digits, whole, 2), 15)}g}"


def _letter_width(letter: str) -> float:
    if letter in " .,:;'|!ijlft()-/r":
        return 0.34
    if letter in "mwMW@%…" or unicodedata.east_asian_width(letter) in "WF":
        return 1.0
    return 0.74 if letter.isupper() else 0.58

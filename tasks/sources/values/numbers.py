"""Numbers and intervals as people write them: either decimal mark, grouped digits, currency and percent."""

import re
from collections import Counter
from collections.abc import Sequence
from decimal import Decimal

import numpy as np
import polars as pl

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "n/d", "nan", "-nan", "nat", "null", "(null)", "none", "nil", "missing"}
    | {"-", "--", "---", "–", "—", "?", ".", "..", "...", "\\n", "<na>", "<null>"}
    | {"#n/a", "#na", "#nv", "#n/d", "#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!"}
)
"""What stands for no value in a column of numbers or times, in lower case. In text, only a blank does."""

MARKS = (".", ",")
EXACT = 2**53
"""Floats hold every whole number up to here."""
_CURRENCY_CODES = "USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|BRL|MXN|SEK|NOK|DKK|PLN|CZK|HUF|kr\\.?|zł|Kč|Ft"
_CURRENCY = rf"(?:US|[RCA])\$|\p{{Sc}}|{_CURRENCY_CODES}"
_GAP = r"[ '’\u{a0}\u{202f}\u{2009}]"
_AMBIGUOUS = r"^[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}$"  # 1,234 and 1.234: both marks fit, and disagree
# A quick sieve that every number passes, and that keeps most labels and clocks from slower patterns.
_MAY_BE_NUMBER = rf"^(?:[^A-Za-z:]|[eE]|{_CURRENCY}|(?i:inf))+$|(?i)^[+-]?infinity$"
_LETTERED = r"^(?:[A-Za-z]{1,3}[-_]?[0-9]{4,}|[0-9]{5,}[A-Za-z]{1,2})$"  # an id, such as C536379 or 85123A
_LONG_OR_PADDED = r"^[+-]?(?:0[0-9]+|[0-9]{19,})$"
_NUMBER = r"[+\-−]?(?:[0-9]+(?:MARK[0-9]*)?|MARK[0-9]+)(?:[eE][+-]?[0-9]+)?"
_ANY, _DOTTED = _NUMBER.replace("MARK", "[.,]"), _NUMBER.replace("MARK", r"\.")
# Without brackets, a colon would take 12:30 for an interval.
_INTERVALS = [
    rf"^[\[(]\s*({_ANY})\s*(?:[;:]|,\s|\s\.\.\s)\s*({_ANY})\s*[\])]$",
    rf"^[\[(]\s*({_DOTTED})\s*,\s*({_DOTTED})\s*[\])]$",
    rf"^({_ANY})\s*(?:;|,\s|\s:\s)\s*({_ANY})$",
    rf"^({_DOTTED})\s*,\s*({_DOTTED})$",
]


def _pattern(mark: str) -> str:
    point, other = ("\\.", ",") if mark == "." else (",", "\\.")
    grouped = (rf"[1-9][0-9]{{0,2}}(?:{gap}[0-9]{{3}})+" for gap in (other, _GAP))
    indian = r"|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}" if mark == "." else ""
    whole = f"(?:[0-9]+|{'|'.join(grouped)}{indian})"
    return rf"^[+-]?(?:(?:{whole}(?:{point}[0-9]*)?|{point}[0-9]+)(?:[eE][+-]?[0-9]+)?|(?i:inf|infinity))$"


def present(text: pl.Series, missing: Sequence[str]) -> pl.Series:
    """`text` without outer spaces, and with NULL for what stands for no value."""
    text = text.str.strip_chars()
    gap = text.str.to_lowercase().is_in([*MISSING, *(word.strip().lower() for word in missing)])
    return text.set(gap.fill_null(False), None)


def _bare(text: pl.Series) -> pl.Series:
    """Without currency and percent signs, and with (12) and 12- written as -12."""
    return (
        text.str.replace_many(list("−–－．，％０１２３４５６７８９"), list("---.,%0123456789"))
        .str.replace(rf"^(\(?[+-]?)\s*(?:{_CURRENCY})\s*", "$1")
        .str.replace(rf"\s*(?:{_CURRENCY}|%)(\)?)$", "$1")
        .str.replace(r"^\(\s*([0-9.,][^()]*?)\s*\)$|^([0-9][^-]*)-$", "-$1$2")
    )


def _plain_floats(text: pl.Series, missing: Sequence[str]) -> pl.Series | None:
    """The numbers, if all of `text` is as a program would write it. Most is, and this is far quicker."""
    if text.head(20).cast(pl.Float64, strict=False).null_count() > text.head(20).null_count():
        return None
    floats = text.cast(pl.Float64, strict=False)
    has_others = floats.null_count() > text.null_count() or floats.is_nan().any()
    return None if has_others or (missing and text.is_in(missing).any()) else floats


def _words_with_a_meaning(missing: Sequence[str]) -> str:
    words = [word for each in (*MISSING, *missing, "infinity") for word in re.findall(r"[^\W\d_]{4,}", each)]
    return f"(?i){'|'.join(sorted(set(words)))}"


def survey(text: pl.Series, missing: Sequence[str]) -> Counter[str]:
    """Counts that add up over the parts of a column, and decide how it is read.

    `filled` cells hold something. `.` and `,` count those that are numbers with that decimal mark, `both`
    those that are with either, and `ambiguous` those among them whose value depends on it.
    """
    if _plain_floats(text, missing) is not None:
        bare = text.drop_nulls()
        pointed = bare.str.contains(".", literal=True)
        short = bare.filter(pointed & (bare.str.len_bytes() <= 8) & ~bare.str.starts_with("0"))
        ambiguous = short.str.contains(_AMBIGUOUS).sum()
        both = len(bare) - int(pointed.sum()) + int(ambiguous)
        counts = {"filled": len(bare), ".": len(bare), ",": both, "both": both, "ambiguous": ambiguous}
        bare, fractional = bare.filter(~pointed), pointed.sum()
    else:
        # Most cells of text have a word, which is quicker to see than that they are not missing or numbers.
        is_word = text.str.contains("[A-Za-z]{4}").fill_null(False)
        if is_word.any():
            is_word &= ~text.str.contains(_words_with_a_meaning(missing)).fill_null(False)
        others, repeats = text.filter(~is_word).alias("cell").value_counts()  # each is looked at once
        others = present(others, missing)
        copies = repeats * others.str.contains(_MAY_BE_NUMBER).fill_null(False)
        written = others.gather(np.repeat(np.arange(len(others)), copies))
        bare = _bare(written)
        dot, comma = (bare.str.contains(_pattern(mark)) for mark in MARKS)
        written, bare = written.filter(dot | comma), bare.filter(dot | comma)
        counts = {".": dot.sum(), ",": comma.sum(), "both": (dot & comma).sum()}
        counts["filled"] = repeats.filter(others.is_not_null()).sum() + int(is_word.sum())
        counts["lettered"] = repeats.filter(others.str.contains(_LETTERED).fill_null(False)).sum()
        either = bare.filter(bare.str.contains(_AMBIGUOUS))
        counts |= {"ambiguous": len(either), "ambiguous comma": either.str.contains(",").sum()}
        counts |= {"percent": written.str.contains("%").sum(), "zero": (written == "0").sum()}
        signs = written.str.extract(f"({_CURRENCY})").drop_nulls().alias("sign").value_counts().rows()
        counts |= {f"currency {sign}": count for sign, count in signs}
        fractional = 0
    counts["fractional"] = fractional + bare.cast(pl.Int64, strict=False).null_count()
    counts["code"] = bare.str.contains(_LONG_OR_PADDED).sum()
    return Counter({name: int(count) for name, count in counts.items() if count})


def to_numbers(text: pl.Series, mark: str, missing: Sequence[str], *, fractions: bool = False) -> pl.Series:
    """Floats, with NULL for what is missing or no number. With `fractions`, 45% is 0.45 and not 45."""
    if mark == "." and (floats := _plain_floats(text, missing)) is not None:
        return floats
    written = present(text, missing)
    bare = _bare(written)
    digits = bare.str.replace_all(f"{_GAP}|{',' if mark == '.' else '[.]'}", "")
    digits = digits.str.replace(",", ".", literal=True)
    if fractions:  # by the exponent, which rounds as the fraction written out would
        digits = digits.zip_with(~written.str.contains("%"), digits + "e-2")
    is_number = bare.str.contains(_pattern(mark)).fill_null(False)
    return digits.cast(pl.Float64, strict=False).set(~is_number, None)


def ambiguous(text: pl.Series) -> pl.Series:
    return _bare(text.str.strip_chars()).str.contains(_AMBIGUOUS)


def as_shown(number: float) -> str:
    whole = isinstance(number, int) or (number.is_integer() and abs(number) <= EXACT)
    return str(int(number)) if whole else repr(number)


def without_mark(number: float) -> str:
    """1.234 as `1234e-3`, which reads the same with either decimal mark and is no evidence for one."""
    if "." not in (shown := as_shown(number)):
        return shown
    sign, digits, exponent = Decimal(shown).as_tuple()
    return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"


def bounds_in(text: pl.Series) -> tuple[pl.Series, pl.Series]:
    """The two bounds, as text, of cells such as `[2.5, 9]`, `[2.5 : 9]` or `2.5,9`. NULL for any other."""
    cell = pl.first().str.strip_chars()
    lower, upper = (pl.coalesce(cell.str.extract(form, side) for form in _INTERVALS) for side in (1, 2))
    bounds = text.to_frame().select(lower=lower, upper=upper)
    return bounds["lower"], bounds["upper"]


def may_hold_intervals(text: pl.Series) -> bool:
    first = text.drop_nulls().head(50)
    return bool(first.str.contains("[,;:]").any()) and bounds_in(first)[0].count() > 0

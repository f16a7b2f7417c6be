"""Keeps users' labels from becoming mentions, links or markup in a chat or a mail.

Each service has its own escapes, and makes links even of plain text. So a character that could start
markup is replaced by one that looks like it.
"""

import re
import unicodedata

_LOOKALIKES = dict(zip("@<>[]*~`|\\_&#{:/.。．｡-+=)", "＠‹›［］∗∼ˋ∣⧵＿＆＃｛∶∕․․․․−＋＝）", strict=True))
_MARKUP = re.compile(
    r"""
      [@<>\[\]*~`|\\]
    | (?<![^\W_])_ | _(?![^\W_])               # emphasis, which cannot start inside a word
    | &(?=\#?\w+;)                             # an HTML entity
    | (?<!\w)\#                                # a heading, channel or hashtag
    | \{(?=\{)                                 # a function in a Teams card
    | (?<!\d):(?=\S) | :(?=\S)(?!\d\d(?!\d))   # a URL's scheme or an emoji code, but not a time
    | (?<![\w/])/(?=/|[a-z]\w*(?![\w/]))       # a URL's host, or a Telegram command
    | (?<=\S)[.。．｡](?=[^\W\d_][^\s\d.])      # a domain
    | (?<=www)\.
    | (?<=\d)\.(?=\d+\.\d+\.\d)                # an IP address
    """,
    re.VERBOSE | re.IGNORECASE,
)
_LIST_OR_RULE = re.compile(r"^(\s*\d+(?=[.)]\s)|\s*(?=[-+=](?:[-=\s]|$)))(.)")


def escape_markup(text: str) -> str:
    """`text` as one line that looks the same but holds no markup. Words, numbers and times are unchanged."""
    text = "".join(map(_visible, text))
    text = _MARKUP.sub(lambda match: _LOOKALIKES[match[0]], text)
    return _LIST_OR_RULE.sub(lambda match: match[1] + _LOOKALIKES[match[2]], text)


def _visible(character: str) -> str:
    category = unicodedata.category(character)
    if category in ("Cc", "Zl", "Zp"):  # controls and line breaks
        return " "
    return "" if category in ("Cf", "Cs") else character  # bidi and zero-width marks, and lone surrogates

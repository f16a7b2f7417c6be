"""Data for the browser: JSON, gzipped, in base 64, where no text can be taken for markup."""

import base64
import gzip
import json
from typing import Any


def pack(value: Any) -> str:
    # Through the C parser and back is several times faster than walking the value. JSON has no NaN.
    plain = json.loads(json.dumps(value), parse_float=_rounded, parse_constant=lambda _: None)
    text = json.dumps(plain, separators=(",", ":"))
    return base64.b64encode(gzip.compress(text.encode(), compresslevel=6, mtime=0)).decode()


def _rounded(text: str) -> float:
    """Digits that nothing shows would double the size. Large values, such as times, need them all."""
    value = float(text)
    return float(f"{value:.8g}") if abs(value) < 100 else value

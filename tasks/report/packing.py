"""Data for the browser: JSON, gzipped, in base 64, where no text can be taken for markup."""

import base64
import gzip
import json
from collections.abc import Callable
from typing import Any

import polars as pl
from altair.utils.schemapi import debug_mode

_WIDTHS = (680, 320)

Layouts = list[dict[str, Any]]
"""A plot at each width that the page may give it, widest first: the width and a Vega-Lite specification."""


def pack(value: Any) -> str:
    # Through the C parser and back is several times faster than walking the value. JSON has no NaN.
    plain = json.loads(json.dumps(value), parse_float=_rounded, parse_constant=lambda _: None)
    text = json.dumps(plain, separators=(",", ":"))
    return base64.b64encode(gzip.compress(text.encode(), compresslevel=6, mtime=0)).decode()


def _rounded(text: str) -> float:
    """Digits that nothing shows would double the size. Large values, such as times, need them all."""
    value = float(text)
    if value.is_integer() and abs(value) < 1e15:
        return int(value)
    return float(f"{value:.8g}") if abs(value) < 100 else value


def minutes(column: str) -> pl.Expr:
    """Times as the page takes them: minutes since 1970, on the clock of the buckets."""
    return pl.col(column).dt.epoch("s") // 60


def columns(table: pl.DataFrame) -> dict[str, list[Any]]:
    times = [name for name, kind in table.schema.items() if kind == pl.Datetime]
    return table.with_columns(map(minutes, times)).to_dict(as_series=False)


def fitting(table: pl.DataFrame, budget: int) -> pl.DataFrame:
    """As many of the first rows as pack into `budget` bytes, and at least one."""
    while (size := len(pack(columns(table)))) > budget and table.height > 1:
        table = table.head(max(int(0.95 * table.height * budget / size), 1))
    return table


def layouts(draw: Callable[..., Any], *arguments: Any) -> Layouts:
    """`draw` is a function of `ivcore.plots`."""
    with debug_mode(False):  # or Altair checks every piece against its schema, which the tests have done
        charts = {width: draw(*arguments, width=width) for width in _WIDTHS}
        return [{"width": width, "spec": chart.to_dict(validate=False)} for width, chart in charts.items()]

"""A query's result as a table, CSV or JSON."""

import csv
import json
import math
import re
import sys
from collections.abc import Iterator
from datetime import date, time
from decimal import Decimal
from itertools import islice
from typing import Any

from _ivflow.tasks.store.reader import distinct_names
from ivflow._cli.terminal import note, print_table, visible, visible_json

_MOST_TABLE_ROWS = 10_000
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")

Rows = Iterator[tuple[Any, ...]]


def print_rows(header: list[str], rows: Rows, output: str) -> None:
    {"table": _table, "csv": _csv, "json": _json}[output](header, rows)


def _table(header: list[str], rows: Rows) -> None:
    print_table(header, list(islice(rows, _MOST_TABLE_ROWS)))
    if next(rows, None):
        note(f"only the first {_MOST_TABLE_ROWS:,} rows are shown; --format csv gives them all")


def _csv_cell(value: object) -> object:
    """A leading apostrophe stops a spreadsheet from running text as a formula."""
    if isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value):
        return f"'{value}"
    return str(value).lower() if isinstance(value, bool) else value


def _terminal_cell(value: object) -> object:
    return None if value is None else visible(str(_csv_cell(value)))


def _csv(header: list[str], rows: Rows) -> None:
    """A terminal gets control characters as escapes; a file or a pipe gets them as they are."""
    cell = _terminal_cell if sys.stdout.isatty() else _csv_cell
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(map(cell, header))
    writer.writerows(map(cell, row) for row in rows)


def _json_value(value: object) -> object:
    """`value` in the types that strict JSON has. NaN and infinity become null."""
    match value:
        case float() | Decimal():
            return float(value) if math.isfinite(value) else None
        case date() | time():
            return value.isoformat()
        case list() | tuple():
            return [_json_value(each) for each in value]
        case dict():
            return {str(key): _json_value(each) for key, each in value.items()}
    return value


def _json(header: list[str], rows: Rows) -> None:
    keys = distinct_names(header)
    sys.stdout.write("[")
    for number, row in enumerate(rows):
        text = json.dumps(
            dict(zip(keys, map(_json_value, row), strict=True)), ensure_ascii=False, default=str
        )
        sys.stdout.write(f"{',' if number else ''}\n  {visible_json(text)}")
    sys.stdout.write("\n]\n")

"""Printing. Results go to standard output, all else to standard error, and users' text stays text."""

import csv
import json
import math
import re
import signal
import sys
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import date, time
from decimal import Decimal
from itertools import chain, islice
from pathlib import Path
from typing import Any

from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

from _ivflow.errors import IvflowError

_CONTROL = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
_MOST_TABLE_ROWS = 10_000
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[+-]?\d+(\.\d+)?")

Rows = Iterator[tuple[Any, ...]]


def console(*, stderr: bool) -> Console:
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False, soft_wrap=True)


@contextmanager
def ending_at_once() -> Iterator[None]:
    """Let Ctrl-C kill the process, since DuckDB may not notice it in a query. Nothing is cleaned up."""
    previous = signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)


def visible(text: str) -> str:
    """`text` with its control characters written as escapes, so that a terminal does not act on them."""
    return _CONTROL.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def note(message: str, label: str = "", style: str = "") -> None:
    console(stderr=True).print(Text.assemble((label, style), visible(message)))


def warn(message: str) -> None:
    note(message, "warning: ", "yellow")


def print_error(error: IvflowError, config: Path | None = None) -> None:
    """Among several monitors, `config` says which one failed, unless the message does."""
    if config and str(config) not in error.message:
        error = IvflowError(f"{config}: {error.message}", error.hint)
    note(str(error), "error: ", "bold red")


def print_traceback(kind: type[BaseException], error: BaseException, trace: object) -> None:
    """For `sys.excepthook`: an unexpected error may quote a label."""
    note("".join(traceback.format_exception(error)).rstrip())


def say(message: str) -> None:
    print(visible(message), flush=True)  # or a log of both streams would have later notes first


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if 1e6 <= abs(value) < 1e15 else f"{value:.6g}"
    if isinstance(value, bool):
        return str(value).lower()
    return "" if value is None else visible(str(value)).replace("\n", "\\n")


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]], right: Sequence[str] = ()) -> None:
    """Aligned columns, never cut short: numbers, and the columns in `right`, to the right."""
    numeric = [
        name in right or any(type(row[j]) in (int, float, Decimal) for row in rows)
        for j, name in enumerate(header)
    ]
    cells = [[_cell(value) for value in row] for row in (header, *rows)]
    widths = [max(cell_len(row[j]) for row in cells) for j in range(len(header))]

    def line(row: Sequence[str]) -> str:
        padding = [" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)]
        padded = zip(row, padding, numeric, strict=True)
        return "  ".join(pad + cell if number else cell + pad for cell, pad, number in padded).rstrip()

    console(stderr=False).print(line(cells[0]), style="bold")
    sys.stdout.writelines(line(row) + "\n" for row in cells[1:])
    sys.stdout.flush()


def print_rows(header: list[str], rows: Rows, output: str) -> None:
    """A query's result as a table, CSV or JSON."""
    if output == "json":
        _print_json(header, rows)
    elif output == "csv":
        # A terminal gets control characters as escapes; a file or a pipe gets them as they are.
        cell = _terminal_cell if sys.stdout.isatty() else _csv_cell
        csv.writer(sys.stdout, lineterminator="\n").writerows(map(cell, row) for row in chain([header], rows))
    else:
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


def _print_json(header: list[str], rows: Rows) -> None:
    from _ivflow.tasks.store.reader import distinct_names

    keys = distinct_names(header)
    sys.stdout.write("[")
    for number, row in enumerate(rows):
        text = json.dumps(_json_value(dict(zip(keys, row, strict=True))), ensure_ascii=False, default=str)
        escaped = _CONTROL.sub(lambda match: f"\\u{ord(match[0]):04x}", text)  # its value stays as it is
        sys.stdout.write(f"{',' if number else ''}\n  {escaped}")
    sys.stdout.write("\n]\n")

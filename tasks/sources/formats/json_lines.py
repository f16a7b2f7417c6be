"""JSON Lines, and a JSON array of objects."""

import json
import math
import re
from collections.abc import Iterable, Iterator
from itertools import chain, zip_longest
from typing import Any

import polars as pl

from _ivflow.tasks.records.columns import plain
from _ivflow.tasks.sources.formats import text
from _ivflow.tasks.sources.formats.batches import COMMENT, BadLine, Piece, ReadJob
from _ivflow.tasks.sources.formats.names import MOST_COLUMNS, column_names, is_rsda, tidy_name
from _ivflow.tasks.sources.values.numbers import EXACT

NAME = "JSON"
DEEPEST = 32
LARGEST_ARRAY = 64 << 20
_BATCH_CELLS = 1_000_000
_ONE_PER_LINE = "write one object on each line, as `jq -c` does, or an array of objects"
# A byte-order mark and comment lines, if any; then the start of an object, or of an array of objects.
_START = re.compile(rb'[\xef\xbb\xbf\xff\xfe]{0,3}((#|//|```)[^\n]*\n)*\s*(\[\s*)?\{\s*["}]')
_SURROGATE = re.compile(r"\\u[dD][89a-fA-F]")
_OPENING, _SEPARATOR = re.compile(r"[^[]*\[[ \t\n]*"), re.compile(r"[ \t\n]*(?:,[ \t\n]*)?")
_NESTED = frozenset({dict, list})

Record = dict[str, Any]


class _NoRecordError(ValueError):
    """Valid JSON that cannot be a record, such as a number or an object with a repeated key."""


def _object(pairs: list[tuple[str, Any]]) -> Record:
    record = dict(pairs)
    if len(record) < len(pairs):
        # The keys are the record's, in the same order, up to the first repeat.
        repeated = next(key for (key, _), kept in zip_longest(pairs, record) if key != kept)
        raise _NoRecordError(f"the key {json.dumps(repeated[:60])} occurs twice")
    return record


_DECODER = json.JSONDecoder(object_pairs_hook=_object, parse_constant=lambda _: None)


def matches(head: bytes) -> bool:
    return bool(_START.match(head.replace(b"\0", b"")))  # without its zero bytes, UTF-16 looks like ASCII


def read(job: ReadJob) -> Iterator[Piece]:
    table, empty, job.findings.format = Table(job), True, NAME
    for row, line in entries(job):
        try:
            table.add(row, record_in(line))
        except RecursionError:
            raise job.error(f"it is nested deeper than the limit of {DEEPEST} levels", line=row) from None
        except _NoRecordError as error:
            table.bad_lines.append(BadLine(row, line, str(error)))
        except ValueError:  # the text is not JSON
            if empty and line.rstrip().endswith(("{", "[")):
                raise job.error("a JSON object spans several lines", _ONE_PER_LINE, row) from None
            is_comment = line.lstrip().startswith(("#", "//", "```"))
            table.bad_lines.append(BadLine(row, line, COMMENT if is_comment else "not valid JSON"))
        empty = False
        if table.keys and (len(table.rows) + len(table.bad_lines)) * max(len(table.keys), 10) >= _BATCH_CELLS:
            yield table.take()
    if not table.keys:
        first = next(iter(table.bad_lines), None)
        cause = f"it holds no records ({first.reason})" if first else "it holds no records"
        raise job.error(cause, _ONE_PER_LINE, first.row if first else None)
    if table.rows or table.bad_lines:
        yield table.take()


def entries(job: ReadJob) -> Iterator[tuple[int, str]]:
    """The text of each record, and the line on which it starts."""
    blocks, start, begun = text.blocks(job), 1, False
    for block in blocks:
        if not begun and re.match(rb"\s*\[", block):
            yield from _array(job, chain([block], blocks), start)
            return
        begun = begun or not block.isspace()
        lines = block.decode().split("\n")[:-1]
        yield from ((row, line) for row, line in enumerate(lines, start) if line and not line.isspace())
        start += len(lines)


def _array(job: ReadJob, blocks: Iterable[bytes], start: int) -> Iterator[tuple[int, str]]:
    """Each object's row and text. The row is its line, or the next free number if that one is taken."""
    data = bytearray()
    for block in blocks:
        data += block
        if len(data) > LARGEST_ARRAY:
            cause = f"a JSON array is larger than the limit of {LARGEST_ARRAY >> 20} MB"
            raise job.error(cause, "convert it to JSON Lines, as `jq -c '.[]'` does")
    whole, decoder = data.decode(), json.JSONDecoder()

    def past(pattern: re.Pattern[str], at: int) -> int:
        return match.end() if (match := pattern.match(whole, at)) else at

    at, counted, line, row = past(_OPENING, 0), 0, start, 0
    while not whole.startswith("]", at):
        line, counted = line + whole.count("\n", counted, at), at
        try:
            end = decoder.raw_decode(whole, at)[1]
        except (ValueError, RecursionError):
            raise job.error("the JSON array is damaged or cut short", line=line) from None
        row = max(line, row + 1)
        yield row, whole[at:end]
        at = past(_SEPARATOR, end)
    if whole[at + 1 :].strip():
        raise job.error("there is more after the JSON array", _ONE_PER_LINE, line)


def record_in(line: str) -> Record:
    record = _DECODER.decode(line)
    if "\\u" in line and _SURROGATE.search(line):
        json.dumps(record, ensure_ascii=False).encode()  # raises a ValueError on half a surrogate pair
    if not isinstance(record, dict):
        raise _NoRecordError("not a JSON object")
    return record if _NESTED.isdisjoint(map(type, record.values())) else _object(list(_flat(record, "", 1)))


def _flat(record: Record, prefix: str, depth: int) -> Iterator[tuple[str, Any]]:
    if depth > DEEPEST:
        raise RecursionError
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.", depth + 1)
        else:
            yield prefix + key, json.dumps(value, ensure_ascii=False) if isinstance(value, list) else value


class Table:
    """Gathers records into batches, in which a key always has the same column."""

    def __init__(self, job: ReadJob) -> None:
        self.job = job
        self.keys: list[str] = []
        """Each column's name; until a batch is taken, its key as first spelled."""
        self.rows: list[int] = []
        self.bad_lines: list[BadLine] = []
        self._places: dict[str, int] = {}
        self._alike: dict[str, int] = {}
        self._values: list[list[Any]] = []
        self._last: tuple[list[str], list[int], bool] = ([], [], True)

    def add(self, row: int, record: Record) -> None:
        if (keys := list(record)) != self._last[0]:
            places = self._place(row, keys)
            self._last = keys, places, places == list(range(len(places)))
        _, places, in_order = self._last
        values = list(record.values())
        if not in_order:
            values = [None] * len(self.keys)
            for place, value in zip(places, record.values(), strict=True):
                values[place] = value
        self.rows.append(row)
        self._values.append(values)

    def _place(self, row: int, keys: list[str]) -> list[int]:
        """Keys that differ only in case are one column, unless a record has both."""
        taken = {self._places[key] for key in keys if key in self._places}
        for key in keys:
            if key not in self._places:
                place = self._alike.setdefault(plain(key), len(self.keys))
                if place in taken or place == len(self.keys):
                    place = len(self.keys)
                    # A key named $I is renamed, since it would pass for the header of an RSDA file.
                    self.keys.append("$I_" if is_rsda([tidy_name(key)]) else key)
                self._places[key] = place
                taken.add(place)
        if len(self.keys) > MOST_COLUMNS:
            raise self.job.error(f"it has more keys than the limit of {MOST_COLUMNS:,}", line=row)
        if len(taken) < len(keys):
            cause = "two keys differ only in case or spacing, and earlier lines used them as one"
            raise self.job.error(cause, "rename one of them", row)
        return [self._places[key] for key in keys]

    def take(self) -> Piece:
        self.keys = [name for name in column_names(self.job, self.keys) if name]
        # A record's values stop at the last column that it has.
        series = [self._series(name, values) for name, *values in zip_longest(self.keys, *self._values)]
        piece = self.job.save(pl.DataFrame([*series, pl.Series("_row", self.rows, pl.Int64)]), self.bad_lines)
        self.rows, self._values, self.bad_lines = [], [], []
        return piece

    def _series(self, name: str, values: list[Any]) -> pl.Series:
        types = set(map(type, values)) - {type(None)}
        if types <= {str}:
            return pl.Series(name, [value or None for value in values], pl.String)
        if types <= {int, float}:
            largest = max((abs(value) for value in values if type(value) is int), default=0)
            if types == {int} and largest < 2**63:
                return pl.Series(name, values, pl.Int64)
            if largest <= EXACT:
                floats = pl.Series(name, values, pl.Float64, strict=False)
                return floats.set(floats.is_infinite().fill_null(False), None)
        write = self.job.number_writer(name)
        self.job.findings.has_numbers_as_text |= bool(types & {int, float})

        def as_text(value: Any) -> str | None:
            if value is None or isinstance(value, str):
                return value or None
            if isinstance(value, bool):
                return json.dumps(value)
            return None if value in (math.inf, -math.inf) else write(value)

        return pl.Series(name, list(map(as_text, values)), pl.String)

"""Tables that follow each other in one file, each under its own header, as `sadf -d` writes them."""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import chain, pairwise

from _ivflow.tasks.records.columns import plain
from _ivflow.tasks.sources.formats.batches import ReadJob
from _ivflow.tasks.sources.formats.headers import TIME_NAME, Cells, are_distinct, count_words, kind, width

ROWS_SEEN = 5  # a header, perhaps rows of units, and a record
_MOST_METADATA = 10  # rows in a table that may only describe the next one
_AHEAD = 1 << 16
_NUMBER = rb'[ "+-]*+\d++(?![a-zA-Z_])'
# A line in which no cell starts with a number, whatever the delimiter.
_WORDY = re.compile(rb"\n(?!%b|[^\n]*?[\t;|,]%b|[^\n\t;|,]* %b[^\n\t;|,]*\n)" % ((_NUMBER,) * 3))
_TITLES = re.compile(rb'(?m)(?:^(?:[#"]* *[^\W\d][^\t;|,\n]*|"[^"\n]*")?[\t;|,]*\n){1,5}\Z')


class Stack:
    """Is shown a file's rows of words in order, each with the rows under it."""

    def __init__(self, job: ReadJob) -> None:
        self._job, self._headers, self._times = job, list[list[str]](), set[str]()
        self.records_from = 0
        """The line of the first record under the latest header."""

    def starts_another(self, line: int, rows: Sequence[Cells]) -> bool:
        """Tables share their time or, if they have none, some column. A summary at the foot does not."""
        names = [plain(cell.lstrip("# ")) for cell in rows[0][: width(rows[0])]]
        below = next((n for n, cells in enumerate(rows) if {"time", "number"} & set(map(kind, cells))), 0)
        fits = below and width(record := rows[below]) <= len(names) <= len(record)
        is_header = fits and count_words(names) >= max(len(names) - 1, 2) and are_distinct(names)
        if not is_header or line < (self._job.settings.header_row or 0):
            return False
        timed = {name for name, cell in zip(names, record, strict=False) if kind(cell) == "time"}
        times = timed | set(filter(TIME_NAME.search, names))
        is_new = bool(times & self._times)
        if line < self.records_from or names in self._headers:  # a row of units, or the header again
            self._headers, self._times, is_new = [*self._headers[-9:], names], self._times | times, False
        elif is_new or not self._headers or line - self.records_from <= _MOST_METADATA:
            self._headers, self._times = [names], times
        elif is_new := not (times or self._times) and bool(set(names) & set(self._headers[0])):
            self._headers = [names]
        elif times and self._times and below == 1 and len(names) == len(self._headers[0]):
            hint = "give the times one name, or save each table in a file"
            raise self._job.error("another table starts here, whose time has another name", hint, line)
        self.records_from = line + below
        return is_new


def cut(job: ReadJob, blocks: Iterator[bytes]) -> Iterator[tuple[int, bytes]]:
    """The text in parts, each with the line on which its table starts."""
    stack, line, table = Stack(job), 1, 1
    for block, following in pairwise(chain([next(blocks, b"\n")], blocks, [b""])):
        start = seen = 0
        for at in (match.start() for match in _WORDY.finditer(b"\n" + block[:-1])):
            line, seen = line + block.count(b"\n", seen, at), at
            if line > 1_000 and not stack.records_from:
                break
            ahead = block[at : at + _AHEAD] + following[: max(at + _AHEAD - len(block), 0)]
            lines = ahead.decode(errors="ignore").split("\n", ROWS_SEEN)[:ROWS_SEEN]
            texts = [each.lstrip("# ") for each in lines]
            mark = job.settings.delimiter or max(re.findall("[\t;|,]", texts[0]) or " ", key=texts[0].count)
            if stack.starts_another(line, list(csv.reader(texts, delimiter=mark, skipinitialspace=True))):
                above = _TITLES.search(block, max(at - 1_000, start), at) if mark != " " else None
                if above and re.search(rb"\w", above[0]):
                    job.warn(f'skipped "{above[0].decode().strip()[:60]}" above line {line}')
                yield table, block[start : above.start() if above else at]
                start, table = at, line
        line += block.count(b"\n", seen)
        yield table, block[start:]

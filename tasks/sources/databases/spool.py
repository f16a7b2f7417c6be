"""A query's rows wait on disk until all are seen, since a column's type comes from all of it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime
from decimal import Decimal
from enum import Enum
from pathlib import Path
from typing import Any

import polars as pl

from _ivflow import duck
from _ivflow.errors import InputError
from _ivflow.tasks.sources.formats.names import MOST_COLUMNS


class Kind(Enum):
    """What a spooled column holds, as the SQL that gives its final value."""

    AS_IS = "{0}"
    NUMBER = "number"
    FLOAT = "{0}::DOUBLE"
    BOOLEAN = "{0}::BOOLEAN"
    DATE = "if(isfinite(try_cast({0} AS DATE)), try_cast({0} AS DATE), NULL)"
    TIMESTAMP = "if(isfinite(try_cast({0} AS TIMESTAMP)), try_cast({0} AS TIMESTAMP), NULL)"
    INSTANT = "if(isfinite(try_cast({0} AS TIMESTAMPTZ)), try_cast({0} AS TIMESTAMPTZ), NULL)"


_KINDS = {int: Kind.NUMBER, float: Kind.NUMBER, Decimal: Kind.NUMBER, bool: Kind.BOOLEAN}
_KINDS |= {date: Kind.DATE, datetime: Kind.TIMESTAMP}
Fetch = Callable[[int], Sequence[Any]]
Readers = Mapping[int, Callable[[Any], object]]
_LEAST_MEMORY = 256_000_000  # DuckDB needs some room to spill to disk at all


@dataclass
class Spool:
    """Parquet parts whose columns are named by position: c0, c1, and so on."""

    folder: Path
    memory: int
    names: Sequence[str] = ()
    kinds: list[Kind] = field(default_factory=list)
    parts: list[Path] = field(default_factory=list)

    def connect(self) -> duck.Connection:
        """On one thread and in UTC, so that row order, sums and bytes do not depend on the machine."""
        limit, spill = f"{max(self.memory, _LEAST_MEMORY)}B", str(self.folder / "spill")
        connection = duck.connect(threads=1, memory_limit=limit, temp_directory=spill)
        return connection.execute("SET TimeZone = 'UTC'")

    def start(self, names: Sequence[str], kinds: Sequence[Kind]) -> None:
        if not 0 < len(names) <= MOST_COLUMNS:
            raise InputError(f"the query returns {len(names):,} columns, not 1 to {MOST_COLUMNS:,}")
        self.names, self.kinds = names, list(kinds)

    @property
    def batch_rows(self) -> int:
        return min(20_000, 500_000 // len(self.names))

    def new_part(self) -> Path:
        self.parts.append(self.folder / f"{len(self.parts)}.parquet")
        return self.parts[-1]

    def fill(
        self, names: list[str], fetch: Fetch, kinds: Sequence[Kind] = (), readers: Readers | None = None
    ) -> None:
        """Takes all rows. Without `kinds`, the values tell. `readers` maps a position to its own decoder."""
        self.start(names, kinds)
        seen: list[set[Kind]] = [set() for _ in names]
        while (rows := fetch(self.batch_rows)) or not self.parts:
            columns: list[Sequence[Any]] = list(zip(*rows, strict=True)) or [()] * len(names)
            for i, cells in enumerate(columns):
                examples = dict(zip(map(type, cells), cells, strict=True))
                seen[i] |= {_kind(cell) for cell in examples.values() if cell is not None}
                if examples.keys() - {str, type(None)}:
                    read = (readers or {}).get(i, _readable)
                    columns[i] = [None if cell is None else str(read(cell)) for cell in cells]
            frame = pl.DataFrame([pl.Series(f"c{i}", cells, pl.String) for i, cells in enumerate(columns)])
            frame.write_parquet(self.new_part())
        if not kinds:
            self.kinds = [Kind.AS_IS if len(each) > 1 else next(iter(each), Kind.NUMBER) for each in seen]

    def finish(self, target: Path) -> int:
        """Writes `target`, and returns how many rows it has."""
        rows = duck.parquet(self.parts)
        with self.connect() as connection:
            columns = []
            for i, name in enumerate(_distinct(self.names)):
                kind, column = self.kinds[i], f"c{i}"
                sql = _number(connection, rows, column) if kind is Kind.NUMBER else kind.value.format(column)
                columns.append(f"{sql} AS {duck.name(name)}")
            select = f"SELECT {', '.join(columns)} FROM {rows}"
            options = f"FORMAT parquet, ROW_GROUP_SIZE {max(2048, 4 * self.batch_rows)}"
            return int(duck.scalar(connection, f"COPY ({select}) TO {duck.text(target)} ({options})"))


def _kind(cell: object) -> Kind:
    return Kind.INSTANT if isinstance(cell, datetime) and cell.tzinfo else _KINDS.get(type(cell), Kind.AS_IS)


def _readable(cell: object) -> object:
    return f"\\x{cell.hex()}" if isinstance(cell, bytes | bytearray | memoryview) else cell


def _number(connection: duck.Connection, rows: str, column: str) -> str:
    """Integers if all are; else floats, unless that would merge long ids, which then stay text."""
    digits = f"regexp_full_match({column}, '-?[0-9]+')"
    fits = f"{column} IS NULL OR ({digits} AND try_cast({column} AS BIGINT) IS NOT NULL)"
    query = f"SELECT bool_and({fits}), bool_and({digits}) FROM {rows}"
    [(integers, whole)] = connection.execute(query).fetchall()
    return f"{column}::BIGINT" if integers else column if whole else f"{column}::DOUBLE"


def _distinct(names: Sequence[str]) -> list[str]:
    """Parquet cannot hold a name twice, and a join often returns one twice: the second x is x_2."""
    reserved, taken = {name.casefold() for name in names}, dict[str, str]()
    for position, written in enumerate(names, 1):
        name = base = written or f"column{position}"
        count = 1
        while name.casefold() in taken or (name != written and name.casefold() in reserved):
            count += 1
            name = f"{base}_{count}"
        taken[name.casefold()] = name
    return list(taken.values())

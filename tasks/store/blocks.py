"""Finds damage in the database file.

DuckDB keeps a checksum at the start of each block, and tests it only when it reads that block. A run copies
the file without reading most blocks, and would pass damage on unnoticed. So all checksums are tested here,
which is far quicker than reading the tables. DuckDB has the last word, as a failing block may be a free one.
"""

import struct
from contextlib import ExitStack
from pathlib import Path

import duckdb

from _ivflow import duck
from _ivflow.tasks.store import database

_HEADERS = 3 * 4096  # DuckDB tests these whenever it opens the file
_BLOCK = 1 << 18
_FACTOR, _SEED = 0xBF58476D1CE4E5B9, 5381  # of the checksum in DuckDB's storage format


def blocks_match(path: Path) -> bool:
    import numpy as np

    words = np.empty(_BLOCK // 8, "<u8")
    with path.open("rb") as file:
        headers = file.read(_HEADERS)
        _, count = max(struct.unpack_from("<8xQ16xQ", headers, at) for at in (4096, 8192))  # the later header
        for _ in range(count):
            size = file.readinto(words.data)
            stored = int(words[0])
            words *= np.uint64(_FACTOR)
            if size < _BLOCK or stored != _SEED ^ int(np.bitwise_xor.reduce(words[1:])):
                return False
    return True


def unreadable_tables(path: Path) -> list[str]:
    """Reads every value of every table."""
    unreadable = []
    with ExitStack() as stack:
        connection = stack.enter_context(database.attach(path, read_only=True))
        query = "SELECT schema_name, table_name FROM duckdb_tables() WHERE database_name = 'ivflow'"
        for schema, table in connection.sql(query).fetchall():
            try:
                name = f"{duck.name(schema)}.{duck.name(table)}"
                connection.sql(f"SELECT bit_xor(hash(COLUMNS(*))) FROM {name}").fetchall()
            except duckdb.Error as error:
                if not database.is_corrupt(error):
                    raise
                unreadable.append(f"{schema}.{table}")
                connection = stack.enter_context(database.attach(path, read_only=True))  # it may have ended
    return unreadable


def verify_copy(copy: Path, original: Path) -> None:
    """Raise if a copy of the database has rows that cannot be read."""
    if not blocks_match(copy) and (tables := unreadable_tables(copy)):
        raise database.damaged(original, tables)

"""The memory and the cores that the system allows this process, as DuckDB finds them, cgroups included."""

from functools import cache

from _ivflow import duck

_DUCKDB_SHARE = 0.8  # of the memory, which is its default limit


@cache
def memory_and_cores() -> tuple[int, int]:
    query = "SELECT parse_formatted_bytes(current_setting('memory_limit')), current_setting('threads')"
    with duck.connect() as connection:
        ((memory, cores),) = connection.sql(query).fetchall()
    return int(memory / _DUCKDB_SHARE), cores

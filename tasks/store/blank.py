"""A database with our tables and views, and no run. A first run has it made while its stages work."""

from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

from _ivflow.tasks.store import database, views


@cache
def blank_database() -> Future[bytes]:
    """The file's content. It is made once in a process, on another thread."""
    pool = ThreadPoolExecutor(1)
    content = pool.submit(_make)
    pool.shutdown(wait=False)
    return content


def _make() -> bytes:
    with TemporaryDirectory(prefix="ivflow-") as folder:
        with database.attach(path := Path(folder, "blank.duckdb"), read_only=False, threads=1) as connection:
            connection.execute("BEGIN")
            database.migrate(connection)
            views.create_fixed_views(connection)
            connection.execute("COMMIT; CHECKPOINT")
        return path.read_bytes()

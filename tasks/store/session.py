"""Writing to the store: take the lock, then publish the results in a new file."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import duckdb

from _ivflow import duck
from _ivflow.config.settings import Settings
from _ivflow.errors import IvflowError, TransientError
from _ivflow.schemas import resource
from _ivflow.tasks.records.engine import memory_limit
from _ivflow.tasks.store import access, database, journal, replacing, retention, views
from _ivflow.tasks.store.catalog import Catalog
from _ivflow.tasks.store.folder import Folder
from _ivflow.tasks.store.model import Run
from _ivflow.tasks.store.publish import add_run
from _ivflow.tasks.store.upgrade import folder_of, open_upgraded

_LARGE_FILE = 1 << 28
_LEAST_MEMORY = 1 << 30  # below this, DuckDB cannot load wide tables


class Session:
    def __init__(self, path: Path, catalog: Catalog, stack: ExitStack) -> None:
        self.path = path
        self.catalog = catalog
        self.folder = catalog.folder
        self.lost: list[int] = []
        """The runs whose records the last publish found missing or damaged."""
        self._stack = stack
        self._last_run = int(catalog.scalar("SELECT max(run_id) FROM _store.runs") or 0)

    def follow(self, sources: Iterable[Path | None]) -> None:
        """Make a store that holds no records yet no more open than these files. None is any other source."""
        if not self.catalog.rows("FROM _store.outputs LIMIT 1"):
            mode = access.common_mode(sources, self.path)
            for path in filter(Path.exists, (self.folder.root, self.path)):
                access.narrow(path, mode)

    def next_run_id(self) -> int:
        return max([self._last_run, *(run.run_id for run in self.folder.noted_runs())]) + 1

    def size(self) -> int:
        """The bytes on disk, counting a file with several hard links once."""
        files = [path.stat() for path in (self.path, *self.folder.root.rglob("*")) if path.is_file()]
        return sum({file.st_ino: file.st_size for file in files}.values())

    def killed_runs(self) -> list[Run]:
        """Those that the database does not have yet."""
        return [each for each in self.folder.noted_runs() if each.run_id > self._last_run]

    def catch_up(self, settings: Settings) -> None:
        """Record a killed run whose units the next must build on, since their records may be gone by now."""
        stages = (stage for run in self.killed_runs() if run.bucketing for stage in run.stages)
        if any(stage.stage == "aggregate" for stage in stages):
            self.publish(settings, None)
            self.catalog = self._stack.enter_context(open_catalog(self.path, settings.store.wait))
            self._last_run = self.catalog.scalar("SELECT max(run_id) FROM _store.runs")

    def publish(
        self,
        settings: Settings,
        run: Run | None,
        *,
        compact: bool = False,
        change: Callable[[Catalog], None] = lambda catalog: None,
    ) -> int:
        """Record `run` and any killed runs, remove old runs, and show the result to readers.

        `change` is called with the new file before readers see it. The journal goes in after that.
        `compact` rewrites the file. Returns how many runs were removed.
        """
        noted = {each.run_id: each for each in self.killed_runs()}
        if run:
            noted[run.run_id] = run
        draft = replacing.draft_path(self.folder, self._stack)
        if self.catalog.connection:
            replacing.copy(self.path, draft, self._stack)
        memory = max(memory_limit(settings.execution) // 2, _LEAST_MEMORY)
        with replacing.open_draft(draft, memory_limit=f"{memory}B") as connection:
            connection.execute("BEGIN")
            database.migrate(connection)
            views.create_fixed_views(connection)
            catalog = Catalog(connection, self.folder)
            self.lost = retention.forget_lost_records(catalog)
            for each in noted.values():
                add_run(connection, self.folder, each)
            views.show_latest_run(connection)
            removed = retention.remove_old_runs(catalog, settings.store, settings.fit.from_run)
            change(catalog)
            entries = journal.waiting(self.folder)
            journal.store(connection, journal.read(None, entries))
            views.create_source_views(connection, self.folder)
            # At a checkpoint DuckDB "vacuums": it rewrites tables to merge row groups that are partly empty.
            # That keeps a small file small, and frees the space of removed runs. In a large file with nothing
            # removed, it would only write the new tables a second time.
            if not removed and draft.stat().st_size > _LARGE_FILE:
                connection.execute("SET max_vacuum_tasks = 0")
            connection.execute("COMMIT; CHECKPOINT")
            needed = catalog.column(resource("needed_folders.sql"))
            compacted = draft.with_name("compacted.duckdb")
            should_compact = compact or (run and retention.is_wasteful(connection))
            if should_compact and retention.compact(connection, compacted):
                draft = compacted
        replacing.replace(self.path, draft)
        self.folder.forget_runs()
        for path in entries:
            path.unlink()
        self.folder.tidy(needed)
        return removed


@contextmanager
def open_catalog(
    path: Path, wait: float, on_wait: Callable[[str], None] = lambda message: None, *, has_lock: bool = False
) -> Iterator[Catalog]:
    """What is stored at `path`, which need not exist. While it is open, no client can write to the file."""
    if not path.exists():
        yield Catalog(None, Folder.beside(path))
        return
    with open_upgraded(path, wait, on_wait, has_lock=has_lock) as connection:
        yield Catalog(connection, folder_of(connection, path))


def disk_error(error: Exception, path: Path) -> IvflowError | None:
    """`error` in our words, if it says that the database at `path` cannot be written."""
    # OSError, DuckDB and polars each have their own class for it, but all quote the system's words.
    if full := re.search("No space left on device|Disk quota exceeded|File too large", str(error)):
        hint = "nothing stored was lost; free some space and run again"
        return TransientError(f"cannot write beside {path}: {full[0].lower()}", hint)
    if "Read-only file system" in str(error):
        hint = "mount it for writing, or set `database` to a path elsewhere"
        return IvflowError(f"cannot write beside {path}: the file system is read-only", hint)
    if database.is_corrupt(error):
        return database.damaged(path)
    if isinstance(error, PermissionError | duckdb.IOException):
        return IvflowError(f"cannot update {path}: {duck.reason(error)}", "nothing stored was lost")
    return None


@contextmanager
def open_session(path: Path, wait: float, on_wait: Callable[[str], None]) -> Iterator[Session]:
    """Become the store's only writer, waiting up to `wait` seconds for another."""
    folder = Folder.beside(path)
    try:
        with ExitStack() as stack:
            if path.exists() and not folder.root.exists():  # leave nothing beside a file that is not ours
                database.open_read_only(path, wait, on_wait).close()
            folder.root.mkdir(parents=True, exist_ok=True)
            stack.enter_context(replacing.only_writer(path, wait, on_wait))
            yield Session(path, stack.enter_context(open_catalog(path, wait, on_wait, has_lock=True)), stack)
    except Exception as error:
        if ours := disk_error(error, path):
            raise ours from error
        raise

"""How the database file is changed: take the lock, change a copy, and rename the copy over it.

DuckDB lets a file have one writer or many readers. So nothing writes to the file that people query. Readers
keep the file they opened, and a kill at any moment leaves either the old file or the new one.
"""

import fcntl
import shutil
import struct
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from filelock import FileLock, Timeout

from _ivflow import duck
from _ivflow.errors import TransientError
from _ivflow.tasks.store import access
from _ivflow.tasks.store.database import attach, write_ahead_log
from _ivflow.tasks.store.folder import Folder, sync


@contextmanager
def only_writer(path: Path, wait: float, on_wait: Callable[[str], None]) -> Iterator[None]:
    """Hold the run lock, waiting up to `wait` seconds for it, and keep the folder in order."""
    folder = Folder.beside(path)
    with _lock(path, wait, on_wait), ExitStack() as stack:
        access.restrict(folder.root, path)
        stack.callback(access.give_back, folder.root, path)
        folder.prepare()
        stack.callback(folder.clear_scratch)
        yield


def _lock(path: Path, wait: float, on_wait: Callable[[str], None]) -> AbstractContextManager[object]:
    lock, message = FileLock(Folder.beside(path).root / "lock"), f"another run is using {path.name}"
    with suppress(Timeout):
        return lock.acquire(timeout=0)
    on_wait(f"{message}; waiting up to {wait:g} s")
    try:
        return lock.acquire(timeout=wait)
    except Timeout:
        raise TransientError(message, "try again when it ends, or raise store.wait") from None


def draft_path(folder: Folder, stack: ExitStack) -> Path:
    draft = folder.scratch() / "draft.duckdb"
    if "?" in str(draft):  # DuckDB cannot write there: it takes the rest of the path for a URL's query
        return Path(stack.enter_context(TemporaryDirectory(prefix="ivflow-")), draft.name)
    return draft


def copy(path: Path, draft: Path, stack: ExitStack) -> Path:
    """Keeps writers out until `stack` is closed, since what a client wrote after the copy would be lost.

    DuckDB's own lock is not enough: a process loses it when it closes any descriptor of the file, as a
    query in another thread would. Linux has a kind of lock that belongs to the descriptor instead.
    """
    file = stack.enter_context(path.open("rb"))
    try:
        if sys.platform == "linux":
            fcntl.fcntl(file, fcntl.F_OFD_SETLK, struct.pack("hhqqi4x", fcntl.F_RDLCK, 0, 0, 0, 0))
        else:
            fcntl.lockf(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        raise TransientError(f"{path} was opened for writing during the run", "run again") from None
    shutil.copyfile(path, draft)
    if write_ahead_log(path).exists():  # rows that a client committed before it was killed
        shutil.copyfile(write_ahead_log(path), write_ahead_log(draft))
    return draft


def open_draft(draft: Path, **options: str) -> duck.Connection:
    """For writing. What does not fit in memory spills beside it."""
    spill = duck.reachable(draft.parent / "spill")
    return attach(draft, read_only=False, temp_directory=str(spill), **options)


def replace(path: Path, draft: Path) -> None:
    draft = Path(shutil.move(draft, Folder.beside(path).scratch()))  # onto the same file system
    sync(draft)
    if path.exists():
        access.copy_access(path, draft)
    else:
        access.restrict(draft, Folder.beside(path).root)
    draft.replace(path)
    write_ahead_log(path).unlink(missing_ok=True)
    sync(path.parent)

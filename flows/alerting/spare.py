"""Where delivery keeps its records while the project's folder is read-only or full.

Without them, every run would send the same alerts again.
"""

import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from _ivflow.fingerprints import fingerprint
from _ivflow.tasks.store import journal
from _ivflow.tasks.store.folder import Folder
from _ivflow.tasks.store.journal import Entries


def folders(database: Path) -> list[Folder]:
    """The project's own folder, then one in the user's state folder, and a temporary one."""
    parents = []
    with suppress(RuntimeError):  # the user has no home
        parents.append(Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state") / "ivflow")
    with suppress(OSError):
        parents.append(Path(tempfile.gettempdir()) / f"ivflow-alerts-{os.geteuid()}")
    name = fingerprint([str(database.absolute())])[:16]
    return [Folder.beside(database), *(Folder(each / name) for each in parents if not _is_foreign(each))]


def _is_foreign(path: Path) -> bool:
    """Anyone can make a folder of that name among the temporary files."""
    try:
        return path.lstat().st_uid != os.geteuid()
    except OSError as error:
        return not isinstance(error, FileNotFoundError)


def write(database: Path, action: Callable[[Folder], object]) -> bool:
    """Do `action` in the first folder that allows it. False if none does."""
    for number, folder in enumerate(folders(database)):
        with suppress(OSError):
            if number:
                folder.root.parent.mkdir(0o700, parents=True, exist_ok=True)
            action(folder)
            return True
    return False


def append(database: Path, entries: Entries) -> bool:
    return write(database, lambda folder: journal.append(folder, entries))


def waiting(database: Path) -> dict[Path, Entries]:
    """The entries of all folders that are not in the database yet."""
    found: dict[Path, Entries] = {}
    for folder in reversed(folders(database)):  # in the order in which `bring_back` moves them
        with suppress(OSError):
            found |= journal.waiting(folder)
    return found


def bring_back(database: Path) -> None:
    """Move the entries to the project's own journal, if that can be written again."""
    own, *others = folders(database)
    with suppress(OSError):
        for folder in others:
            for path, entries in journal.waiting(folder).items():
                journal.append(own, entries)
                path.unlink()

"""One HTML file that shows a run, and needs no network."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from _ivflow.config.settings import Settings
from _ivflow.errors import InputError
from _ivflow.tasks.report.files import replace_file
from _ivflow.tasks.store import journal
from _ivflow.tasks.store.catalog import Catalog
from _ivflow.tasks.store.folder import Folder
from _ivflow.tasks.store.reader import open_reader, scored_run
from _ivflow.tasks.store.upgrade import folder_of

if TYPE_CHECKING:
    from _ivflow.tasks.report.status import Summary


def write_report(settings: Settings, target: Path, run_id: int | None = None, index: str = "") -> "Summary":
    """Write the report of a run, by default the latest successful one, in place of any file at `target`.

    `index` is the address of the page that lists all monitors, if there is one.
    """
    from _ivflow.tasks.report.account import Account
    from _ivflow.tasks.report.contents import Contents  # Altair is slow to import
    from _ivflow.tasks.report.page import render
    from _ivflow.tasks.report.status import summarise
    from _ivflow.tasks.store.results import ShownResults

    database, hint = settings.database_path, "name another file, such as report.html"
    with _writing(target):
        if target.exists() and database.exists() and target.samefile(database):
            raise InputError(f"the report would overwrite the database {target}", hint)
        if target.exists() and not target.is_file():
            raise InputError(f"cannot write the report to {target}: it is not a file", hint)
    waiting = journal.waiting(Folder.beside(database))
    with open_reader(database) as connection:
        catalog = Catalog(connection, folder_of(connection, database))
        results = ShownResults.of(catalog, scored_run(connection, run_id))
        account = Account(connection, results.run_id)
        contents = Contents(account, settings, results, journal.read(connection, waiting))
    summary = summarise(contents)
    write_page(target, render(contents, summary, index), [database])
    return summary


def write_page(target: Path, page: str, databases: list[Path]) -> None:
    with _writing(target):
        replace_file(target.resolve(), page, databases)


@contextmanager
def _writing(target: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        why = "a part of that path is not a folder" if isinstance(error, FileExistsError) else error.strerror
        message = f"cannot write the report to {target}: {why}"
        raise InputError(message, "choose another place for it") from None

"""One HTML file that shows a run, and needs no network."""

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
    from _ivflow.tasks.report.page import Summary


def write_report(settings: Settings, target: Path, run_id: int | None = None, index: str = "") -> "Summary":
    """Write the report of a run, by default the latest successful one, in place of any file at `target`.

    `index` is the address of the page that lists all monitors, if there is one.
    """
    from _ivflow.tasks.report.contents import read_contents  # Altair is slow to import
    from _ivflow.tasks.report.page import render, summarise
    from _ivflow.tasks.store.results import ShownResults

    database = settings.database_path
    try:
        _check_target(database, target)
    except OSError as error:
        raise _unwritable(target, error) from None
    waiting = journal.waiting(Folder.beside(database))
    with open_reader(database) as connection:
        catalog = Catalog(connection, folder_of(connection, database))
        results = ShownResults.of(catalog, scored_run(connection, run_id))
        contents = read_contents(connection, settings, results, journal.read(connection, waiting))
    write_page(target, render(contents, index), [database])
    return summarise(contents)


def write_page(target: Path, page: str, databases: list[Path]) -> None:
    try:
        replace_file(target.resolve(), page, databases)
    except OSError as error:
        raise _unwritable(target, error) from None


def _check_target(database: Path, target: Path) -> None:
    hint = "name another file, such as report.html"
    if target.exists() and database.exists() and target.samefile(database):
        raise InputError(f"the report would overwrite the database {target}", hint)
    if target.exists() and not target.is_file():
        raise InputError(f"cannot write the report to {target}: it is not a file", hint)


def _unwritable(target: Path, error: OSError) -> InputError:
    reason = "a part of that path is not a folder" if isinstance(error, FileExistsError) else error.strerror
    return InputError(f"cannot write the report to {target}: {reason}", "choose another place for it")

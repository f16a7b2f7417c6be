"""The command `check`."""

from _ivflow.config.settings import Settings
from _ivflow.errors import IvflowError, counted
from _ivflow.tasks.store.check import check
from ivflow._cli.terminal import say


def check_store(settings: Settings) -> None:
    path = settings.database_path
    checked = check(path, settings.store.wait)
    for fault in checked.faults:
        say(str(fault))
    if checked.faults:
        raise IvflowError(f"found {counted(len(checked.faults), 'fault')} in {path.name} and its folder")
    say(f"Found no damage in {path.name} and the {counted(checked.files, 'file')} in its folder.")

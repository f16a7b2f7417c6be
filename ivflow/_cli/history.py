"""The commands that look back: runs, diff and prune."""

from collections.abc import Sequence
from pathlib import Path

from rich.filesize import decimal

from _ivflow import duck
from _ivflow.config.settings import Settings
from _ivflow.errors import InputError, counted
from _ivflow.schemas import resource
from _ivflow.tasks.store.reader import open_reader, scored_run
from _ivflow.tasks.store.session import open_session
from ivflow._cli.terminal import note, print_table, say


def print_runs(database: Path) -> None:
    with open_reader(database) as connection:
        rows = connection.sql(resource("run_list.sql")).fetchall()
    print_table(("run", "started (UTC)", "status", "seconds", "outliers", "note"), rows, right=["seconds"])


def print_diff(database: Path, runs: Sequence[int]) -> None:
    """From one run to another; by default, from the previous successful run to the latest."""
    if len(runs) > 2:
        raise InputError("diff compares two runs", "for example: ivflow diff 3 7")
    with open_reader(database) as connection:
        after = scored_run(connection, runs[1] if len(runs) == 2 else None)
        if runs:
            before = scored_run(connection, runs[0])
            rows = connection.execute(resource("changes.sql"), {"before": before, "after": after}).fetchall()
        else:
            query = "SELECT max(run_id) FROM _store.runs WHERE status IN ('succeeded', 'trial') AND NOT idle"
            after = duck.scalar(connection, query) or after
            query = "SELECT * EXCLUDE (run_id) FROM history.changes WHERE run_id = ? ORDER BY change, unit"
            rows = connection.execute(query, [after]).fetchall()
    span = (
        f"from run {before} to run {after}" if runs else f"in run {after} since the successful run before it"
    )
    if not rows:
        say(f"No outlier changed {span}.")
        return
    say(f"Changes {span}:")
    table = [(unit, change, _arrow(*values[:2]), _arrow(*values[2:])) for unit, change, *values in rows]
    print_table(("unit", "change", "verdict", "top variable"), table)


def _arrow(before: str | None, after: str | None) -> str:
    return str(after) if before == after else f"{before or 'absent'} → {after or 'absent'}"


def prune_store(settings: Settings) -> None:
    path = settings.database_path
    if not path.exists():
        raise InputError(f"there is nothing to prune: {path} does not exist")
    with open_session(path, settings.store.wait, note) as session:
        before = session.size()
        removed = session.publish(settings, None, compact=True)
        session.folder.clear_scratch()
        sizes = f"{decimal(before)} to {decimal(session.size())}"
    say(f"Removed {counted(removed, 'run')}; the store went from {sizes}.")

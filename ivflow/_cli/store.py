"""The commands that look after the store: runs, diff, prune, forget and check."""

import sys
from collections.abc import Sequence
from pathlib import Path

import typer
from rich.filesize import decimal

from _ivflow import duck
from _ivflow.config.selection import Selection
from _ivflow.config.settings import Settings
from _ivflow.errors import InputError, IvflowError, counted, listed
from _ivflow.schemas import resource
from _ivflow.tasks.store import retention
from _ivflow.tasks.store.check import check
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
            span = f"from run {before} to run {after}"
        else:
            query = "SELECT max(run_id) FROM _store.runs WHERE status IN ('succeeded', 'trial') AND NOT idle"
            after = duck.scalar(connection, query) or after
            query = "SELECT * EXCLUDE (run_id) FROM history.changes WHERE run_id = ? ORDER BY change, unit"
            rows = connection.execute(query, [after]).fetchall()
            span = f"in run {after} since the successful run before it"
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


def forget(settings: Settings, entities: Sequence[str], start: str | None, end: str | None) -> None:
    path, selection = settings.database_path, Selection.of(entities, start, end)
    if not settings.source.time:
        raise InputError("forget needs source.time", "without it, each run shows only what the source has")
    if not path.exists():
        raise InputError(f"there is nothing to forget: {path} does not exist")
    with open_session(path, settings.store.wait, note) as session:
        session.catch_up(settings)
        stored = session.catalog.frame(
            "SELECT output_id, unit, entity, bucket, manifest ->> '$.notes.every' AS every"
            " FROM _store.units JOIN _store.outputs USING (output_id) WHERE bucket NOT NULL"
        )
        # Earlier runs may have buckets of other sizes, some with the same labels.
        rows = stored.filter(selection.covers(stored["every"].fill_null(settings.source.every)))
        chosen = rows.unique("unit").sort("bucket")
        if chosen.is_empty():
            say("No stored bucket matches, so nothing is forgotten.")
            return
        first, last = chosen["bucket"].gather([0, -1])
        buckets, whose = counted(chosen.height, "bucket"), listed(chosen["entity"].unique().sort())
        say(f"Forgetting {buckets} from {first} to {last}, in every run: {whose}.")
        if sys.stdin.isatty() and not typer.confirm("This cannot be undone. Go on?"):
            return
        units, output_ids = rows["unit"].to_list(), rows["output_id"].to_list()
        session.publish(settings, None, change=lambda catalog: retention.forget(catalog, units, output_ids))
    say("Those that the source still has come back with the next run.")


def check_store(settings: Settings) -> None:
    path = settings.database_path
    faults, n_files = check(path, settings.store.wait)
    for fault in faults:
        say(str(fault))
    if faults:
        raise IvflowError(f"found {counted(len(faults), 'fault')} in {path.name} and its folder")
    say(f"Found no damage in {path.name} and the {counted(n_files, 'file')} in its folder.")

"""`ivflow forget`."""

import sys

import typer

from _ivflow.config.selection import Selection
from _ivflow.config.settings import Settings
from _ivflow.errors import InputError, counted, listed
from _ivflow.tasks.store import retention
from _ivflow.tasks.store.session import open_session
from ivflow._cli.terminal import note, say


def forget(settings: Settings, selection: Selection) -> None:
    path = settings.database_path
    if not settings.source.time:
        raise InputError("forget needs source.time", "without it, each run shows only what the source has")
    if not path.exists():
        raise InputError(f"there is nothing to forget: {path} does not exist")
    with open_session(path, settings.store.wait, note) as session:
        session.catch_up(settings)
        stored = session.catalog.frame(
            "SELECT DISTINCT unit, entity, bucket FROM _store.units WHERE bucket NOT NULL"
        )
        chosen = stored.filter(selection.covers(settings.source.every)).sort("bucket")
        if chosen.is_empty():
            say("No stored bucket matches, so nothing is forgotten.")
            return
        first, last = chosen["bucket"].gather([0, -1])
        whose = listed(chosen["entity"].unique().sort())
        say(f"Forgetting {counted(chosen.height, 'bucket')} from {first} to {last}, in every run: {whose}.")
        if sys.stdin.isatty() and not typer.confirm("This cannot be undone. Go on?"):
            return
        session.publish(
            settings, None, change=lambda catalog: retention.forget(catalog, chosen["unit"].to_list())
        )
    say("Those that the source still has come back with the next run.")

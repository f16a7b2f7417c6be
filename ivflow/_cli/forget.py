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
        entities = listed(chosen["entity"].unique().sort())
        say(
            f"Forgetting {counted(chosen.height, 'bucket')} from {first} to {last}, in every run: {entities}."
        )
        if sys.stdin.isatty() and not typer.confirm("This cannot be undone. Go on?"):
            return
        units, output_ids = rows["unit"].to_list(), rows["output_id"].to_list()
        session.publish(settings, None, change=lambda catalog: retention.forget(catalog, units, output_ids))
    say("Those that the source still has come back with the next run.")

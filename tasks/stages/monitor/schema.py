"""Notices the columns that appear, vanish or change their type."""

from collections.abc import Mapping

import polars as pl

from _ivflow.errors import listed
from _ivflow.schemas.notes import AggregateNotes
from _ivflow.tasks.context import Context, RunInfo
from _ivflow.tasks.records.columns import plain
from _ivflow.tasks.stages.monitor.group import new_incident, short_id
from _ivflow.tasks.store.alert_history import Incident

Columns = Mapping[str, str | None]


def columns_now(context: Context, before: Columns) -> dict[str, str | None]:
    """As in `MonitorNotes`. A column without values keeps its type, and one that is respelt its name."""
    spelling = {plain(name): name for name in before}
    now = {spelling.get(plain(name), name): holds for name, holds in context.layout.holds.items()}
    return dict.fromkeys(before) | {name: holds or before.get(name) or "" for name, holds in now.items()}


def incidents(context: Context, before: Columns, now: Columns, run: RunInfo) -> list[Incident]:
    """One for all of a night's changes. It stays open for as long as they keep a variable from its values."""
    quality, layout = context.settings.quality, context.layout
    unwatched = context.inputs["aggregate"].noted(AggregateNotes).unwatched
    own = context.results.table("variables").filter(pl.col("measure").is_null())["source_column"].drop_nulls()
    used = set(map(plain, (*own, *unwatched)))
    ignored = set(map(plain, quality.ignore if quality else now)) - used
    if context.settings.variables:  # whoever has put a new column in the config knows of it
        ignored |= used - {plain(name) for name, holds in before.items() if holds is not None}
    changes = [
        _change(name, before.get(name), holds)
        for name, holds in (now.items() if before and layout.holds else ())
        if holds != before.get(name)
        and (before.get(name) != "" or holds is None)
        and plain(name) not in ignored
    ]
    is_broken = bool(unwatched) or bool(context.settings.variables and used & set(map(plain, layout.absent)))
    earlier = run.history.of_kind("schema")
    ongoing = [each for each in earlier if not each.ended]
    if ongoing and not is_broken:  # whatever has changed now has mended it
        for each in ongoing:
            each.set_end(run.now)
    elif changes or (unwatched and not ongoing):
        cause = (
            f" Not watched now: {listed(unwatched)}, as {next(iter(unwatched.values()))}."
            if unwatched
            else ""
        )
        text = f"{'; '.join(changes[:10])}." * bool(changes) + cause
        earlier.append(
            new_incident(short_id("schema", run.run_id, run.monitor), "schema", None, run.now, text.strip())
        )
        earlier[-1].set_end(None if is_broken else run.now)
    return earlier


def _change(name: str, before: str | None, now: str | None) -> str:
    if now is None:
        return f"{name} is gone"
    return f"{name} is new" if before is None else f"{name} holds {now}, and held {before}"

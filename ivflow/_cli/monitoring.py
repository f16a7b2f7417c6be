"""The commands about incidents and alerts."""

from collections import Counter
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

from _ivflow import duck
from _ivflow.config.baseline import period
from _ivflow.config.schedule import duration
from _ivflow.config.settings import Settings
from _ivflow.errors import InputError, counted, suggest
from _ivflow.flows.alerting.delivery import read_entries
from _ivflow.tasks.store import journal
from _ivflow.tasks.store.alert_history import Incident
from _ivflow.tasks.store.folder import Folder
from _ivflow.tasks.store.journal import EVERYTHING, Entries, Mark, Mute
from _ivflow.tasks.store.reader import open_reader, scored_run
from _ivflow.tasks.wording.story import moment
from ivflow._cli.terminal import print_table, say, warn

_MOST_ROWS = 20


def read_incidents(
    connection: duck.Connection, run_id: int, condition: str = "true", *values: object
) -> list[Incident]:
    """A run's incidents that meet a SQL condition: the open ones first, and then the latest."""
    query = (
        "SELECT to_json(t) FROM _store.incidents t SEMI JOIN (FROM _store.run_outputs WHERE run_id = ?)"
        f" USING (output_id) WHERE {condition}"
        " ORDER BY ended NOT NULL, ended DESC, distance2 DESC NULLS FIRST, entity"
    )
    return list(map(Incident.model_validate_json, duck.column(connection, query, [run_id, *values])))


def incident_ids(entries: Entries, name: str) -> list[str]:
    """If `name` is the id of an alert, the incidents that it told of; otherwise that name."""
    alert = next((each for each in entries.alerts if each.alert_id == name and each.incident_id), None)
    if not alert:
        return [name]
    return [each.incident_id for each in alert.read_details().incidents] or [str(alert.incident_id)]


def named_incidents(connection: duck.Connection, run_id: int, names: list[str]) -> list[Incident]:
    """The incidents that have one of these ids, or whose event has."""
    return read_incidents(connection, run_id, "list_has_any(?, [incident_id, event_id])", names)


def current_incidents(connection: duck.Connection, settings: Settings, entries: Entries) -> list[Incident]:
    """Those of the latest successful run, muted as they are now."""
    incidents = read_incidents(connection, scored_run(connection, None))
    mutes = entries.mutes_in_force(settings.source.now())
    for each in (each for each in incidents if not each.ended):
        each.status = "muted" if any(one.covers(each.entity, each.top_variable) for one in mutes) else "open"
    return incidents


def print_incidents(incidents: Sequence[Incident], settings: Settings, marks: Sequence[Mark] = ()) -> None:
    findings = {each.incident_id: str(each.mark) + (f" ({each.note})" if each.note else "") for each in marks}
    every = settings.source.every if settings.source.time else None
    rows = [
        (
            each.incident_id,
            each.entity,
            each.verdict or each.kind,
            moment(each.started, every),
            each.buckets,
            ", ".join(
                filter(
                    None,
                    ["new level" if each.new_level else each.status, findings.get(each.incident_id)],
                )
            ),
            each.text,
        )
        for each in incidents[:_MOST_ROWS]
    ]
    print_table(("incident", "entity", "kind", "since", "buckets", "status", "what"), rows)
    if len(incidents) > _MOST_ROWS:
        say(f'and {len(incidents) - _MOST_ROWS:,} more: ivflow sql "from incidents"')
    sizes = Counter(each.event_id for each in incidents)
    for event in dict.fromkeys(each.event_id for each in incidents[:_MOST_ROWS]):
        if event and sizes[event] > 1:
            say(f"{sizes[event]:,} of these started together, as event {event}.")


def require_alerts(settings: Settings) -> None:
    if not settings.alerts:
        raise InputError("the config has no [alerts]", "add that section, even empty, and run again")


def list_incidents(settings: Settings) -> None:
    require_alerts(settings)
    entries = read_entries(settings)
    marks = {each.incident_id: each.mark for each in entries.active_marks()}
    mutes = entries.mutes_in_force(settings.source.now())
    with open_reader(settings.database_path) as connection:
        incidents = current_incidents(connection, settings, entries)
    still_open = sum(each.status == "open" for each in incidents)
    held = sum(each.status == "muted" and not each.ended for each in incidents)
    also = f", {held:,} muted" if held else ""
    say(f"{counted(len(incidents), 'incident')}, {still_open:,} open{also}.")
    told = {each.incident_id for each in incidents if each.told_through}
    if found := [mark for name, mark in marks.items() if name in told]:
        real = found.count("real")
        say(
            f"Marked real: {real:,} of {counted(len(told), 'told incident')} ({real / len(told):.0%});"
            f" {len(told) - len(found):,} not marked."
        )
    if incidents:
        print_incidents(incidents, settings, entries.active_marks())
    if mutes:
        say("")
        rows = [
            (_muted(each.entity), each.variable or "all", each.until and moment(each.until, None), each.note)
            for each in mutes
        ]
        print_table(("muted", "variable", "until", "note"), rows)


def parse_time(text: str, flag: str) -> tuple[datetime, datetime]:
    try:
        return period(text)
    except ValueError as error:
        raise InputError(f"{flag}: {error}") from None


def mute(
    settings: Settings, entity: str, variable: str | None, until: str | None, remark: str | None
) -> None:
    require_alerts(settings)
    try:
        end = settings.source.now() + duration(until) if until else None
    except ValueError:
        end = parse_time(str(until), "--until")[0]
    entities = _known_entities(settings.database_path, variable) if settings.database_path.exists() else []
    if entity == "all" and not ("all" in entities and len(entities) > 1):
        entity = EVERYTHING
    elif entities and entity not in (*entities, EVERYTHING):  # it may be about to appear, so this is no error
        warn(f'there is no entity "{entity}" so far; {suggest(entity, entities[:5000], "entities")}')
    _journal(settings, Mute(entity=entity, variable=variable, until=end, note=remark))
    scope = f", for {variable}" if variable else ""
    ending = f", until {moment(end, None)}" if end else ""
    say(f"Muted {_muted(entity)}{scope}{ending}.")
    if end and end <= settings.source.now():
        say("That time has passed, so this holds back only the buckets before it.")


def _muted(entity: str) -> str:
    return "everything" if entity == EVERYTHING else entity


def _known_entities(database: Path, variable: str | None) -> list[str]:
    """Also checks that there is such a variable."""
    with open_reader(database) as connection:
        variables = duck.column(connection, "SELECT variable FROM variables")
        entities = duck.column(connection, "SELECT DISTINCT entity FROM _store.units")
    if variable and variables and variable not in variables:
        raise InputError(f'there is no variable "{variable}"', suggest(variable, variables, "variables"))
    return entities


def unmute(settings: Settings, entity: str, variable: str | None) -> None:
    mutes = read_entries(settings).active_mutes()
    names = (entity, EVERYTHING) if entity == "all" else (entity,)
    lifted = {each.entity for each in mutes if each.entity in names and variable in (None, each.variable)}
    if not lifted:
        hint = "`ivflow incidents` lists the mutes"
        if EVERYTHING not in names and any(each.entity == EVERYTHING for each in mutes):
            hint = "there is a mute on all entities, which `ivflow unmute all` ends"
        raise InputError(f'"{entity}" has no such mute', hint)
    for name in sorted(lifted):
        _journal(settings, Mute(entity=name, variable=variable, lifted=True))
        say(f"Unmuted {_muted(name)}.")


def _journal(settings: Settings, entry: Mute) -> None:
    journal.append(Folder.beside(settings.database_path), Entries(mutes=[entry]))

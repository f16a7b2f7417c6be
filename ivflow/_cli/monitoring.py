"""The commands about incidents and alerts: incidents, mute, unmute, mark, unmark and alerts."""

from collections import Counter
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

from _ivflow import duck
from _ivflow.config.baseline import period
from _ivflow.config.schedule import duration
from _ivflow.config.settings import Settings
from _ivflow.errors import InputError, IvflowError, counted, suggest
from _ivflow.flows.alerting import delivery
from _ivflow.flows.alerting.delivery import publish_journal, read_entries
from _ivflow.tasks.store import journal
from _ivflow.tasks.store.alert_history import Incident
from _ivflow.tasks.store.folder import Folder
from _ivflow.tasks.store.journal import EVERYTHING, MARKS, Alert, Entries, Mark, Mute
from _ivflow.tasks.store.reader import open_reader, scored_run
from _ivflow.tasks.wording.story import moment
from ivflow._cli.terminal import print_table, say, warn

_MOST_ROWS = 20
_EFFECTS = {
    "real": "no baseline learns from these buckets",
    "expected": "these buckets raise no alert, and nor do later ones like them",
    "new-normal": "this level raises no alert",
}
_MOST_ALERTS = 50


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
    incidents, now = read_incidents(connection, scored_run(connection, None)), settings.source.now()
    mutes = entries.active_mutes()
    for each in (each for each in incidents if not each.ended):
        each.status = "muted" if journal.is_muted(mutes, each.entity, each.main_variables, now) else "open"
    return incidents


def print_incidents(incidents: Sequence[Incident], settings: Settings, marks: Sequence[Mark] = ()) -> None:
    findings = {each.incident_id: str(each.mark) + (f" ({each.note})" if each.note else "") for each in marks}
    every = settings.source.every if settings.source.time else None
    rows = []
    for each in incidents[:_MOST_ROWS]:
        states = ["new level" if each.new_level else each.status, findings.get(each.incident_id)]
        status, since = ", ".join(filter(None, states)), moment(each.started, every)
        kind = each.verdict or each.kind
        rows.append((each.incident_id, each.entity, kind, since, each.buckets, status, each.text))
    print_table(("incident", "entity", "kind", "since", "buckets", "status", "what"), rows)
    if len(incidents) > _MOST_ROWS:
        say(f'and {len(incidents) - _MOST_ROWS:,} more: ivflow sql "from incidents"')
    sizes = Counter(each.event_id for each in incidents)
    for event in dict.fromkeys(each.event_id for each in incidents[:_MOST_ROWS]):
        if event and sizes[event] > 1:
            say(f"{sizes[event]:,} of these started together, as event {event}.")


def open_and_muted(incidents: Sequence[Incident]) -> tuple[int, str]:
    """The number of open incidents, and words to follow it if others are muted."""
    muted = sum(each.status == "muted" and not each.ended for each in incidents)
    return sum(each.status == "open" for each in incidents), f", {muted:,} muted" if muted else ""


def _require_alerts(settings: Settings) -> None:
    if not settings.alerts:
        raise InputError("the config has no [alerts]", "add that section, even empty, and run again")


def list_incidents(settings: Settings) -> None:
    _require_alerts(settings)
    entries = read_entries(settings)
    with open_reader(settings.database_path) as connection:
        incidents = current_incidents(connection, settings, entries)
    still_open, muted = open_and_muted(incidents)
    say(f"{counted(len(incidents), 'incident')}, {still_open:,} open{muted}.")
    told = {each.incident_id for each in incidents if each.told_through}
    if found := [each.mark for each in entries.active_marks() if each.incident_id in told]:
        real = found.count("real")
        say(
            f"Marked real: {real:,} of {counted(len(told), 'told incident')} ({real / len(told):.0%});"
            f" {len(told) - len(found):,} not marked."
        )
    if incidents:
        print_incidents(incidents, settings, entries.active_marks())
    if mutes := entries.mutes_in_force(settings.source.now()):
        say("")
        rows = [
            (_muted(each.entity), each.variable or "all", each.until and moment(each.until, None), each.note)
            for each in mutes
        ]
        print_table(("muted", "variable", "until", "note"), rows)


def parse_time(text: str, flag: str) -> datetime:
    try:
        return period(text)[0]
    except ValueError as error:
        raise InputError(f"{flag}: {error}") from None


def mute(settings: Settings, entity: str, variable: str | None, until: str | None, note: str | None) -> None:
    _require_alerts(settings)
    try:
        end = settings.source.now() + duration(until) if until else None
    except ValueError:
        end = parse_time(str(until), "--until")
    entities = _known_entities(settings.database_path, variable) if settings.database_path.exists() else []
    if entity == "all" and not ("all" in entities and len(entities) > 1):
        entity = EVERYTHING
    elif entities and entity not in (*entities, EVERYTHING):  # it may be about to appear, so this is no error
        warn(f'there is no entity "{entity}" so far; {suggest(entity, entities[:5000], "entities")}')
    _write(settings, Entries(mutes=[Mute(entity=entity, variable=variable, until=end, note=note)]))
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
        _write(settings, Entries(mutes=[Mute(entity=name, variable=variable, lifted=True)]))
        say(f"Unmuted {_muted(name)}.")


def mark(settings: Settings, name: str, finding: str, note: str | None) -> None:
    """`name` is the id of an incident, of an event, or of an alert, which is what a message shows."""
    _require_alerts(settings)
    if finding not in MARKS:
        raise InputError(f'there is no mark "{finding}"', suggest(finding, MARKS, "marks"))
    entries = read_entries(settings)
    names = incident_ids(entries, name)
    with open_reader(settings.database_path) as connection:
        run_id = scored_run(connection, None)
        listed = named_incidents(connection, run_id, names)
        of_entity = read_incidents(connection, run_id, "entity = ?", name)
    # An incident that was never told is no longer listed once a mark has made it regular.
    found: dict[str, Incident | Mark] = {each.incident_id: each for each in _marks_on(entries, names)}
    # So an event stands only for its told incidents, which `unmark` can find again.
    found |= {each.incident_id: each for each in listed if each.told_through or each.incident_id in names}
    if not found:
        hint = "`ivflow incidents` lists them"
        if listed:
            hint = f"that event raised no alert; `ivflow explain {name}` lists its incidents, to mark singly"
        elif of_entity:
            hint = f"that is an entity; its latest incident is {of_entity[0].incident_id}"
        raise InputError(f'there is no incident "{name}"', hint)
    about = {"incident_id", "entity", "kind", "started", "through", "moves"}
    marks = [Mark(**each.model_dump(include=about), mark=finding, note=note) for each in found.values()]
    _write(settings, Entries(marks=marks))
    is_outlier = marks[0].kind == "outlier"
    effect = "That is only a label" if is_outlier else "It is no outlier, so this is only a label"
    if marks[0].has_effect:
        effect = f"From the next run on, {_EFFECTS[finding]}"
    say(f"Marked {counted(len(marks), 'incident')} as {finding}. {effect}.")


def unmark(settings: Settings, name: str) -> None:
    entries = read_entries(settings)
    names = incident_ids(entries, name)
    if not _marks_on(entries, names) and entries.active_marks():  # it may be an event
        with open_reader(settings.database_path) as connection:
            listed = named_incidents(connection, scored_run(connection, None), names)
        names = [each.incident_id for each in listed]
    if not (marks := _marks_on(entries, names)):
        raise InputError(f'the incident "{name}" has no mark', '`ivflow sql "from marks"` lists the marks')
    lifted = {"mark": None, "note": None, "marked_at": journal.utc_now()}
    _write(settings, Entries(marks=[each.model_copy(update=lifted) for each in marks]))
    say(f"Unmarked {counted(len(marks), 'incident')}.")


def _marks_on(entries: Entries, names: list[str]) -> list[Mark]:
    return [each for each in entries.active_marks() if each.incident_id in names]


def _write(settings: Settings, entries: Entries) -> None:
    journal.append(Folder.beside(settings.database_path), entries)
    if entries.marks:
        publish_journal(settings)


def list_alerts(settings: Settings) -> None:
    entries = read_entries(settings)
    if not entries.alerts:
        say("There have been no alerts.")
        return
    # The last attempt in this order counts: a success if there was one, else the latest failure.
    attempts = sorted(entries.deliveries, key=lambda each: (not each.error, each.tried_at))
    last = {(each.alert_id, each.destination): each for each in attempts}
    configured = settings.alerts.destinations if settings.alerts else []

    def state(alert: Alert, name: str) -> str:
        attempt = last.get((alert.alert_id, name))
        if attempt and not attempt.error:
            return "delivered"
        if attempt and attempt.final:
            return f"given up: {attempt.error}"
        if name not in configured:
            return "no longer in the config"
        return str(attempt.error) if attempt else "waiting"

    rows = []
    for each in entries.alerts[-_MOST_ALERTS:]:
        states = "; ".join(f"{name}: {state(each, name)}" for name in each.destinations)
        rows.append((each.alert_id, each.raised_in, each.kind, states or "no destination", each.text))
    print_table(("alert", "run", "kind", "delivery", "text"), rows)
    if earlier := len(entries.alerts) - len(rows):
        say(f'and {earlier:,} earlier: ivflow sql "from alerts"')


def send_trial(settings: Settings) -> None:
    if not settings.alerts or not settings.alerts.destinations:
        hint = 'under [alerts], set notify_env = ["SLACK_URL"] or the like'
        raise InputError("there is no destination", hint)
    failed = 0
    for name in settings.alerts.destinations:
        error = delivery.send_trial(settings, name).error
        say(f"{name}: {error or 'delivered'}")
        failed += bool(error)
    if failed:
        raise IvflowError(f"{counted(failed, 'destination')} did not take the test")

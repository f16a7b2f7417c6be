"""`ivflow mark` and `ivflow unmark`."""

from _ivflow.config.settings import Settings
from _ivflow.errors import InputError, counted, suggest
from _ivflow.flows.alerting.delivery import publish_journal, read_entries
from _ivflow.tasks.store import journal
from _ivflow.tasks.store.alert_history import Incident
from _ivflow.tasks.store.folder import Folder
from _ivflow.tasks.store.journal import MARKS, Entries, Mark
from _ivflow.tasks.store.reader import open_reader, scored_run
from ivflow._cli.monitoring import incident_ids, named_incidents, read_incidents, require_alerts
from ivflow._cli.terminal import say

_EFFECTS = {
    "real": "no baseline learns from these buckets",
    "expected": "these buckets raise no alert, and nor do later ones like them",
    "new-normal": "this level raises no alert",
}


def mark(settings: Settings, name: str, finding: str, note: str | None) -> None:
    """`name` is the id of an incident, of an event, or of an alert, which is what a message shows."""
    require_alerts(settings)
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
    _store(settings, marks)
    effect = (
        "That is only a label" if marks[0].kind == "outlier" else "It is no outlier, so this is only a label"
    )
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
    _store(settings, [each.model_copy(update=lifted) for each in marks])
    say(f"Unmarked {counted(len(marks), 'incident')}.")


def _marks_on(entries: Entries, names: list[str]) -> list[Mark]:
    return [each for each in entries.active_marks() if each.incident_id in names]


def _store(settings: Settings, marks: list[Mark]) -> None:
    journal.append(Folder.beside(settings.database_path), Entries(marks=marks))
    publish_journal(settings)

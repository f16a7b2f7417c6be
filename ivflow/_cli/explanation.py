"""`ivflow explain`."""

import shutil
import sys
from contextlib import suppress
from textwrap import TextWrapper

import duckdb
from rich.cells import cell_len

from _ivflow import duck
from _ivflow.config.settings import Settings
from _ivflow.errors import InputError, counted
from _ivflow.flows.alerting.delivery import read_entries
from _ivflow.tasks.store.alert_history import Incident
from _ivflow.tasks.store.reader import open_reader, scored_run
from _ivflow.tasks.wording.lookup import find_entity, find_unit
from _ivflow.tasks.wording.stored import read_judgments
from _ivflow.tasks.wording.story import RECORDS, Story, amount
from ivflow._cli.monitoring import incident_ids, named_incidents, print_incidents, read_incidents
from ivflow._cli.terminal import print_table, say, visible

_WIDEST_NAME = 24
_MOST_ROWS = 10


def explain(settings: Settings, name: str, run_id: int | None) -> None:
    entries = read_entries(settings)
    ids = incident_ids(entries, name)
    with open_reader(settings.database_path) as connection:
        run_id = scored_run(connection, run_id)
        entity = find_entity(connection, run_id, name)
        incidents = read_incidents(connection, run_id, "entity = ?", entity)
        if incidents := incidents or named_incidents(connection, run_id, ids):
            print_incidents(incidents, settings, entries.active_marks())
            _print_peak(connection, run_id, incidents[0])
        elif entity:
            _print_entity(connection, run_id, entity)
        else:
            _print_unit(connection, run_id, find_unit(connection, run_id, name))


def _print_unit(connection: duck.Connection, run_id: int, unit: str) -> None:
    if not (judgments := read_judgments(connection, run_id, [unit])):
        raise InputError(f"run {run_id} stopped before the explain stage", "`ivflow run` completes it")
    _print_story(connection, run_id, judgments[0].story)


def _print_peak(connection: duck.Connection, run_id: int, incident: Incident) -> None:
    """The judgment that the incident rests on, whatever has become of its unit since."""
    unit = incident.peak_unit
    if unit is None or unit not in incident.judgments:
        return
    query = "SELECT scored_in, verdict FROM history.scores WHERE run_id = ? AND unit = ?"
    scored_in, verdict = connection.execute(query, [run_id, unit]).fetchone() or (None, None)
    stands = scored_in == incident.judgments[unit]
    # There is none if the unit has been forgotten.
    for judgment in read_judgments(connection, run_id if stands else incident.judgments[unit], [unit]):
        say("")
        _print_story(connection, run_id, judgment.story)
        if verdict and not stands:
            say(f"That was in run {incident.judgments[unit]}. Run {scored_in} scored it again, as {verdict}.")


def _print_entity(connection: duck.Connection, run_id: int, entity: str) -> None:
    """Its latest outliers, and the whole story of the last."""
    query = (
        "SELECT unit, verdict, distance2, top_variable FROM history.scores"
        " WHERE run_id = ? AND entity = ? ORDER BY bucket"
    )
    buckets = connection.execute(query, [run_id, entity]).fetchall()
    flagged = [(unit, verdict, amount(d2), top) for unit, verdict, d2, top in buckets if verdict != "regular"]
    if not buckets:
        say(f"{entity} is too new for a baseline, so run {run_id} did not score it.")
        return
    say(f"{entity} has {counted(len(flagged), 'outlier')} among {counted(len(buckets), 'bucket')}.")
    if flagged:
        header = ("unit", "verdict", "distance²", "top variable")
        print_table(header, flagged[-_MOST_ROWS:], right=["distance²"])
        say("")
        _print_unit(connection, run_id, flagged[-1][0])


def _examples(connection: duck.Connection, run_id: int, detail: str) -> list[str]:
    """A few of the records that a line's detail selects. None if the records are gone."""
    assigned = f"WITH assigned AS (FROM history.assigned WHERE run_id = {run_id})"
    query = f"{assigned} SELECT _record FROM assigned WHERE {detail.removeprefix(RECORDS)} LIMIT 3"
    with suppress(duckdb.Error):
        return duck.column(connection, query)
    return []


def _print_story(connection: duck.Connection, run_id: int, story: Story) -> None:
    # In a pipe, lines are not wrapped.
    columns = shutil.get_terminal_size().columns if sys.stdout.isatty() else 10_000

    def paragraph(text: str, first: str = "", indent: int = 0) -> None:
        start, margin = first + " " * (indent - cell_len(first)), " " * indent
        wrapper = TextWrapper(max(columns, indent + 30), start, margin)
        wrapper.break_on_hyphens = wrapper.break_long_words = False
        say(wrapper.fill(visible(text)))

    paragraph(story.headline)
    paragraph(story.summary)
    values = [amount(line.value, "+") for line in story.lines]
    names = min(max((cell_len(line.variable) for line in story.lines), default=0), _WIDEST_NAME)
    digits = max(map(len, values), default=0)
    for line, value in zip(story.lines, values, strict=True):
        name = visible(line.variable)
        if cell_len(name) > names:
            say(f"  {name}")
            name = ""
        indent = names + digits + 6
        paragraph(line.text, f"  {name}{' ' * (names - cell_len(name))}  {value:>{digits}}", indent)
        for detail in line.details:
            paragraph(detail, indent=indent)
            if detail.startswith(RECORDS) and (found := _examples(connection, run_id, detail)):
                paragraph(f"such as {', '.join(found)}", indent=indent)
    for note in story.notes:
        paragraph(note)

"""The parts of the page that tell how the run went."""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from _ivflow.errors import counted
from _ivflow.tasks.report.account import Account, Stage
from _ivflow.tasks.report.markup import Content, Html, joined, table, tag, unit_link

CHANGES = {
    "new": "new",
    "escalated": "now extreme",
    "eased": "now mild",
    "new_driver": "new main variable",
    "resolved": "regular again",
    "gone": "no longer in the data",
}
_MOST_NAMES = 6
_MOST_ROWS = 50
_LONGEST_TEXT = 2000
_RECORD_STAGES = ("ingest", "dedupe", "assign")


def changes(account: Account) -> Html:
    if account.status != "succeeded":
        return tag("p", "This run is partial: it left some stages out, and is compared with no other run.")
    if account.is_first:
        return tag("p", "This is the first run, so there is nothing to compare it with.", class_="quiet")
    since = f"run {account.previous_run}" if account.previous_run else "the previous run"
    if not account.changes:
        return tag("p", f"No verdict has changed since {since}.")
    items = []
    for change, label in CHANGES.items():
        if units := account.changes.get(change):
            names: list[Content] = []
            for unit in units[:_MOST_NAMES]:
                names += [", ", unit if change == "gone" else unit_link(unit)]
            more = f" and {len(units) - _MOST_NAMES:,} more" if len(units) > _MOST_NAMES else ""
            items.append(tag("li", f"{label.capitalize()} ({len(units):,}): ", *names[1:], more))
    return joined([tag("h3", f"Since {since}"), tag("ul", *items)])


def stages(account: Account) -> Html:
    heads = ["Stage", "Status", "Left after it", "Dropped"]
    parts = [table(heads, map(_stage_row, account.stages), numbers={2, 3})]
    if account.dropped:
        rows = [(stage, reason, f"{count:,}") for stage, reason, count in account.dropped]
        parts += [
            tag("h3", "Why records were dropped"),
            _first(["Stage", "Reason", "Records"], rows, "dropped"),
        ]
    if account.rejects:
        faults = [(column, reason, f"{count:,}", first) for column, reason, count, first in account.rejects]
        heads = ["Column", "Reason", "Count", "The first"]
        parts += [tag("h3", "What could not be read"), _first(heads, faults, "rejects")]
    if any(stage.pruned for stage in account.stages):
        text = "This run's records are no longer kept, so only their numbers are known."
        if (ingest := account.output("ingest")) and (count := ingest.tables.get("rejects")):
            text += f" Cells or lines that could not be read: {count:,}."
        parts.append(tag("p", text, class_="notice"))
    return joined(parts)


def _stage_row(stage: Stage) -> list[str]:
    if not stage.output:
        return [stage.name, stage.status, "", ""]
    if stage.name not in _RECORD_STAGES:
        return [stage.name, stage.status, counted(stage.output.rows_out, "unit"), ""]
    dropped = stage.output.tables.get("dropped", 0)
    return [stage.name, stage.status, counted(stage.output.rows_out, "record"), f"{dropped:,}"]


def warnings(account: Account) -> Html:
    return (
        _first(["Stage", "Warning"], account.warnings, "warnings") if account.warnings else tag("p", "None.")
    )


def _first(heads: Sequence[str], rows: Sequence[Sequence[str]], view: str) -> Html:
    shown = table(heads, ([_short(text) for text in row] for row in rows[:_MOST_ROWS]), numbers={2})
    if len(rows) <= _MOST_ROWS:
        return shown
    more = f"{len(rows) - _MOST_ROWS:,} more are left out; see the SQL view history.{view}."
    return joined([shown, tag("p", more, class_="quiet")])


def settings(account: Account) -> Html:
    rows = [(tag("code", key), tag("code", _short(value))) for key, value in _flat(account.config)]
    return tag("details", tag("summary", "Show the settings of this run"), table(["Key", "Value"], rows))


def _flat(section: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in section.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        elif value not in (None, []):
            yield prefix + key, value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _short(text: str) -> str:
    return text if len(text) <= _LONGEST_TEXT else text[:_LONGEST_TEXT] + "…"

"""The parts of the page that tell how the run went."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import takewhile
from operator import eq
from types import NoneType
from typing import Any

from _ivflow.errors import counted
from _ivflow.tasks.report.account import Account, Stage
from _ivflow.tasks.report.markup import Content, Html, joined, some, table, tag, unit_link
from _ivflow.tasks.report.previous import Previous
from _ivflow.tasks.store.journal import EVERYTHING, Mute

CHANGES = {
    "new": "newly flagged",
    "escalated": "now extreme",
    "eased": "now mild",
    "new_driver": "new main variable",
    "resolved": "regular again",
    "gone": "no longer in the data",
}
_FIRST_NAMES = 6
_MOST_ROWS = 50
_LONGEST_TEXT, _LONGEST_SETTING = 2000, 200
_RECORD_STAGES = ("ingest", "dedupe", "assign")


def changes(account: Account, previous: Previous | None) -> Html:
    if account.status == "partial":
        return tag("p", "This run is partial: it left some stages out, and is compared with no other run.")
    if account.is_first:
        return tag("p", "This is the first run, so there is nothing to compare it with.", class_="quiet")
    since = f"run {account.previous_run}" if account.previous_run else "the previous run"
    items = [
        _item(f"{label.capitalize()} ({len(units):,})", units, unit_link)
        for change, label in CHANGES.items()
        if change != "gone" and (units := account.changes.get(change))
    ]
    outliers = account.changes.get("gone", [])
    if gone := list(dict.fromkeys([*outliers, *(previous.vanished if previous else ())])):
        label = f"{CHANGES['gone'].capitalize()} ({len(gone):,}, with {counted(len(outliers), 'outlier')})"
        items.append(_item(label, gone, str))
    verdicts = [] if items else [tag("p", f"No verdict has changed since {since}.")]
    if previous and previous.added:
        items.append(_item(f"New, and regular ({len(previous.added):,})", previous.added, unit_link))
    if previous and (settings := list(_changed_settings(*previous.configs))):
        items.insert(0, _item(f"Settings changed ({len(settings):,})", settings, str))
    if previous and previous.data:
        items.insert(0, tag("li", f"The data changed: {previous.data}"))
    if previous and previous.version != account.version:
        items.insert(0, tag("li", f"ivflow changed from {previous.version} to {account.version}"))
    parts = [tag("h3", f"Since {since}"), tag("ul", *items)] if items else []
    return joined([*parts, *verdicts])


def _item(label: str, names: Sequence[str], show: Callable[[str], Content]) -> Html:
    return tag("li", f"{label}: ", some(names, show, _FIRST_NAMES))


def _changed_settings(before: Mapping[str, Any], after: Mapping[str, Any]) -> Iterator[str]:
    """Where a section has come or gone, its keys are not listed."""
    old, new = dict(_flat(before)), dict(_flat(after))
    sections = {name for name in after if {type(before.get(name)), type(after[name])} == {dict, NoneType}}
    yield from (f"[{name}] was {'added' if after[name] else 'removed'}" for name in sorted(sections))
    for key in old | new:
        if old.get(key) != new.get(key) and key.partition(".")[0] not in sections:
            texts = [each.get(key, "unset") for each in (old, new)]
            same = sum(1 for _ in takewhile(bool, map(eq, *texts)))
            start = max(same - 40, 0) if max(map(len, texts)) > _LONGEST_SETTING else 0
            was, now = ("…" * bool(start) + _short(text[start:], _LONGEST_SETTING) for text in texts)
            yield f"{key} from {was} to {now}"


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


def warnings(rows: Sequence[tuple[str, str]]) -> Html:
    return _first(["Stage", "Warning"], rows, "warnings") if rows else tag("p", "None.")


def mutes(in_force: Sequence[Mute]) -> Content:
    rows = [
        (
            "everything" if each.entity == EVERYTHING else each.entity,
            each.variable or "all",
            f"{each.until:%Y-%m-%d %H:%M}" if each.until else "unmuted",
            each.note or "",
        )
        for each in in_force
    ]
    return tag("div", table(["Muted", "Variable", "Until", "Note"], rows), id="mutes") if rows else ""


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


def _short(text: str, longest: int = _LONGEST_TEXT) -> str:
    return text if len(text) <= longest else text[:longest] + "…"

"""What differs from the previous successful run: the program, the data, the settings and the verdicts."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import takewhile
from operator import eq
from types import NoneType
from typing import Any

from _ivflow import duck
from _ivflow.config.loading import with_defaults
from _ivflow.errors import counted, listed
from _ivflow.tasks.report.account import Account, cut_off, flattened
from _ivflow.tasks.report.markup import Content, Html, joined, some, tag, unit_link
from _ivflow.tasks.store import ledger

CHANGES = {
    "new": "newly flagged",
    "escalated": "now extreme",
    "eased": "now mild",
    "new_driver": "new main variable",
    "resolved": "regular again",
}
_FIRST_NAMES = 6
_LONGEST_SETTING = 200


def changes_section(account: Account) -> Html:
    if account.status == "partial":
        return tag("p", "This run is partial: it left some stages out, and is compared with no other run.")
    if account.is_first:
        return tag("p", "This is the first run, so there is nothing to compare it with.", class_="quiet")
    since = f"run {account.previous_run}" if account.previous_run else "the previous run"
    causes, vanished, added = [], [], []
    if account.previous_run:
        causes = list(_changed_inputs(account))
        before, now = (ledger.rows_of("verdicts", each) for each in (account.previous_run, account.run_id))
        query = "SELECT unit FROM {} ANTI JOIN {} USING (unit) ORDER BY unit"
        vanished = duck.column(account.connection, query.format(before, now))
        regular = f"(FROM {now} WHERE verdict = 'regular')"
        added = duck.column(account.connection, query.format(regular, before))
    verdicts = [
        _item(f"{label.capitalize()} ({len(units):,})", units, unit_link)
        for change, label in CHANGES.items()
        if (units := account.changes.get(change))
    ]
    outliers = account.changes.get("gone", [])
    if gone := list(dict.fromkeys([*outliers, *vanished])):
        label = f"No longer in the data ({len(gone):,}, with {counted(len(outliers), 'outlier')})"
        verdicts.append(_item(label, gone, str))
    items = [*causes, *verdicts]
    if added:
        items.append(_item(f"New, and regular ({len(added):,})", added, unit_link))
    parts = [tag("h3", f"Since {since}"), tag("ul", *items)] if items else []
    return joined([*parts, "" if verdicts else tag("p", f"No verdict has changed since {since}.")])


def _item(label: str, names: Sequence[str], show: Callable[[str], Content]) -> Html:
    return tag("li", f"{label}: ", some(names, show, _FIRST_NAMES))


def _changed_inputs(account: Account) -> Iterator[Html]:
    query = "SELECT config, version FROM runs WHERE run_id = $run"
    ((config, version),) = account.rows(query, account.previous_run)
    if version != account.version:
        yield tag("li", f"ivflow changed from {version} to {account.version}")
    if sources := _changed_sources(account):
        yield tag("li", f"The data changed: {sources}")
    if settings := list(_changed_settings(with_defaults(json.loads(config)), with_defaults(account.config))):
        yield _item(f"Settings changed ({len(settings):,})", settings, str)


def _changed_sources(account: Account) -> str:
    query = "SELECT path, sha256 FROM history.sources WHERE run_id = $run"
    old, new = dict(account.rows(query, account.previous_run)), dict(account.rows(query))
    kinds = {
        "new": [path for path in new if path not in old],
        "changed": [path for path in new if old.get(path, new[path]) != new[path]],
        "gone": [path for path in old if path not in new],
    }
    return "; ".join(
        f"{listed(sorted(paths))} {'is' if len(paths) == 1 else 'are'} {kind}"
        for kind, paths in kinds.items()
        if paths
    )


def _changed_settings(before: Mapping[str, Any], after: Mapping[str, Any]) -> Iterator[str]:
    """Where a section has come or gone, its keys are not listed."""
    old, new = dict(flattened(before)), dict(flattened(after))
    sections = {name for name in after if {type(before.get(name)), type(after[name])} == {dict, NoneType}}
    yield from (f"[{name}] was {'added' if after[name] else 'removed'}" for name in sorted(sections))
    for key in old | new:
        if old.get(key) != new.get(key) and key.partition(".")[0] not in sections:
            texts = [each.get(key, "unset") for each in (old, new)]
            same = sum(1 for _ in takewhile(bool, map(eq, *texts)))
            start = max(same - 40, 0) if max(map(len, texts)) > _LONGEST_SETTING else 0
            was, now = ("…" * bool(start) + cut_off(text[start:], _LONGEST_SETTING) for text in texts)
            yield f"{key} from {was} to {now}"

"""With a time column, the first screen: is anything wrong now? It needs no script."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

import polars as pl

from _ivflow.errors import counted
from _ivflow.tasks.report.account import Account
from _ivflow.tasks.report.contents import OverTime
from _ivflow.tasks.report.markup import Content, Html, entity_link, joined, some, tag
from _ivflow.tasks.report.timeline import Timeline
from _ivflow.tasks.wording.story import moment

_FIRST_ROWS, _MOST_ROWS = 5, 200
_MOST_NAMES = 5
_MOST_VARIABLES = 3

Row = dict[str, Any]


def count_open(timeline: Timeline) -> int:
    return timeline.incidents.filter(status="open").height


def title(timeline: Timeline, problem: str | None) -> str:
    """It says that nothing is open only if nothing else is amiss."""
    count, muted = count_open(timeline), timeline.incidents.filter(status="muted").height
    if count or (muted and not problem):
        words = f"{counted(count or muted, 'incident')} {'is' if (count or muted) == 1 else 'are'}"
        return f"{words} open" if count else f"{words} muted"
    return problem or "No incident is open"


def zone(account: Account) -> str:
    return (
        f" · Other times are {f'in {account.timezone}' if account.timezone else 'as the source writes them'}"
    )


def status(account: Account, over_time: OverTime, mutes: Content) -> Html:
    timeline, every = over_time.timeline, over_time.timeline.every
    now = tag("div", *_entities(timeline), " ", *_freshness(account, timeline), class_="lede", id="now")
    # Silent entities are named above, so that many of them leave room for the others.
    lasting = over_time.incidents.filter(status="open").sort(pl.col("kind") == "silent", maintain_order=True)
    events: dict[str | int, list[Row]] = defaultdict(list)
    for number, each in enumerate(lasting.rows(named=True)):
        events[each["event_id"] or number].append(each)
    groups = sorted(events.values(), key=lambda own: (own[0]["kind"] == "silent", -len(own)))[:_MOST_ROWS]
    rows = [_event_row(own, every) if len(own) > 1 else _incident_row(own[0], every) for own in groups]

    def table(rows: Sequence[Html], name: str) -> Html:
        return tag("table", tag("tbody", *rows), id=name, class_="cards open", aria_label="Open incidents")

    parts = [now, table(rows[:_FIRST_ROWS], "open") if rows else ""]
    if (more := count_open(timeline) - sum(map(len, groups[:_FIRST_ROWS]))) > 0:
        rest = table(rows[_FIRST_ROWS:], "more-open"), tag("a", "All are in the list", href="#incidents")
        parts.append(tag("details", tag("summary", f"and {more:,} more"), *rest))
    return joined([*parts, mutes])


def _entities(timeline: Timeline) -> list[Content]:
    lasting = timeline.incidents.filter(pl.col("status") != "closed")
    total, unusual = timeline.units["entity"].n_unique(), lasting.filter(kind="outlier")["entity"].n_unique()
    silent = lasting.filter(kind="silent")["entity"].to_list()
    finished = timeline.units.filter(pl.col("state") != "unscored").unique("entity", keep="last")
    without = finished.filter(~pl.col("entity").is_in(silent), state="silent")["entity"].sort().to_list()
    words: list[Content] = [f"Unusual now: {unusual:,} of {total:,} {'entities' if total > 1 else 'entity'}."]
    if silent:
        words += [" Silent: ", _names(silent), "."]
    if without:  # too briefly for their habits, or for so long that they count as retired
        words += [" Silent, with no open incident: ", _names(without), "."]
    if not timeline.is_monitored:
        words.append(" To watch for silence, add [alerts].")
    elif not (silent or without):
        words.append(" None is silent now.")
    if (muted := lasting.filter(status="muted")).height:
        names = muted["entity"].drop_nulls().unique(maintain_order=True).to_list()
        words.append(f" Muted, and not counted as open: {counted(muted.height, 'incident')}")
        words += [", of ", _names(names), "."] if names else ["."]
    return words


def _names(entities: Sequence[str]) -> Html:
    return some(entities, entity_link, _MOST_NAMES)


def _freshness(account: Account, timeline: Timeline) -> list[Content]:
    """The script adds how long ago that is, as of when the page is read."""
    bucket, end = timeline.units.select(pl.col("bucket", "end").max()).row(0)
    newest: datetime = timeline.newest_record or end
    text = (
        f"The newest record is from {moment(newest, None)}"
        if timeline.newest_record
        else f"The latest bucket is {moment(bucket, timeline.every)}"
    )
    zone = account.timezone
    try:
        seconds = f"{newest.replace(tzinfo=ZoneInfo(zone) if zone else None).timestamp():.0f}"
    except (ValueError, OverflowError, KeyError):  # a year such as 9999, or a bare offset
        seconds = ""
    return [f"{text} ({zone})" if zone else text, tag("span", id="age", data_seconds=seconds), "."]


def _incident_row(incident: Row, every: str) -> Html:
    who = entity_link(incident["entity"]) if incident["entity"] is not None else "The source"
    words = [_now(incident, every)]
    if incident["latest_variable"] != incident["peak_variable"] and incident["latest_variable"]:
        words.append(f" At its peak, the main variable was {incident['peak_variable']}.")
    return _row(who, [incident], every, words)


def _event_row(incidents: Sequence[Row], every: str) -> Html:
    """One row for the open incidents that started together."""
    who = tag("a", f"{len(incidents):,} entities together", href=f"#event={incidents[0]['event_id']}")
    words: list[Content] = [_names([each["entity"] for each in incidents]), ". "]
    if variables := Counter(filter(None, (each["latest_variable"] for each in incidents))):
        counts = (f"{name} in {count:,}" for name, count in variables.most_common(_MOST_VARIABLES))
        farthest = max(incidents, key=lambda each: each["latest_distance2"] or 0)
        words.append(f"The main variable is {', '.join(counts)} of them.")
        words.append(f" The farthest is {farthest['entity']}: {_now(farthest, every)}")
    else:
        words.append(incidents[0]["text"])
    return _row(who, incidents, every, words)


def _now(incident: Row, every: str) -> str:
    """Of its latest flagged bucket, whichever one the alert told of."""
    if not incident["now"]:
        return str(incident["text"])
    bucket, at = incident["latest_bucket"], moment(incident["latest_bucket"], every)
    when = (
        f"When last flagged, at {at}: "
        if bucket < incident["through"]
        else f"At {at}: " * (bucket > incident["started"])
    )
    return f"{when}{incident['now']}"


def _row(who: Content, incidents: Sequence[Row], every: str, words: Sequence[Content]) -> Html:
    """The script adds a small plot, and the command that marks these incidents."""
    kinds = {each["latest_verdict"] or each["verdict"] or each["kind"] for each in incidents}
    kind = "extreme" if "extreme" in kinds else min(kinds)
    marks = sorted(Counter(filter(None, (each["mark"] for each in incidents))).items())
    labels = [f"marked {mark}" if n == len(incidents) else f"{n:,} marked {mark}" for mark, n in marks]
    # An event stands only for those of its incidents that have been told.
    first, is_told = incidents[0], any(each["told_through"] for each in incidents)
    name = first["incident_id"] if len(incidents) == 1 else first["event_id"] if is_told else None
    far = max(incidents, key=lambda each: each["latest_distance2"] or 0)
    return tag(
        "tr",
        tag("th", who, scope="row"),
        tag(
            "td",
            tag("span", kind, class_=f"tag {kind}"),
            *(tag("span", x, class_="tag change") for x in labels),
        ),
        tag("td", f"since {moment(min(each['started'] for each in incidents), every)}", class_="when"),
        tag(
            "td", class_="spark", data_entity=far["entity"] or "", data_variable=far["latest_variable"] or ""
        ),
        tag("td", *words, class_="what", data_mark=name or "", data_marked="yes" * bool(marks)),
    )

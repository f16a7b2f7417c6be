"""The first screen: is anything wrong now, with the data or with the monitor? It needs no script."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from statistics import median
from typing import Any
from zoneinfo import ZoneInfo

import polars as pl

from _ivflow.config.schedule import duration
from _ivflow.config.settings import Settings
from _ivflow.errors import counted
from _ivflow.schemas.notes import MonitorNotes
from _ivflow.tasks.report.account import Account
from _ivflow.tasks.report.contents import Contents
from _ivflow.tasks.report.markup import Content, Html, entity_link, filled, joined, some, table, tag
from _ivflow.tasks.report.timeline import Timeline
from _ivflow.tasks.store.journal import END_FOR_PAGER, EVERYTHING, RENEWAL, Entries, Mute, utc_now
from _ivflow.tasks.wording.story import moment

_FIRST_ROWS, _MOST_ROWS = 5, 200
_MOST_NAMES = 5
_MOST_VARIABLES = 3
_SHOWN_FOR = timedelta(days=7)  # an alert that was given up
_MISSED_STEPS, _UNKNOWN_STEP = 3, timedelta(days=3)

Row = dict[str, Any]


@dataclass(frozen=True)
class Summary:
    """What a report says first."""

    title: str
    about: str
    findings: int
    """Its open incidents or, without a time column, its outliers."""
    problems: list[str]
    """What keeps the monitor from doing its job."""


def summarise(contents: Contents) -> Summary:
    account, timeline = contents.account, contents.timeline
    failure = later_failure(account, contents.entries)
    unsent = list(undelivered(contents.settings, contents.entries))
    problems = [failure, *unsent] if failure else unsent
    about = f"run {account.run_id} · {account.started_at:%Y-%m-%d %H:%M} UTC"
    if not timeline:
        return Summary(_outliers(contents), about, contents.extreme + contents.mild, problems)
    if stopped := _stopped_feed(contents.settings, account, timeline):
        problems = [*problems, f"{stopped}."]
    count, muted = (timeline.incidents.filter(status=each).height for each in ("open", "muted"))
    # The title says that nothing is open only if nothing else is amiss.
    if count or (muted and not problems):
        words = f"{counted(count or muted, 'incident')} {'is' if (count or muted) == 1 else 'are'}"
        title = f"{words} open" if count else f"{words} muted"
    elif failure or unsent:
        title = "The last run failed" if failure else "Alerts were not delivered"
    else:
        title = stopped or "No incident is open"
    return Summary(title, about, count, problems)


def _outliers(contents: Contents) -> str:
    flagged = contents.extreme + contents.mild
    outliers = counted(flagged, "outlier") if flagged else "No outliers"
    return f"{outliers} among {counted(contents.total, 'unit')}"


def later_failure(account: Account, entries: Entries) -> str | None:
    """A run may fail before it opens the store, and then only its alert tells of it."""
    failure = entries.last_failed_run()
    if failure and not failure.raised_in and failure.raised_at > account.latest_end:
        return f"{failure.raised_at:%Y-%m-%d %H:%M} UTC: {failure.text}"
    return account.later_failure


def undelivered(settings: Settings, entries: Entries) -> Iterator[str]:
    """A sentence for each destination and cause."""
    for name in settings.alerts.destinations if settings.alerts else ():
        tried = sorted((x for x in entries.deliveries if x.destination == name), key=lambda x: x.tried_at)
        latest = {each.alert_id: each for each in tried}
        failed = {alert_id: f"{each.error}; the next run tries again" for alert_id, each in latest.items()}
        causes = Counter(failed.get(each.alert_id, "not tried yet") for each in entries.pending(name))
        recent = (each for each in latest.values() if each.final and utc_now() - each.tried_at < _SHOWN_FOR)
        causes.update(f"{each.error}; given up" for each in recent if each.error != END_FOR_PAGER)
        for cause, count in causes.items():
            yield f"{name} did not take {counted(count, 'alert')}: {cause}."
        if tried and tried[-1].alert_id == RENEWAL and tried[-1].error:
            yield f"{name} did not take the open incidents: {tried[-1].error}."


def _stopped_feed(settings: Settings, account: Account, timeline: Timeline) -> str | None:
    """As of now, since a monitor that no longer runs raises no alert."""
    bucket, end = timeline.units.top_k(1, by="bucket").select("bucket", "end").row(0)
    newest: datetime = timeline.newest_record or end
    arrivals = output.noted(MonitorNotes).arrivals if (output := account.outputs.get("monitor")) else None
    seconds = [each.total_seconds() for each in arrivals.steps] if arrivals else []
    step = timedelta(seconds=median(seconds)) if seconds else _UNKNOWN_STEP
    limit = _MISSED_STEPS * max(end - bucket, step)
    if settings.alerts and settings.alerts.fresh_within:
        limit = duration(settings.alerts.fresh_within)
    if (age := settings.source.now() - newest) <= limit:
        return None
    sizes = {"day": timedelta(days=1), "hour": timedelta(hours=1), "minute": timedelta(minutes=1)}
    noun = next((name for name, size in sizes.items() if age >= 2 * size), "minute")
    return f"No new record for {counted(age // sizes[noun], noun)}"


def status_section(contents: Contents) -> Content:
    """The mutes and, with a time column, the open incidents before them and the map and lists after."""
    mutes = _mutes(contents.entries.mutes_in_force(contents.settings.source.now()))
    if not (timeline := contents.timeline):
        return mutes
    account, every = contents.account, timeline.every
    now = tag("div", *_entities(timeline), " ", *_freshness(account, timeline), class_="lede", id="now")
    # Silent entities are named above, so that many of them leave room for the others.
    lasting = contents.incidents.filter(status="open").sort(pl.col("kind") == "silent", maintain_order=True)
    events: dict[str | int, list[Row]] = defaultdict(list)
    for number, each in enumerate(lasting.rows(named=True)):
        events[each["event_id"] or number].append(each)
    groups = sorted(events.values(), key=lambda own: (own[0]["kind"] == "silent", -len(own)))[:_MOST_ROWS]
    rows = [_event_row(own, every) if len(own) > 1 else _incident_row(own[0], every) for own in groups]
    parts = [now, _cards(rows[:_FIRST_ROWS], "open") if rows else ""]
    if (more := timeline.incidents.filter(status="open").height - sum(map(len, groups[:_FIRST_ROWS]))) > 0:
        rest = _cards(rows[_FIRST_ROWS:], "more-open"), tag("a", "All are in the list", href="#incidents")
        parts.append(tag("details", tag("summary", f"and {more:,} more"), *rest))
    return filled("over_time.html", status=joined([*parts, mutes]), outliers=_outliers(contents))


def _cards(rows: Sequence[Html], name: str) -> Html:
    return tag("table", tag("tbody", *rows), id=name, class_="cards open", aria_label="Open incidents")


def _mutes(in_force: Sequence[Mute]) -> Content:
    rows = []
    for each in in_force:
        entity = "everything" if each.entity == EVERYTHING else each.entity
        until = moment(each.until, None) if each.until else "unmuted"
        rows.append((entity, each.variable or "all", until, each.note or ""))
    return tag("div", table(["Muted", "Variable", "Until", "Note"], rows), id="mutes") if rows else ""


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
    if timeline.newest_record:
        text = f"The newest record is from {moment(newest, None)}"
    else:
        text = f"The latest bucket is {moment(bucket, timeline.every)}"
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
    if bucket < incident["through"]:
        return f"When last flagged, at {at}: {incident['now']}"
    return f"At {at}: {incident['now']}" if bucket > incident["started"] else str(incident["now"])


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
    tags = tag("span", kind, class_=f"tag {kind}"), *(tag("span", x, class_="tag change") for x in labels)
    entity, variable = far["entity"] or "", far["latest_variable"] or ""
    return tag(
        "tr",
        tag("th", who, scope="row"),
        tag("td", *tags),
        tag("td", f"since {moment(min(each['started'] for each in incidents), every)}", class_="when"),
        tag("td", class_="spark", data_entity=entity, data_variable=variable),
        tag("td", *words, class_="what", data_mark=name or "", data_marked="yes" * bool(marks)),
    )

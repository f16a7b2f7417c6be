"""What keeps a monitor from doing its job: failed runs, undelivered alerts, and a feed that has stopped."""

from collections import Counter
from collections.abc import Iterator
from datetime import datetime, timedelta
from statistics import median

from _ivflow.config.schedule import duration
from _ivflow.config.settings import Settings
from _ivflow.errors import counted
from _ivflow.schemas.notes import MonitorNotes
from _ivflow.tasks.report.account import Account
from _ivflow.tasks.report.timeline import Timeline
from _ivflow.tasks.store.journal import END_FOR_PAGER, RENEWAL, Entries, utc_now

_SHOWN_FOR = timedelta(days=7)  # an alert that was given up
_MISSED_STEPS, _UNKNOWN_STEP = 3, timedelta(days=3)


def later_failure(account: Account, entries: Entries) -> str | None:
    """A run may fail before it opens the store, and then only its alert tells of it."""
    failures = [each for each in entries.alerts if each.kind == "failed" and not each.incident_id]
    if failures and not failures[-1].raised_in and failures[-1].raised_at > account.latest_end:
        return f"{failures[-1].raised_at:%Y-%m-%d %H:%M} UTC: {failures[-1].text}"
    return account.later_failure


def undelivered(settings: Settings, entries: Entries) -> Iterator[str]:
    """A sentence for each destination and cause."""
    for name in settings.alerts.destinations if settings.alerts else ():
        tried = sorted((x for x in entries.deliveries if x.destination == name), key=lambda x: x.tried_at)
        latest = {each.alert_id: each for each in tried}
        causes = Counter(
            f"{latest[each.alert_id].error}; the next run tries again"
            if each.alert_id in latest
            else "not tried yet"
            for each in entries.pending(name)
        )
        causes.update(
            f"{each.error}; given up"
            for each in latest.values()
            if each.final and each.error != END_FOR_PAGER and utc_now() - each.tried_at < _SHOWN_FOR
        )
        for cause, count in causes.items():
            yield f"{name} did not take {counted(count, 'alert')}: {cause}."
        if tried and tried[-1].alert_id == RENEWAL and tried[-1].error:
            yield f"{name} did not take the open incidents: {tried[-1].error}."


def stopped_feed(settings: Settings, account: Account, timeline: Timeline) -> str | None:
    """As of now, since a monitor that no longer runs raises no alert."""
    bucket, end = timeline.units.top_k(1, by="bucket").select("bucket", "end").row(0)
    newest: datetime = timeline.newest_record or end
    arrivals = output.noted(MonitorNotes).arrivals if (output := account.output("monitor")) else None
    seconds = [each.total_seconds() for each in arrivals.steps] if arrivals else []
    limit = _MISSED_STEPS * max(
        end - bucket, timedelta(seconds=median(seconds)) if seconds else _UNKNOWN_STEP
    )
    if settings.alerts and settings.alerts.fresh_within:
        limit = duration(settings.alerts.fresh_within)
    if (age := settings.source.now() - newest) <= limit:
        return None
    sizes = {"day": timedelta(days=1), "hour": timedelta(hours=1), "minute": timedelta(minutes=1)}
    noun = next((name for name, size in sizes.items() if age >= 2 * size), "minute")
    return f"No new record for {counted(age // sizes[noun], noun)}"

"""The command `alerts`."""

from _ivflow.config.settings import Settings
from _ivflow.errors import InputError, IvflowError, counted
from _ivflow.flows.alerting import delivery
from _ivflow.tasks.store.journal import Alert
from ivflow._cli.terminal import print_table, say

_MOST_ALERTS = 50


def list_alerts(settings: Settings) -> None:
    entries = delivery.read_entries(settings)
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

    rows = [
        (
            each.alert_id,
            each.raised_in,
            each.kind,
            "; ".join(f"{name}: {state(each, name)}" for name in each.destinations) or "no destination",
            each.text,
        )
        for each in entries.alerts[-_MOST_ALERTS:]
    ]
    print_table(("alert", "run", "kind", "delivery", "text"), rows)
    if earlier := len(entries.alerts) - len(rows):
        say(f'and {earlier:,} earlier: ivflow sql "from alerts"')


def send_trial(settings: Settings) -> None:
    if not settings.alerts or not settings.alerts.destinations:
        raise InputError(
            "there is no destination", 'under [alerts], set notify_env = ["SLACK_URL"] or the like'
        )
    failed = 0
    for name in settings.alerts.destinations:
        error = delivery.send_trial(settings, name).error
        say(f"{name}: {error or 'delivered'}")
        failed += bool(error)
    if failed:
        raise IvflowError(f"{counted(failed, 'destination')} did not take the test")

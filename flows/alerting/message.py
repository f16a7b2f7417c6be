"""One short message for any number of alerts."""

from __future__ import annotations

import shlex
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from _ivflow.errors import counted
from _ivflow.flows.alerting.escaping import escape_markup

if TYPE_CHECKING:  # the process that sends a message should not have to load the store
    from _ivflow.tasks.store.journal import Alert

_MOST_IN_FULL = 6
_LONGEST_TEXT = 320
_KINDS_BY_URGENCY = ("failed", "stale", "schema", "outlier", "silent", "resolved")


@dataclass(frozen=True)
class Paragraph:
    text: str
    footer: str = ""
    kind: str = ""
    is_critical: bool = False

    def shortened(self, longest: int = _LONGEST_TEXT) -> str:
        text = self.text if len(self.text) <= longest else self.text[: longest - 1] + "…"
        return escape_markup(text) + self.footer


@dataclass(frozen=True)
class Message:
    title: str
    paragraphs: list[Paragraph]
    config_flag: str = ""

    @property
    def level(self) -> str:
        """Apprise's type of notification. Never its default, `info`, for which some pagers open no alert."""
        news = [each for each in self.paragraphs if each.kind != "resolved"]
        return "failure" if any(each.is_critical for each in news) else "warning" if news else "success"

    def body(self, limit: int) -> str:
        """As many paragraphs as fit in `limit` characters, and a count of the others."""
        for count in range(min(len(self.paragraphs), _MOST_IN_FULL), 0, -1):
            text = "\n\n".join(each.shortened() for each in self.paragraphs[:count]) + self._rest(count)
            if len(text) <= limit:
                return text
        room = max(_LONGEST_TEXT - (len(text) - limit), 20)  # not even the first fits, so it is cut short
        return (self.paragraphs[0].shortened(min(room, limit // 2)) + self._rest(1))[:limit]

    def _rest(self, shown: int) -> str:
        counts = Counter(each.kind for each in self.paragraphs[shown:])
        kinds = ", ".join(f"{count:,} {kind}" for kind, count in counts.items())
        return f"\n\nAnd {counts.total():,} more ({kinds}): ivflow alerts{self.config_flag}" if counts else ""


def compose(
    project: str,
    alerts: Sequence[Alert],
    delayed: Collection[str] = (),
    link: Callable[[Alert], str | None] = lambda alert: None,
    config: str | None = None,
) -> Message:
    """New alerts come before those whose ids are `delayed`, and then the most urgent come first.

    `config` is the file that commands must name, if any.
    """
    flag = escape_markup(config_flag(config))
    critical = {each.alert_id for each in alerts if each.read_details().severity == "critical"}

    def urgency(alert: Alert) -> tuple[bool, int, bool, bool]:
        is_event = alert.entity is None and alert.bucket is not None
        name = alert.alert_id
        return name in delayed, _KINDS_BY_URGENCY.index(alert.kind), not is_event, name not in critical

    def paragraph(alert: Alert) -> Paragraph:
        age = f" raised {alert.raised_at:%Y-%m-%d %H:%M} UTC;" if alert.alert_id in delayed else ""
        footer = "\n".join(
            filter(None, [f"Alert {alert.alert_id};{age} more: {_command(alert)}{flag}", link(alert)])
        )
        return Paragraph(alert.text, f"\n{footer}", alert.kind, alert.alert_id in critical)

    name = "/".join(part[:40] for part in project.split("/"))
    title = escape_markup(f"ivflow {name}: {tally(alerts)}")
    return Message(title, [paragraph(each) for each in sorted(alerts, key=urgency)], flag)


def config_flag(config: str | None) -> str:
    """What to add to a command so that it reads the file `config`."""
    return f" -c {shlex.quote(config)}" if config else ""


def tally(alerts: Sequence[Alert]) -> str:
    """As in "1 alert and 2 resolved": the end of an incident is not one more thing that is wrong."""
    ends = sum(each.kind == "resolved" for each in alerts)
    news = counted(len(alerts) - ends, "alert")
    if not ends:
        return news
    return f"{ends:,} resolved" if ends == len(alerts) else f"{news} and {ends:,} resolved"


def _command(alert: Alert) -> str:
    """The command that says more. It names the incident if the entity's name is not safe to paste."""
    if alert.entity is None:  # only the alert of an event has a bucket
        event = alert.read_details().event_id or alert.incident_id
        return f"ivflow explain {event}" if alert.bucket else "ivflow runs"
    if alert.kind == "resolved":  # the entity's name would lead to any later incident
        return f"ivflow explain {alert.incident_id}"
    name = shlex.quote(alert.entity)
    is_plain = escape_markup(name) == name and len(name) <= 40 and not name.startswith("-")
    return f"ivflow explain {name if is_plain else alert.incident_id}"

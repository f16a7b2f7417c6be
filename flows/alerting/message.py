"""What a destination is sent: one short message for any number of alerts, and links into the report."""

from __future__ import annotations

import re
import shlex
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING
from urllib.parse import quote

from _ivflow.errors import counted

if TYPE_CHECKING:  # the process that sends a message should not have to load the settings
    from _ivflow.config.settings import Settings
    from _ivflow.tasks.store.journal import Alert

_MOST_IN_FULL = 6
_LONGEST_TEXT = 320
_KINDS_BY_URGENCY = ("failed", "stale", "schema", "outlier", "silent", "resolved")

_LOOKALIKES = dict(zip("@<>[]*~`|\\_&#{:/.。．｡-+=)", "＠‹›［］∗∼ˋ∣⧵＿＆＃｛∶∕․․․․−＋＝）", strict=True))
_MARKUP = re.compile(
    r"""
      [@<>\[\]*~`|\\]
    | (?<![^\W_])_ | _(?![^\W_])               # emphasis, which cannot start inside a word
    | &(?=\#?\w+;)                             # an HTML entity
    | (?<!\w)\#                                # a heading, channel or hashtag
    | \{(?=\{)                                 # a function in a Teams card
    | (?<!\d):(?=\S) | :(?=\S)(?!\d\d(?!\d))   # a URL's scheme or an emoji code, but not a time
    | (?<![\w/])/(?=/|[a-z]\w*(?![\w/]))       # a URL's host, or a Telegram command
    | (?<=\S)[.。．｡](?=[^\W\d_][^\s\d.])      # a domain
    | (?<=www)\.
    | (?<=\d)\.(?=\d+\.\d+\.\d)                # an IP address
    """,
    re.VERBOSE | re.IGNORECASE,
)
_LIST_OR_RULE = re.compile(r"^(\s*\d+(?=[.)]\s)|\s*(?=[-+=](?:[-=\s]|$)))(.)")


def escape_markup(text: str) -> str:
    """`text` as one line that looks the same but holds no markup. Words, numbers and times are unchanged.

    Each service has its own escapes, and makes links even of plain text. So a character of a user's label
    that could start a mention, a link or markup is replaced by one that looks like it.
    """
    text = "".join(map(_visible, text))
    text = _MARKUP.sub(lambda match: _LOOKALIKES[match[0]], text)
    return _LIST_OR_RULE.sub(lambda match: match[1] + _LOOKALIKES[match[2]], text)


def _visible(character: str) -> str:
    category = unicodedata.category(character)
    if category in ("Cc", "Zl", "Zp"):  # controls and line breaks
        return " "
    return "" if category in ("Cf", "Cs") else character  # bidi and zero-width marks, and lone surrogates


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
    def news(self) -> list[Paragraph]:
        return [each for each in self.paragraphs if each.kind != "resolved"]

    @property
    def level(self) -> str:
        """Apprise's type of notification. Never its default, `info`, for which some pagers open no alert."""
        if any(each.is_critical for each in self.news):
            return "failure"
        return "warning" if self.news else "success"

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


def compose(settings: Settings, alerts: Sequence[Alert], delayed: Collection[str] = ()) -> Message:
    """New alerts come before those whose ids are `delayed`, and then the most urgent come first."""
    flag = escape_markup(config_flag(settings.own_file))
    critical = {each.alert_id for each in alerts if each.read_details().severity == "critical"}

    def urgency(alert: Alert) -> tuple[bool, int, bool, bool]:
        is_event = alert.entity is None and alert.bucket is not None
        name = alert.alert_id
        return name in delayed, _KINDS_BY_URGENCY.index(alert.kind), not is_event, name not in critical

    def paragraph(alert: Alert) -> Paragraph:
        age = f" raised {alert.raised_at:%Y-%m-%d %H:%M} UTC;" if alert.alert_id in delayed else ""
        lines = [f"Alert {alert.alert_id};{age} more: {_command(alert)}{flag}", link_of(settings, alert)]
        footer = "".join(f"\n{line}" for line in lines if line)
        return Paragraph(alert.text, footer, alert.kind, alert.alert_id in critical)

    name = "/".join(part[:40] for part in settings.name.split("/"))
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


def link_to(settings: Settings, entity: str | None, unit: str | None, incident_id: str | None) -> str | None:
    """The place where the report's own list of incidents leads; without an entity, its first screen.

    `unit` is the one to explain. A silence has none, and is found by its id.
    """
    if entity is None:
        return _address(settings)
    if not settings.source.time:
        return _address(settings, unit=entity)
    return _address(settings, entity=entity, unit=unit, incident=None if unit else incident_id)


def link_of(settings: Settings, alert: Alert) -> str | None:
    details = alert.read_details()
    if len(details.incidents) > 1:
        return _address(settings, event=details.event_id)
    unit = next((each.unit for each in details.incidents if each.kind == "outlier"), None)
    return link_to(settings, alert.entity, unit, alert.incident_id)


def _address(settings: Settings, **place: str | None) -> str | None:
    report = settings.alerts.link if settings.alerts else None
    if report and report.count("/") == 2 and "?" not in report:  # Alertmanager refuses a # right after a host
        report += "/"
    coded = "&".join(f"{key}={quote(value, safe='')}" for key, value in place.items() if value is not None)
    if not report or not coded:
        return report
    # Dots and underscores are coded too, since a chat may take them for punctuation or emphasis.
    return f"{report}#" + coded.replace("_", "%5F").replace(".", "%2E").replace("~", "%7E")

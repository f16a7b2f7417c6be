"""Puts the page together."""

import base64
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from string import Template

from _ivflow.errors import counted, listed
from _ivflow.schemas.notes import BaselineNotes, SourceNotes
from _ivflow.tasks.report import problems, sections, status
from _ivflow.tasks.report.contents import Contents
from _ivflow.tasks.report.figure import Figure
from _ivflow.tasks.report.files import resource
from _ivflow.tasks.report.markup import Content, Html, joined, tag, unit_link
from _ivflow.tasks.report.packing import columns, pack
from _ivflow.tasks.report.runtime import vega_runtime
from _ivflow.tasks.wording.story import amount

_SCRIPTS = (
    "dom.js",
    "address.js",
    "points.js",
    "plots.js",
    "csv.js",
    "dates.js",
    "list.js",
    "rows.js",
    "commands.js",
    "story.js",
    "map.js",
    "annotations.js",
    "entity.js",
    "sparklines.js",
    "main.js",
)
_MOST_PLAIN_ROWS = 50
_TRIAL = "This run is a trial, made with --set. It sent no alert, and no later run builds on it."
_PERIODS = {"1h": "hour", "1d": "day", "1w": "week", "1mo": "month", "1q": "quarter", "1y": "year"}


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
    account, over_time = contents.account, contents.over_time
    failure = problems.later_failure(account, contents.entries)
    undelivered = list(problems.undelivered(contents.settings, contents.entries))
    about = f"run {account.run_id} · {account.started_at:%Y-%m-%d %H:%M} UTC"
    if not over_time:
        found = [*filter(None, [failure]), *undelivered]
        return Summary(_title(contents), about, contents.extreme + contents.mild, found)
    timeline = over_time.timeline
    stopped = problems.stopped_feed(contents.settings, account, timeline)
    worst = "The last run failed" if failure else "Alerts were not delivered" if undelivered else stopped
    found = [*filter(None, [failure, *undelivered, stopped and f"{stopped}."])]
    return Summary(status.title(timeline, worst), about, status.count_open(timeline), found)


def styles() -> Html:
    return Html("\n".join(map(resource, ("page.css", "incidents.css"))))


def render(contents: Contents, index: str) -> str:
    account, summary = contents.account, summarise(contents)
    undelivered = list(problems.undelivered(contents.settings, contents.entries))
    warnings = [*(("delivery", text) for text in undelivered), *account.warnings]
    # In a script element, these two would end it early or keep it from ending.
    runtime = vega_runtime().replace("</script", r"<\/script").replace("<!--", r"\x3C!--")
    scripts = [runtime, "\n".join(map(resource, _SCRIPTS))]
    parts: dict[str, Content] = {
        "title": summary.title,
        "monitor": contents.settings.name,
        "index": tag("a", "All monitors", href=index) if index else "",
        "about": f"ivflow {account.version} · {summary.about}",
        "trial": _TRIAL if account.status == "trial" else "",
        "failure": "\n".join(filter(None, [problems.later_failure(account, contents.entries), *undelivered])),
        "over_time": _over_time(contents),
        "zone": status.zone(account) if contents.over_time else "",
        "lede": _lede(contents),
        "changes": sections.changes(account, contents.previous),
        "left_out": joined(tag("p", text) for text in contents.left_out),
        "outliers": _outliers(contents),
        "unit_plots": _figures(contents.details.figures),
        "overview": _figures(contents.overview),
        "stages": sections.stages(account),
        "warning_count": f"{len(warnings):,}",
        "warnings": sections.warnings(warnings),
        "settings": sections.settings(account),
        "data": _data(contents),
        "style": styles(),
        "scripts": joined(tag("script", Html(script)) for script in scripts),
        "script_hashes": Html(" ".join(map(_hash, scripts))),
    }
    return filled("page.html", parts).source


def filled(template: str, parts: dict[str, Content]) -> Html:
    sources = {name: joined([part]).source for name, part in parts.items()}
    return Html(Template(resource(template)).substitute(sources))


def _over_time(contents: Contents) -> Content:
    if not contents.over_time:
        return _mutes(contents)
    now = status.status(contents.account, contents.over_time, _mutes(contents))
    return filled("over_time.html", {"status": now, "outliers": _title(contents)})


def _mutes(contents: Contents) -> Content:
    return sections.mutes(contents.entries.mutes_in_force(contents.settings.source.now()))


def _hash(script: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}'"


def _title(contents: Contents) -> str:
    flagged, total = contents.extreme + contents.mild, contents.total
    if not flagged:
        return f"No outliers among {counted(total, 'unit')}"
    return f"{counted(flagged, 'outlier')} among {counted(total, 'unit')}"


def _lede(contents: Contents) -> str:
    account = contents.account
    source = account.config["source"]
    ingest = account.output("ingest")
    names = list(source["unit"] or (ingest.noted(SourceNotes).unit if ingest else []))
    names += [_PERIODS.get(source["every"], f"period of {source['every']}")] if source["time"] else []
    each = f"Each unit (by {' and '.join(names)})" if names else "Each unit"
    variables = contents.variables
    on = listed(variables) if len(variables) == 1 else f"{len(variables):,} variables at once"
    typical = f"the typical unit of run {account.from_run}" if account.from_run else "the typical one"
    if baseline := account.output("baseline"):
        by = baseline.noted(BaselineNotes).by
        typical = "what is usual" + (f" for its {' and '.join(by)}" if by else "")
        typical += " at that time" if source["time"] else ""
    text = f"{each} is compared with {typical}, on {on}. The greater its distance, the more unusual it is."
    if contents.extreme + contents.mild:
        text += f" Among the outliers are {contents.extreme:,} extreme and {contents.mild:,} mild."
    return text


def _outliers(contents: Contents) -> Html:
    """The first rows, for previews that run no script."""
    summaries = {unit: summary for unit, summary, _ in contents.details.explained}
    rows = []
    for unit, verdict, distance2, *_ in contents.index.head(_MOST_PLAIN_ROWS).iter_rows():
        if verdict != "regular":
            why = tag("p", summaries.get(unit, ""), class_="why")
            about = tag("td", unit_link(unit), " ", tag("span", verdict, class_=f"tag {verdict}"), why)
            rows.append(tag("tr", about, tag("td", amount(distance2), class_="number")))
    return joined(rows)


def _figures(figures: Sequence[Figure]) -> Html:
    return joined(
        tag(
            "figure",
            tag("figcaption", tag("h3", figure.title), tag("p", figure.caption)) if figure.title else "",
            tag("div", class_="plot", data_plot=figure.name),
        )
        for figure in figures
    )


def _data(contents: Contents) -> str:
    account, over_time, config = contents.account, contents.over_time, contents.settings.own_file
    return pack(
        {
            "run": account.run_id,
            "config": config,
            "total": contents.total,
            "index": columns(contents.index),
            "overTime": over_time
            and {
                "every": over_time.timeline.every,
                "timezone": account.timezone,
                "norm": "usual" if account.output("baseline") else "typical",
                "incidents": columns(over_time.incidents),
                "map": columns(over_time.map_rows),
                "series": list(over_time.series.items()),
                "holidays": columns(over_time.holidays),
                "levels": columns(over_time.levels),
                "trimmed": over_time.trimmed,
                "config": config,
            },
            "explained": contents.details.explained,
            "batches": contents.details.batches,
            "colors": list(contents.colors.items()),
            "charts": {
                figure.name: figure.layouts for figure in (*contents.details.figures, *contents.overview)
            },
        }
    )

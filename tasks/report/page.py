"""Puts the page together."""

import base64
import hashlib

from _ivflow.errors import listed
from _ivflow.schemas.notes import BaselineNotes, SourceNotes
from _ivflow.tasks.report.account import settings_section, stages_section, warnings_section
from _ivflow.tasks.report.contents import Contents
from _ivflow.tasks.report.files import resource
from _ivflow.tasks.report.markup import Html, filled, joined, tag, unit_link
from _ivflow.tasks.report.packing import columns, pack
from _ivflow.tasks.report.runtime import vega_runtime
from _ivflow.tasks.report.status import Summary, later_failure, status_section, undelivered
from _ivflow.tasks.wording.story import amount

_SCRIPTS = (
    *("dom", "address", "points", "plots", "csv", "dates", "list", "rows"),
    *("commands", "story", "map", "series", "entity", "main"),
)
_MOST_PLAIN_ROWS = 50
_TRIAL = "This run is a trial, made with --set. It sent no alert, and no later run builds on it."
_PERIODS = {"1h": "hour", "1d": "day", "1w": "week", "1mo": "month", "1q": "quarter", "1y": "year"}


def render(contents: Contents, summary: Summary, index: str) -> str:
    account = contents.account
    unsent = list(undelivered(contents.settings, contents.entries))
    warnings = [*(("delivery", text) for text in unsent), *account.warnings]
    zone = f"in {account.timezone}" if account.timezone else "as the source writes them"
    # In a script element, these two would end it early or keep it from ending.
    runtime = vega_runtime().replace("</script", r"<\/script").replace("<!--", r"\x3C!--")
    scripts = [runtime, "\n".join(['"use strict";', *(resource(f"{name}.js") for name in _SCRIPTS)])]
    return filled(
        "page.html",
        title=summary.title,
        monitor=contents.settings.name,
        index=tag("a", "All monitors", href=index) if index else "",
        about=f"ivflow {account.version} · {summary.about}",
        trial=_TRIAL if account.status == "trial" else "",
        failure="\n".join(filter(None, [later_failure(account, contents.entries), *unsent])),
        over_time=status_section(contents),
        zone=f" · Other times are {zone}" if contents.timeline else "",
        lede=_lede(contents),
        changes=contents.changes,
        left_out=joined(tag("p", text) for text in contents.left_out),
        outliers=_outliers(contents),
        unit_plots=joined(map(_figure, contents.details.charts)),
        overview=joined(_figure(each.name, each.title, each.caption) for each in contents.overview),
        stages=stages_section(account),
        warning_count=f"{len(warnings):,}",
        warnings=warnings_section(warnings),
        settings=settings_section(account),
        data=pack(_data(contents)),
        style=Html(resource("page.css")),
        scripts=joined(tag("script", Html(script)) for script in scripts),
        script_hashes=Html(" ".join(map(_hash, scripts))),
    ).source


def _hash(script: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}'"


def _lede(contents: Contents) -> str:
    account = contents.account
    source = account.config["source"]
    ingest = account.outputs.get("ingest")
    names = list(source["unit"] or (ingest.noted(SourceNotes).unit if ingest else []))
    names += [_PERIODS.get(source["every"], f"period of {source['every']}")] if source["time"] else []
    each = f"Each unit (by {' and '.join(names)})" if names else "Each unit"
    variables = contents.model_variables
    on = listed(variables) if len(variables) == 1 else f"{len(variables):,} variables at once"
    typical = f"the typical unit of run {account.from_run}" if account.from_run else "the typical one"
    if baseline := account.outputs.get("baseline"):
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


def _figure(name: str, title: str = "", caption: str = "") -> Html:
    heading = tag("figcaption", tag("h3", title), tag("p", caption)) if title else ""
    return tag("figure", heading, tag("div", class_="plot", data_plot=name))


def _data(contents: Contents) -> dict[str, object]:
    return {
        "run": contents.account.run_id,
        "config": contents.settings.own_file,
        "total": contents.total,
        "index": columns(contents.index),
        "overTime": contents.over_time,
        "explained": contents.details.explained,
        "batches": contents.details.batches,
        "colors": list(contents.colors.items()),
        "charts": contents.details.charts | {each.name: each.layouts for each in contents.overview},
    }

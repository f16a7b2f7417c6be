"""The page that lists several monitors' reports."""

from collections.abc import Mapping
from pathlib import PurePath
from urllib.parse import quote

from _ivflow.errors import IvflowError, counted
from _ivflow.tasks.report.files import resource
from _ivflow.tasks.report.markup import Html, filled, joined, tag
from _ivflow.tasks.report.status import Summary

Outcome = Summary | IvflowError


def report_name(config: PurePath) -> PurePath:
    """The config's whole name is kept, so that no two reports share one, and none is index.html."""
    return config.with_name(f"{config.name}.html")


def render_index(outcomes: Mapping[PurePath, Outcome]) -> str:
    """The keys are the configs, relative to their folder. Those that need attention come first."""
    broken = sum(map(_is_broken, outcomes.values()))
    found = sum(isinstance(each, Summary) and each.findings > 0 for each in outcomes.values())
    order = sorted(outcomes, key=lambda config: _urgency(outcomes[config]))
    return filled(
        "index.html",
        title=counted(len(outcomes), "monitor"),
        lede=f"With open incidents or outliers: {found:,}. Broken or failing: {broken:,}.",
        rows=joined(_row(config, outcomes[config]) for config in order),
        style=Html(resource("page.css")),
    ).source


def _is_broken(outcome: Outcome) -> bool:
    return not isinstance(outcome, Summary) or bool(outcome.problems)


def _urgency(outcome: Outcome) -> tuple[int, int]:
    return (2 - _is_broken(outcome), -outcome.findings) if isinstance(outcome, Summary) else (0, 0)


def _row(config: PurePath, outcome: Outcome) -> Html:
    name = config.as_posix().encode(errors="replace").decode()
    if not isinstance(outcome, Summary):
        cause = str(outcome).encode(errors="replace").decode()
        what = tag("td", tag("span", "no report", class_="tag failed"), tag("p", cause), class_="what")
        return tag("tr", tag("th", name, scope="row"), what, tag("td"))
    link = tag("a", name, href=quote(report_name(config).as_posix(), errors="surrogateescape"))
    title = tag("strong", outcome.title) if outcome.findings or outcome.problems else outcome.title
    problems = (tag("p", each) for each in outcome.problems if each != f"{outcome.title}.")
    what = tag("td", title, *problems, class_="what")
    return tag("tr", tag("th", link, scope="row"), what, tag("td", outcome.about, class_="quiet"))

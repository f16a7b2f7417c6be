"""Writes a project's report, and opens it in a browser."""

import csv
from contextlib import contextmanager
from pathlib import Path

from _ivflow.tasks.report import write_report
from tests.needs import lacking

AXE = Path(__file__).parents[1] / "build/axe/node_modules/axe-core/axe.min.js"


def written(project, run_id=None, name="report.html"):
    write_report(project.settings, project.folder / name, run_id)
    return project.folder / name


@contextmanager
def opened(browser, path, fragment="", width=1280, ready="#unit-name, #entity-status:not(:empty)", **device):
    """The page, which must log no error and ask for nothing but itself. `device` goes to its context."""
    with browser.new_context(offline=True, viewport={"width": width, "height": 900}, **device) as context:
        page, faults = context.new_page(), []
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on(
            "request", lambda sent: sent.url.startswith((path.as_uri(), "blob:")) or faults.append(sent.url)
        )
        page.goto(path.as_uri() + fragment)
        assert faults == []
        page.wait_for_selector(ready)
        yield page
        assert faults == []


def serious_faults(page):
    """What the accessibility checker axe finds serious or critical: each rule, with its elements."""
    if not AXE.exists():
        lacking("axe", "axe-core is not installed; run make axe")
    if not page.evaluate("'axe' in window"):
        page.evaluate(AXE.read_text("utf-8"))
    options = {"resultTypes": ["violations"], "rules": {"target-size": {"enabled": True}}}
    found = page.evaluate("async options => (await axe.run(options)).violations", options)
    serious = (rule for rule in found if rule["impact"] in ("serious", "critical"))
    return {rule["id"]: [node["html"][:200] for node in rule["nodes"]] for rule in serious}


def check_with_axe(page):
    for scheme in ("dark", "light"):
        page.emulate_media(color_scheme=scheme)
        assert serious_faults(page) == {}


def downloaded(page, section):
    """The rows of a list's CSV file."""
    with page.expect_download() as download:
        page.locator(section).get_by_role("button", name="Download CSV").click()
    with download.value.path().open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))

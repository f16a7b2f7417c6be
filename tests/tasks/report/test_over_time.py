"""The report of entities over time, in a browser."""

from datetime import datetime
from urllib.parse import quote

import polars as pl
import pytest
from playwright.sync_api import expect

from _ivflow.errors import InputError
from _ivflow.tasks.report import contents, series
from tests.browsing import downloaded, opened, written
from tests.fleet import MONITORED, SOURCE, during, machines, scaled
from tests.support import Project

ODD = "<b>a&unit=b</b> 100%"


def faulty():
    """From 3 March to 11 April: web-1 has a fault that lasts, web-10 is silent, and two faults are over."""
    records = machines(hosts=11, hours=2)
    records = scaled(records, during("web-1", 38, 2), 3)
    records = scaled(records, during("web-1", 10), 1.5, "temp")
    records = scaled(records, during("web-2", 30, 3), 1.5, "temp")
    return records.filter(~during("web-10", 38, 2)).with_columns(pl.col("host").replace("web-2", ODD))


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("fleet")).configure(MONITORED + "[alerts]").write(faulty())
    project.run()
    written(project)
    return project


def names(page, section):
    return page.locator(f"{section} tbody a").all_inner_texts()


def marks(page, kind):
    """The data of the first chart's marks, with their places on the screen."""
    page.wait_for_selector("#series svg")
    read = "nodes => nodes.map(n => ({...n.__data__.datum, box: n.getBoundingClientRect().toJSON()}))"
    return page.locator("#series figure").first.locator(f".role-mark.mark-{kind} > *").evaluate_all(read)


def test_the_first_screen_says_what_is_wrong_now_also_on_a_phone(browser, fleet):
    with opened(browser, fleet.folder / "report.html", width=400) as page:
        assert page.inner_text("h1") == "2 incidents are open"
        days = (datetime.now() - datetime(2025, 4, 11, 22)).days
        assert page.inner_text("#now") == (
            "Unusual now: 1 of 11 entities. Silent: web-10."
            f" The newest record is from 2025-04-11 22:00, {days:,} days ago."
        )
        assert names(page, "#open") == ["web-1", "web-10"]
        latest = fleet.value("SELECT text FROM explanations WHERE unit = 'web-1 / 2025-04-11'")
        when, _, now = page.inner_text("#open .what").partition("Mark it")[0].strip().partition(": ")
        assert (when, now in latest) == ("At 2025-04-11", True)
        assert page.locator("#map-rows a").all_inner_texts()[:4] == ["web-10", "web-1", ODD, "web-0"]
        expect(page.locator("#map-rows a").last).to_be_in_viewport()
        strip = page.locator("#map-rows svg").first
        whole, silent = strip.bounding_box(), strip.locator("[data-state=silent]").bounding_box()
        assert (silent["x"] - whole["x"]) / whole["width"] == pytest.approx(38 / 40, abs=0.01)
        assert page.eval_on_selector("body", "node => node.scrollWidth <= innerWidth")


def test_lists_are_searched_filtered_sorted_and_downloaded(browser, fleet):
    with opened(browser, fleet.folder / "report.html") as page:
        for words, test in {
            "web-1 march": "entity = 'web-1' AND month(bucket) = 3",
            "2025-04 WEB-3": "entity = 'web-3' AND month(bucket) = 4",
            "extreme": "verdict = 'extreme'",
            "temp outlier": "verdict <> 'regular' AND top_variable = 'temp'",
        }.items():
            page.fill("#search", words)
            expected = fleet.column(f"SELECT unit FROM scores WHERE {test} ORDER BY rank")
            assert expected
            assert [row["unit"] for row in downloaded(page, "#units")] == expected
        page.fill("#search", "")
        page.select_option("#units [name=entity]", "web-1")
        page.fill("#units [name=from]", "2025-04-09")
        page.fill("#units [name=to]", "2025-04-10")
        assert names(page, "#units") == ["web-1 / 2025-04-10", "web-1 / 2025-04-09"]
        for _ in range(2):
            page.locator("#list").get_by_role("button", name="Time").press("Enter")
        assert names(page, "#units") == ["web-1 / 2025-04-09", "web-1 / 2025-04-10"]
        page.select_option("#units [name=verdict]", "regular")
        assert names(page, "#units") == ["web-1 / 2025-04-09"]

        assert names(page, "#incidents") == ["web-10", "web-1", ODD, "web-1"]
        page.select_option("#incidents [name=variable]", "temp")
        assert names(page, "#incidents") == [ODD, "web-1"]
        page.fill("#incidents [name=from]", "2025-04-04")  # the last of its three days
        (row,) = downloaded(page, "#incidents")
        stored = fleet.sql("FROM incidents WHERE buckets = 3").row(0, named=True)
        assert (row["incident_id"], row["entity"], row["text"]) == (
            stored["incident_id"],
            ODD,
            stored["text"],
        )
        assert (row["started"], row["ended"]) == ("2025-04-02 00:00", "2025-04-04 00:00")


def test_the_map_leads_to_an_entity_and_its_chart_to_a_buckets_records(browser, fleet):
    with opened(browser, fleet.folder / "report.html") as page:
        page.locator("#map-rows svg").nth(2).locator("[data-state=extreme]").click()
        expect(page.locator("#entity-name")).to_have_text(ODD)
        expect(page.locator("#unit-name")).to_have_text(f"{ODD} / 2025-04-03")
        bars = sorted(marks(page, "rule"), key=lambda bar: bar["start"])
        assert page.inner_text("#series h3") == "temp"
        stored = fleet.sql(
            "SELECT lower, upper, usual_lower, usual_upper"
            " FROM intervals JOIN baseline USING (unit, variable) JOIN units USING (unit)"
            f" WHERE entity = '{ODD}' AND variable = 'temp' ORDER BY bucket"
        )
        for name in stored.columns:
            assert [bar[name] for bar in bars] == pytest.approx(stored[name].to_list(), abs=0.006)
        (shade,) = marks(page, "rect")
        shaded = [shade["box"]["left"] < bar["box"]["x"] < shade["box"]["right"] for bar in bars]
        assert shaded == [30 <= day < 33 for day in range(40)]

        page.mouse.click(bars[5]["box"]["x"], bars[5]["box"]["y"])
        expect(page.locator("#unit-name")).to_have_text(unit := f"{ODD} / 2025-03-08")
        record = "SELECT lower_record FROM intervals JOIN shapley USING (unit, variable) WHERE rank = 1"
        assert fleet.value(f"{record} AND unit = '{unit}'") in page.inner_text("#story")
        assert page.url.split("?")[0].endswith(f"#entity={quote(ODD, safe='')}&unit={quote(unit, safe='')}")
        page.reload()
        expect(page.locator("#unit-name")).to_have_text(unit)
        page.get_by_role("link", name="Later bucket").press("Enter")
        expect(page.locator("#unit-name")).to_have_text(f"{ODD} / 2025-03-09")
        page.keyboard.press("Enter")
        expect(page.locator("#unit-name")).to_have_text(f"{ODD} / 2025-03-10")
        assert page.locator("b").count() == 0

        page.get_by_role("link", name="Incidents").click()
        page.locator("#incidents a", has_text="web-10").click()
        expect(page.locator("#entity-status")).to_contain_text("Silent since 2025-04-10")
        expect(page.locator("#unit")).to_be_hidden()
        page.goto(page.url.replace("web-10", "nobody"))
        expect(page.locator("#entity-status")).to_contain_text("no entity of this name")


@pytest.mark.slow
def test_without_alerts_or_a_baseline_flagged_buckets_still_make_incidents(browser, empty):
    records = scaled(machines(hosts=1), during("web-0", 38, 2) | during("web-0", 5, 3), 3)
    empty.configure(f"baseline = false\n{SOURCE}[stability]\nrefits = 0").write(records).run()
    empty.write("not,the,same\n1,2,3\n")
    with pytest.raises(InputError, match='no column "host"'):
        empty.run()
    with opened(browser, written(empty)) as page:
        assert page.inner_text("h1") == "1 incident is open"
        assert page.inner_text("#failure").startswith("Run 2 has failed since: ")
        rows = [(row["started"], row["buckets"], row["status"]) for row in downloaded(page, "#incidents")]
        assert rows == [("2025-04-10 00:00", "2", "open"), ("2025-03-08 00:00", "3", "closed")]
        page.click("#open a")
        typical = empty.value("SELECT center + range / 2 FROM barycenter WHERE variable = 'cpu'")
        assert marks(page, "rule")[0]["usual_upper"] == pytest.approx(typical, abs=0.06)


def test_a_long_history_is_merged_around_what_is_flagged_and_what_is_left_out_is_said(
    browser, fleet, monkeypatch
):
    for module, limits in {
        series: {"_KEPT": 4, "_MERGED": 8, "_MOST_ENTITIES": 2},
        contents: {"_MAP_BUDGET": 1, "_INCIDENTS_BUDGET": 40},
    }.items():
        for name, value in limits.items():
            monkeypatch.setattr(module, name, value)
    with opened(browser, written(fleet, name="small.html"), "#entity=web-1") as page:
        bars = marks(page, "rule")
        assert len(bars) < 15
        assert sum(bar["length"] for bar in bars) == 40 * 24 * 60
        assert sum(bar["state"] == "extreme" for bar in bars) == 3
        said = page.text_content("#left-out")
        assert "1 of the 4 incidents" in said
        assert "The map has 1 of the 11 entities" in said
        assert "drawn for 2 of the 11 entities" in said

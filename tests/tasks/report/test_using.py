"""Finding things in the report, and using it by keyboard, by touch, in the dark, on paper and in Firefox."""

import base64
import re

import polars as pl
import pytest
from playwright.sync_api import expect

from _ivflow.tasks.report import write_report
from tests.browsing import check_with_axe, opened, written
from tests.firefox import firefox
from tests.fleet import MONITORED, during, machines, scaled
from tests.support import Project

LONG = "checkout-service-frankfurt-production-replica-0007"
TEMP = "temperature_of_the_air_at_the_inlet_of_the_rack"
PHONE = {"width": 390, "has_touch": True, "is_mobile": True}
SCROLL_IS_SAVED = "location.hash.endsWith(`past=${scrollPosition().past}`)"
# Notes the units in each plot, or null for a blank one, as they are when the page goes on paper.
WATCH_PRINTING = """addEventListener("beforeprint", () => {
    const plots = [...document.querySelectorAll(".plot")].filter(node => node.offsetWidth);
    const units = node => [...node.querySelectorAll(".role-mark > *")].map(n => n.__data__.datum.unit);
    window.onPaper = Object.fromEntries(plots.map(node => [
        node.dataset.plot, node.querySelector("svg") && [...new Set(units(node).filter(Boolean))]]));
})"""


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    """From 3 March to 11 May. web-1's incident of 2 to 4 April peaks in cpu, and ends in the temperature."""
    records = scaled(machines(days=70, hosts=22, hours=3), during("web-1", 30, 2), 4)
    records = scaled(records, during("web-1", 30, 3) | during("web-1", 50), 1.4, "temp")
    for number in range(2, 16):
        records = scaled(records, during(f"web-{number}", 36 + 2 * number), 3)
    records = scaled(records, during("web-0", 69), 3).filter(~during("web-21", 68, 2))
    records = records.with_columns(pl.col("host").replace("web-0", LONG)).rename({"temp": TEMP})
    project = Project(tmp_path_factory.mktemp("fleet")).configure(MONITORED + "[alerts]").write(records)
    project.run()
    project.report = written(project)
    return project


@pytest.fixture(scope="module")
def desk(browser, fleet):
    with opened(browser, fleet.report) as page:
        yield page


@pytest.fixture(scope="module")
def phone(browser, fleet):
    with opened(browser, fleet.report, **PHONE) as page:
        yield page


def visit(page, fragment=""):
    """Loads the page anew, as if the address had been pasted in another tab."""
    address = page.url.split("#")[0] + fragment
    page.goto("about:blank")
    page.goto(address)
    page.wait_for_function("() => history.state")
    return page


def copied(page, *parts):
    """The fragment of the address, once it has these parts."""
    for part in parts:
        page.wait_for_function("part => location.hash.includes(part)", arg=part)
    return page.evaluate("location.hash")


def names(page, section):
    return page.locator(f"{section} tbody a").all_inner_texts()


def top(locator):
    return locator.evaluate("node => node.getBoundingClientRect().top")


def drawn(page, name):
    plot = page.locator(f"[data-plot={name}]")
    plot.evaluate("node => node.scrollIntoView()")
    plot.locator("svg").wait_for()
    return plot


def bars(page):
    return page.locator("#series figure").first.locator(".role-mark.mark-rule > *")


@pytest.mark.slow
def test_a_copied_link_has_the_charts_order_the_close_up_and_the_scroll_position(phone):
    page = visit(phone, "#entity=web-1&unit=web-1%20%2F%202025-04-02")
    page.locator("#entity-incidents a", has_text="2025-04-22").click()
    expect(page.locator("#unit-name")).to_have_text("web-1 / 2025-04-22")
    page.check("#close-up")
    expect(bars(page)).to_have_count(60)
    drawn(page, "parts")
    page.evaluate("scrollBy(0, -40)")
    page.wait_for_function(f"() => {SCROLL_IS_SAVED}")
    place = top(page.locator("[data-plot=parts]"))
    visit(page, copied(page))
    assert page.locator("#series h3").all_inner_texts() == ["cpu", TEMP]  # the unit's own order is the other
    assert bars(page).count() == 60
    assert top(page.locator("[data-plot=parts]")) == pytest.approx(place, abs=2)


@pytest.mark.slow
def test_a_copied_link_has_the_lists_as_they_were(desk):
    page = visit(desk)
    page.click("#map-more")
    page.select_option("#incidents [name=status]", "closed")
    page.fill("#search", "april")
    page.select_option("#units [name=variable]", "cpu")
    page.locator("#list").get_by_role("button", name="Time").click()
    page.click("#units .more")
    page.locator("#list a").nth(40).click()
    expect(page.locator("#unit-name")).to_have_text(unit := names(page, "#units")[40])
    page.click("#settings summary")
    before = names(page, "#units"), names(page, "#incidents")
    visit(page, copied(page, "page.open"))
    assert (names(page, "#units"), names(page, "#incidents")) == before
    assert page.inner_text("#unit-name") == unit
    assert page.locator("#map-rows a").count() == 22
    expect(page.locator("#settings table")).to_be_in_viewport()
    visit(page, "#?view:units.variable=gone&units.sort=x&units.rows=-1&page.at=%&page.past=y&__proto__.a=1")
    expect(page.locator("#units [role=status]")).to_contain_text("outliers.")


def check_back(page):
    visit(page).click("#units .more")
    for section in ("#units", "#incidents"):
        if section == "#incidents":
            page.click("#incidents .more")
        row = page.locator(f"{section} tbody a").nth(14)
        row.evaluate("node => node.scrollIntoView({block: 'center'})")
        name, place = row.inner_text(), top(row)
        row.click()
        expect(page.locator("#unit-name")).to_contain_text(name)
        page.evaluate("history.back()")
        expect(row).to_be_focused()
        assert (row.inner_text(), top(row)) == (name, pytest.approx(place, abs=2))


@pytest.mark.slow
def test_back_keeps_the_place_in_a_list(desk, phone):
    check_back(desk)
    check_back(phone)
    row = phone.locator("#list a").nth(14)
    row.click()
    phone.click("#back")
    expect(row).to_be_focused()
    expect(row).to_be_in_viewport()


def test_the_variable_filter_matches_any_variable_of_an_incident(desk, fleet):
    peak = "SELECT scores.top_variable FROM scores JOIN incidents ON unit = peak_unit WHERE buckets = 3"
    assert fleet.value(peak) == "cpu"
    visit(desk).select_option("#incidents [name=variable]", TEMP)
    desk.select_option("#incidents [name=entity]", "web-1")
    assert desk.locator("#incidents .when").all_inner_texts() == ["2025-04-22", "2025-04-02, 3 buckets"]


def test_any_verdict_means_every_row_in_both_lists(desk, fleet):
    verdict, status = visit(desk).locator("#units [name=verdict]"), desk.locator("#units [role=status]")
    assert verdict.input_value() == "outliers"
    desk.fill("#search", "web-3")
    assert (verdict.input_value(), status.inner_text()) == ("", "70 units match.")
    desk.fill("#search", "")
    verdict.select_option(label="any")
    assert status.inner_text() == f"{fleet.value('SELECT count(*) FROM scores'):,} units match."
    assert desk.inner_text("#incidents [role=status]") == f"{fleet.sql('FROM incidents').height} incidents."
    assert "open" not in desk.locator("#incidents [name=verdict] option").all_inner_texts()


def test_dates_are_searched_as_they_are_shown(desk):
    visit(desk)
    for date in ("2025-04-03", "Apr 3", "3 Apr 2025", "April 3, 2025", "2025-04-03 00:00"):
        desk.fill("#incidents [type=search]", date)
        assert desk.locator("#incidents .when").all_inner_texts() == ["2025-04-02, 3 buckets"]
        desk.fill("#search", f"web-1 {date}")
        assert names(desk, "#units") == ["web-1 / 2025-04-03"]
    for date in ("2025-04-05", "3 Apr 2024", "Mar 34"):
        desk.fill("#incidents [type=search]", f"web-1 {date}")
        assert names(desk, "#incidents") == []


def test_the_keyboard_reaches_the_points_of_the_map_the_charts_and_the_plots(desk):
    page = desk

    def press(*keys):
        for key in keys:
            page.keyboard.press(key)

    visit(page).locator("#map-rows").get_by_role("link", name="web-1", exact=True).focus()
    press("Tab", "PageDown")
    expect(page.locator("#tooltip")).to_have_text("web-1 / 2025-04-02 to 2025-04-04: extreme")
    press("Enter")
    expect(page.locator("#unit-name")).to_have_text("web-1 / 2025-04-02")
    expect(bars(page)).to_have_count(70)
    page.focus("#close-up")
    press("Tab", "ArrowLeft")
    expect(page.locator("#spoken")).to_contain_text("2025-04-01: regular")
    press("Enter")
    expect(page.locator("#unit-name")).to_have_text("web-1 / 2025-04-01")
    press("ArrowLeft", "Enter")
    expect(page.locator("#unit-name")).to_have_text("web-1 / 2025-03-31")

    page.click("#to-home")
    drawn(page, "distances").focus()
    press("Home", "PageDown")
    expect(page.locator("#ring")).to_be_in_viewport()
    unit = re.match(r"unit: (.*), verdict: (mild|extreme)", page.text_content("#spoken"))[1]
    press("Enter")
    expect(page.locator("#unit-name")).to_have_text(unit)

    drawn(desk, "correlations").focus()
    read = []
    for key in ("Home", "ArrowRight", "ArrowRight", "ArrowRight"):
        desk.keyboard.press(key)
        read.append(re.findall(r"(?:row|column): (\w+)", desk.text_content("#spoken")))
    assert read == [[row, column] for row in ("cpu", TEMP) for column in ("cpu", TEMP)]


def test_targets_are_large_enough_for_a_finger(phone):
    small = """nodes => nodes.filter(node => {
        const { width, height } = node.getBoundingClientRect();
        return width && Math.min(width, height) < 43.5 && !node.matches("p a, li a, #now a, td.what a");
    }).map(node => node.outerHTML)"""
    targets = "a, button, select, summary, input:not(#close-up), label:has(#close-up), [role=application]"
    for fragment in ("#entity=web-1", ""):
        assert visit(phone, fragment).locator(targets).evaluate_all(small) == []
    points = drawn(phone, "distances").locator(".role-mark.mark-symbol > *")
    highest = """nodes => nodes.map(n => ({ ...n.__data__.datum, box: n.getBoundingClientRect().toJSON() }))
        .sort((a, b) => a.box.y - b.box.y)[0]"""
    point = points.evaluate_all(highest)
    phone.touchscreen.tap(point["box"]["x"], point["box"]["y"] - 15)
    copied(phone, "#unit=")
    expect(phone.locator("#unit-name")).to_have_text(point["unit"])


def test_long_names_can_be_read(phone):
    name = visit(phone).locator("#map-rows a", has_text=LONG)
    assert name.evaluate("node => node.scrollWidth <= node.clientWidth")
    assert phone.evaluate("document.body.scrollWidth") <= PHONE["width"]
    drawn(phone, "correlations").locator(".role-axis-label text", has_text="…").first.tap()
    expect(phone.locator("#tooltip")).to_have_text(TEMP)
    expect(phone.locator("#tooltip")).to_be_visible()


def printed(page):
    page.evaluate(WATCH_PRINTING)
    assert page.pdf(page_ranges="1").startswith(b"%PDF")
    return page.evaluate("onPaper")


def test_printing_draws_every_plot_and_none_of_the_unit_before(phone):
    plots = printed(page := visit(phone))
    assert {"intervals", "distances", "latent"} <= set(plots)
    assert None not in plots.values()
    page.locator("#map-rows").get_by_role("link", name="web-15").click()
    expect(page.locator("#unit-name")).to_have_text(unit := "web-15 / 2025-05-08")
    assert printed(page) == {name: [unit] for name in ("intervals", "parts", "interactions")}


def lightness(page, locator):
    """Of the pixels on the screen, from 0 to 1: the darkest, the median and the lightest."""
    measure = """async source => {
        const image = Object.assign(new Image(), { src: `data:image/png;base64,${source}` });
        await image.decode();
        const canvas = new OffscreenCanvas(image.width, image.height).getContext("2d");
        canvas.drawImage(image, 0, 0);
        const greens = canvas.getImageData(0, 0, image.width, image.height).data.filter((_, i) => i % 4 == 1);
        return [0, greens.length >> 1, -1].map(i => greens.sort().at(i) / 255);
    }"""
    return page.evaluate(measure, base64.b64encode(locator.screenshot()).decode())


def test_the_theme_follows_the_system_also_in_plots_and_paper_stays_light(desk):
    visit(desk, "#entity=web-1")
    parts = [desk.locator("#story"), desk.locator("#series svg").first, drawn(desk, "parts").locator("svg")]
    desk.emulate_media(color_scheme="dark")
    for part in parts:
        _, ground, ink = lightness(desk, part)
        assert ground < 0.2 < 0.6 < ink
    for media, scheme in (("print", "dark"), ("null", "light")):
        desk.emulate_media(media=media, color_scheme=scheme)
        for part in parts[:2]:
            ink, ground, _ = lightness(desk, part)
            assert ink < 0.4 < 0.8 < ground


@pytest.mark.parametrize("fragment", ["", "#entity=web-1"])
def test_axe_finds_nothing_serious_over_time(desk, phone, fragment):
    check_with_axe(visit(phone if fragment else desk, fragment))


@pytest.mark.slow
def test_axe_finds_nothing_serious_without_a_time_column(browser, finished, tmp_path):
    write_report(finished.settings, tmp_path / "report.html")
    with opened(browser, tmp_path / "report.html", "#settings") as page:
        page.click("#settings summary")
        drawn(page, "distances").focus()
        page.keyboard.press("End")
        check_with_axe(page)


@pytest.mark.slow
def test_firefox_takes_keys_follows_a_copied_link_goes_back_and_prints(fleet, tmp_path):
    def shows(unit):
        tab.wait_for(f"byId('unit-name').textContent === '{unit}' && location.hash.includes('view:')")

    with firefox(tmp_path, {"ui.systemUsesDarkTheme": 1}) as tab:
        tab.command("setViewport", viewport={"width": 500, "height": 900})
        tab.visit(f"{fleet.report.as_uri()}#?view:incidents.search=Apr+3")
        assert tab.evaluate("getComputedStyle(document.body).backgroundColor") == "rgb(20, 20, 20)"
        tab.wait_for("document.querySelector('[data-plot=latent] svg')")  # without any scrolling
        tab.evaluate(WATCH_PRINTING)
        assert base64.b64decode(tab.command("print", pageRanges=[1])["data"]).startswith(b"%PDF")
        plots = tab.evaluate("onPaper")
        assert "latent" in plots
        assert None not in plots.values()

        tab.evaluate("document.querySelector('#incidents tbody a').focus()")
        place = tab.evaluate("scrollY")
        tab.press("Enter")
        shows("web-1 / 2025-04-02")
        tab.evaluate("history.back()")
        tab.wait_for("document.activeElement.matches('#incidents tbody a')")
        assert tab.evaluate("scrollY") == pytest.approx(place, abs=2)

        tab.press("Enter")
        tab.wait_for("location.hash.includes('charts.')")
        tab.evaluate("document.querySelector('#series [tabindex]').focus()")
        tab.press("ArrowLeft", "Enter")
        shows("web-1 / 2025-04-01")
        tab.wait_for(SCROLL_IS_SAVED)
        place, address = tab.evaluate("[scrollY, location.href]")
        tab.visit(address)
        shows("web-1 / 2025-04-01")
        assert 0 < tab.evaluate("scrollY") == pytest.approx(place, abs=2)

"""Neither the report nor the index looks well when something is wrong, and what is wrong is plain to see."""

import re
import shutil
from datetime import datetime

import numpy as np
import polars as pl
import pytest
from playwright.sync_api import expect

from tests.browsing import check_with_axe, downloaded, opened, written
from tests.fleet import MONITORED, START, day, during, machines, scaled
from tests.receiver import http_server
from tests.support import BASIC, Project, readings

CONFIG = (
    MONITORED.replace("[baseline]", 'timezone = "Europe/Lisbon"\n[baseline]')
    + """
[variables]
cpu = "cpu"
temp = "temp"
bytes = "bytes"
rows = "count(*)"
[aggregate]
trim = [0.0, 0.9]
[segments]
columns = ["rack"]
[report]
path = "report.html"
[alerts]
"""
)
DESTINATIONS = 'notify_env = ["CHAT"]\nwebhook_env = ["HOOK"]\nalertmanager_env = ["PAGER"]\n'
STRUCK = [f"web-{number}" for number in range(6, 13)]
HOUR = pl.col("time").dt.hour()


def records():
    """40 days. At the end cpu is up in one rack of web-0, web-1 has half its rows, and only the mean of
    web-2's temp has moved; web-4 has been silent for a month. web-3 had a fault on day 20, and seven hosts
    on day 25.
    """
    rows = machines(days=40, hosts=13).with_columns(rack=pl.format("rack{}", HOUR % 2))
    rows = rows.with_columns(
        bytes=1_456_700 + pl.Series(np.random.default_rng(1).integers(0, 20_000, rows.height)),
        temp=pl.col("temp") + pl.when(HOUR < 3).then(-30).when(HOUR > 17).then(30).otherwise(0),
    )
    rows = scaled(rows, during("web-0", 39) & (pl.col("rack") == "rack1"), 3)
    rows = scaled(rows, during("web-2", 39) & HOUR.is_between(3, 17), 1.4, "temp")
    rows = scaled(rows, during("web-3", 20), 3)
    for host in STRUCK:
        rows = scaled(rows, during(host, 25), 2)
    return rows.filter(~during("web-4", 9, 31), ~(during("web-1", 39) & (HOUR % 2 == 0)))


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("monitors") / "fleet").configure(CONFIG).write(records())
    project.run()
    project.marked = project.value("SELECT incident_id FROM incidents WHERE peak_unit = 'web-3 / 2025-03-23'")
    project.cli("mark", project.marked, "expected", "--note", "the quarterly job")
    project.cli("mute", "web-5", "--variable", "cpu", "--until", "2099-01-02", "--note", "new <b>fan</b>")
    project.run()
    return project


@pytest.fixture(scope="module")
def tab(browser, fleet):
    with opened(browser, fleet.folder / "report.html") as page:
        yield page


@pytest.fixture
def page(tab):
    tab.goto(tab.url.partition("#")[0] + "#?view:")
    expect(tab.locator("#home")).to_be_visible()
    return tab


def at(page, entity, number):
    page.evaluate(
        "([entity, unit]) => location.hash = fragmentOf({entity, unit})", [entity, name(entity, number)]
    )
    expect(page.locator("#unit-name")).to_have_text(name(entity, number))
    return page


def name(entity, number):
    return f"{entity} / {day(number):%Y-%m-%d}"


def chart(page, variable):
    return page.locator("#series figure", has=page.locator("h3", has_text=variable))


def index_of(browser, project):
    Project(project.folder.parent).cli("report", "--all", ".")
    return opened(browser, project.folder.parent / "reports/index.html", ready="#monitors")


def recent(rows):
    """The same records, moved so that they end about now."""
    return rows.with_columns(pl.col("time") + pl.duration(days=(datetime.now() - START).days - 20))


def small(folder, config="", factor=1):
    rows = scaled(machines(days=20, hosts=2, hours=2), during("web-0", 19), factor)
    return (
        Project(folder)
        .configure(f'{MONITORED}[report]\npath = "report.html"\n[alerts]\n{config}')
        .write(recent(rows))
    )


def test_each_kind_of_destination_that_fails_is_shown_until_it_takes_the_alerts(
    browser, tmp_path, monkeypatch
):
    project, status = small(tmp_path / "shop", DESTINATIONS, 3), {"CHAT": 500, "HOOK": 500, "PAGER": 500}
    with http_server(lambda request, _: request.reply(status[request.path.split("/")[1]])) as address:
        for variable in status:
            monkeypatch.setenv(variable, f"{'json' if variable == 'CHAT' else 'http'}://{address}/{variable}")
        project.run()
        with opened(browser, project.folder / "report.html") as page:
            for variable in status:
                for place in ("#failure", "#warnings"):
                    expect(page.locator(place)).to_contain_text(f"{variable} did not take 1 alert")
        with index_of(browser, project) as page:
            expect(page.locator("main")).to_contain_text(
                re.compile("failing: 1.*HOOK did not take", re.DOTALL)
            )
        status |= dict.fromkeys(status, 200)
        for status["PAGER"], shown in ((200, False), (500, True), (200, False)):
            project.run()
            text = (project.folder / "report.html").read_text()
            assert ("PAGER did not take the open incidents" in text, " did not take " in text) == (
                shown,
                shown,
            )


@pytest.mark.slow
def test_the_index_tells_a_dead_feed_a_failure_and_a_mute_from_a_sound_monitor(browser, tmp_path):
    sound, muted = small(tmp_path / "sound"), small(tmp_path / "muted", factor=3)
    dead = small(tmp_path / "dead").write(machines(days=20, hosts=2, hours=2))
    for each in (sound, muted, dead):
        each.run()
    muted.cli("mute", "web-0")
    failing = Project(shutil.copytree(sound.folder, tmp_path / "failing")).write("host,time\n\0\0")
    assert failing.cli("run", "--direct").status
    assert "<h1>The last run failed</h1>" in (failing.folder / "report.html").read_text()
    titles = {
        "sound": "No incident is open",
        "muted": "1 incident is muted",
        "dead": f"No new record for {(datetime.now() - datetime(2025, 3, 22, 22)).days:,} days",
        "failing": "The last run failed",
    }
    with index_of(browser, sound) as page:
        expect(page.locator(".lede")).to_contain_text("Broken or failing: 2.")
        for monitor, title in titles.items():
            expect(page.locator("tr", has_text=f"{monitor}/").locator(".what")).to_contain_text(
                re.compile(f"^{title}")
            )
        check_with_axe(page)
    with opened(browser, tmp_path / "reports/dead/ivflow.toml.html") as page:
        assert page.title() == f"dead: {titles['dead']}"
        address = page.get_by_role("link", name="All monitors").evaluate("link => link.href")
        assert address == (tmp_path / "reports/index.html").as_uri()


def test_an_entity_that_the_map_draws_as_silent_is_named(page):
    expect(page.locator("#map-rows > div", has_text="web-4").locator("[data-state=silent]")).to_have_count(1)
    expect(page.locator("#now")).to_contain_text("Silent, with no open incident: web-4.")
    expect(page.locator("#now")).not_to_contain_text("None is silent")


def test_a_mute_without_an_incident_is_shown_whole(page):
    expect(page.locator("#mutes td")).to_have_text(["web-5", "cpu", "2099-01-02 00:00", "new <b>fan</b>"])


def test_marks_and_segments_are_kept_searched_and_downloaded(page, fleet):
    assert fleet.marked not in fleet.column("SELECT incident_id FROM incidents")
    page.fill("#incidents [type=search]", "quarterly")
    expect(page.locator("#incidents tbody")).to_contain_text(
        re.compile("web-3.*marked expected.*quarterly job")
    )
    (row,) = downloaded(page, "#incidents")
    assert (row["incident_id"], row["mark"], row["note"]) == (fleet.marked, "expected", "the quarterly job")
    for section in ("#incidents", "#units"):
        page.fill(f"{section} [type=search]", "rack1 web-0")
        (row,) = downloaded(page, section)
        assert ("rack = rack1" in row["segments"], row["timezone"]) == (True, "Europe/Lisbon")


def test_the_first_screen_has_small_plots_the_monitor_and_the_zone(page):
    expect(page.locator("#about")).to_contain_text(re.compile("^fleet · .*times are in Europe/Lisbon"))
    expect(page.locator("#open tr")).to_have_count(3)
    plot = page.locator("#open tr", has_text="web-0").get_by_role("img", name="cpu of late")
    expect(plot).to_be_in_viewport()
    boxes = plot.locator("rect").evaluate_all("all => all.map(each => each.getBoundingClientRect().top)")
    assert (len(boxes), np.argmin(boxes)) == (80, 79)
    check_with_axe(page)


def test_a_past_event_takes_one_row_that_leads_to_its_incidents(page):
    expect(page.locator("#incidents tbody")).not_to_contain_text("web-7 ")
    page.locator("#incidents").get_by_role("link", name="7 entities together").click()
    expect(page.locator("#incidents tbody th")).to_have_count(7)
    assert sorted(page.locator("#incidents tbody th").all_inner_texts()) == sorted(STRUCK)


def test_and_more_shows_the_others(browser, empty):
    rows = machines(days=40, hosts=30, hours=4)
    for number in range(7):
        rows = scaled(rows, during(f"web-{number}", 39 - number, 9), 3)
        rows = rows.filter(~during(f"web-1{number}", 38 - number, 9))
    empty.configure(MONITORED + "[alerts]").write(rows).run()
    with opened(browser, written(empty)) as page:
        page.locator("#now").get_by_text("and 2 more").click()
        expect(page.locator("#now a:visible")).to_have_count(7)
        page.get_by_text("and 9 more").click()
        expect(page.locator(".open tr:visible")).to_have_count(14)


@pytest.mark.parametrize(("entity", "number"), [("web-0", 12), ("web-0", 38), ("web-4", 15)])
def test_a_click_on_the_map_opens_the_time_that_it_points_at(page, entity, number):
    strip = page.locator("#map-rows > div", has=page.get_by_text(entity, exact=True)).locator("svg")
    strip.click(position={"x": strip.bounding_box()["width"] * (number + 0.9) / 40, "y": 12})
    expect(page.locator("#unit-name")).to_have_text(name(entity, number))


@pytest.mark.parametrize("plot", ["bars", "heat", "beeswarm", "radar", "rectangles"])
def test_page_down_goes_from_outlier_to_outlier_in_every_plot_of_units(page, fleet, plot):
    (node := page.locator(f"[data-plot={plot}]")).scroll_into_view_if_needed()
    node.locator("svg").wait_for()
    node.press("Home")
    seen = []
    for _ in range(2):
        page.keyboard.press("PageDown")
        seen.append(re.search(r"unit: ([^,]*)", page.text_content("#spoken"))[1])
    assert seen[0] != seen[1]
    assert set(seen) <= set(fleet.column("SELECT unit FROM outliers"))


def test_readouts_have_all_digits_and_the_note_says_what_trimming_cut(page, fleet):
    lower, upper = fleet.rows(
        f"SELECT lower, upper FROM intervals WHERE unit = '{name('web-0', 39)}' AND variable = 'bytes'"
    )[0]
    chart(at(page, "web-0", 39), "bytes").locator("[role=application]").press("End")
    expect(page.locator("#spoken")).to_contain_text(f"{lower:,.0f} to {upper:,.0f}")
    plot = page.locator("[data-plot=intervals]")
    plot.scroll_into_view_if_needed()
    tips = "all => all.map(each => each.__data__.tooltip).filter(tip => tip.variable == 'bytes')"
    expect(plot).to_contain_text("bytes")
    assert plot.locator(".role-mark.mark-rect > *").evaluate_all(tips)[0]["upper"] == f"{upper:,.0f}"
    expect(page.locator("#notes")).to_contain_text("Trimming set aside the 3 highest values of cpu.")


def test_a_count_is_whole_and_its_usual_value_is_a_line(page):
    line = at(page, "web-1", 39).locator("#story .lines tr", has_text="rows").first
    expect(line).to_contain_text(
        re.compile(r"is 12; usual for web-1 then is 24; its other variables suggest \d+\.")
    )
    usual = chart(page, "rows").locator(".role-mark.mark-line > path")
    expect(usual).to_have_attribute("stroke-width", "2")
    assert usual.bounding_box()["width"] > 300
    expect(chart(page, "cpu").locator(".role-mark.mark-line")).to_have_count(0)


def test_a_mean_that_is_the_reason_is_drawn(page, fleet):
    expect(at(page, "web-2", 39).locator("#summary")).to_contain_text("temp is higher on average")
    mean = fleet.value(
        f"SELECT average FROM intervals WHERE unit = '{name('web-2', 39)}' AND variable = 'temp'"
    )
    means = "all => all.map(each => each.__data__.datum.mean)"
    expect(chart(page, "temp")).to_contain_text("is the mean")
    assert pytest.approx(mean) in chart(page, "temp").locator(".role-mark.mark-symbol > *").evaluate_all(
        means
    )
    (plot := page.locator("[data-plot=intervals]")).scroll_into_view_if_needed()
    expect(plot.locator(".role-mark.mark-symbol > *")).to_have_count(2)
    assert plot.locator(".role-mark.mark-symbol > *").evaluate_all(means)[0] == pytest.approx(mean)


def test_what_changed_has_the_data_new_units_and_where_a_long_setting_differs(browser, empty):
    where = BASIC + 'where = "' + "x < 1000 AND " * 30
    empty.configure(where + 'y < 100"').write(readings(units=40)).run()
    empty.configure(where + 'y < 200"').write(readings(units=41, odd=["s01"])).run()
    with opened(browser, written(empty)) as page:
        changes = page.locator("#changes")
        for text in (
            'The data changed: "?data.csv"? is changed',
            "y < 100 to ….*y < 200",
            r"Newly flagged \(\d+\): s01",
            r"regular \(1\): s40",
        ):
            expect(changes).to_contain_text(re.compile(text))


def test_the_overviews_pair_has_the_main_variable_of_the_outliers(browser, empty):
    rng = np.random.default_rng(0)
    rows = pl.DataFrame(rng.normal(size=(1200, 4)), list("wxyz")).with_columns(
        site=pl.format("s{}", pl.int_range(1200) % 100)
    )
    number = pl.col("site").str.slice(1).cast(int)
    rows = rows.with_columns(
        pl.col("w") + 30 * (number == 0),
        pl.col("x") + 1.5 * number.is_between(1, 7),
        pl.col("y") + 1.8 * number.is_between(8, 14),
    )
    empty.configure(BASIC + '[detect]\nrule = "chi2"\nmild = 0.999999999\nextreme = 0.9999999999').write(
        rows
    ).run()
    assert empty.column("SELECT top_variable FROM outliers") == ["w"]
    with opened(browser, written(empty)) as page:
        (plot := page.locator("[data-plot=rectangles]")).scroll_into_view_if_needed()
        expect(plot).to_contain_text("against w")

"""The report says what is true now: of incidents, marks and mutes, of changes, and of old units."""

import re
import shlex
import shutil
from urllib.parse import quote, unquote

import polars as pl
import pytest
from playwright.sync_api import expect

from tests.browsing import check_with_axe, downloaded, opened, written
from tests.fleet import day, during, machines, scaled
from tests.support import BASIC, Project, readings

CONFIG = "it's $mine.toml"
FLEET = """[source]
paths = ["data.csv"]
unit = ["host"]
time = "time"
every = "1d"
lookback = "7d"
[aggregate]
trim = [0.0, 0.99]
[baseline]
history = "60d"
holidays = ["holidays.txt"]
[fit]
shrinkage = "auto"
[detect]
rule = "alert"
[stability]
refits = 0
[segments]
columns = ["rack"]
[alerts]
"""
STRUCK = [f"web-{number}" for number in range(4, 8)]
GONE = [f"s{number}" for number in range(30, 40)]
ODD = [f"s{number:02}" for number in range(1, 9)]


def date(number):
    return f"{day(number):%Y-%m-%d}"


def place(entity, number):
    return f"#entity={entity}&unit={quote(f'{entity} / {date(number)}', safe='')}"


class Named(Project):
    config = property(lambda self: self.folder / CONFIG)

    def cli(self, *arguments):
        return super().cli(*arguments, "-c", CONFIG)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("monitors")


@pytest.fixture(scope="module")
def fleet(folder):
    """100 days, of which 60 are learnt from. At the end temp has taken over from cpu in web-0, web-1 is
    silent, web-2 is off and muted, and four hosts are struck together. web-3 had a fault on day 10, and a
    step on 60.
    """
    records = machines(days=100, hosts=8, hours=1).with_columns(
        rack=pl.when(pl.col("time").dt.hour() % 2 == 0).then(pl.lit("a")).otherwise(pl.lit("b"))
    )
    records = scaled(records, during("web-0", 95, 3), 4)
    records = scaled(records, during("web-0", 95, 5) & (pl.col("rack") == "b"), 1.5, "temp")
    records = scaled(records, during("web-2", 96, 4) | during("web-3", 10), 3)
    records = scaled(records, during("web-3", 60, 40), 1.3, "temp")
    for host in STRUCK:
        records = scaled(records, during(host, 99), 2)
    project = Named(folder).configure(FLEET).write(f"{date(70)},Founders' <b>Day</b>\n", "holidays.txt")
    project.write(records.filter(~during("web-1", 98, 2))).run()
    project.open = project.value("SELECT incident_id FROM incidents WHERE entity = 'web-0' AND ended IS NULL")
    project.cli("mute", "web-2")
    project.cli("mark", project.open, "real", "--note", "a <b>fan</b>")
    assert project.cli("report").out == "wrote report.html\n"
    return project


@pytest.fixture(scope="module")
def sites(folder):
    """No time column. Runs 1 and 3 flag s00. Run 3 flags eight more, and has lost ten sites."""
    project = Project(folder / "sites").configure()
    project.write(readings(units=60)).run()
    project.write(readings(units=60, odd=GONE[:1])).run()
    project.write(readings(units=60, odd=["s00", *ODD]).filter(~pl.col("site").is_in(GONE)))
    project.run("detect.extreme=0.96")
    written(project)
    return project


@pytest.fixture(scope="module")
def tabs(browser, fleet, sites):
    with (
        opened(browser, fleet.folder / "report.html") as one,
        opened(browser, sites.folder / "report.html") as two,
    ):
        yield one, two


def visit(page, fragment="#"):
    page.goto(page.url.partition("#")[0] + fragment)
    if "unit=" in fragment:
        expect(page.locator("#unit-name")).to_have_text(unquote(fragment.partition("unit=")[2]))
    return page


def row_of(page, words):
    return visit(page).locator("#open tr", has=page.locator("th", has_text=words))


def test_an_open_incident_says_what_is_wrong_now_and_in_which_segment(tabs, fleet):
    assert fleet.value(f"SELECT top_variable FROM incidents WHERE incident_id = '{fleet.open}'") == "cpu"
    row = row_of(tabs[0], "web-0")
    expect(row.locator(".what")).to_contain_text(
        re.compile(r"^At 2025-06-10: temp .* is in rack b.* the main variable was cpu")
    )
    expect(tabs[0].locator("#incidents tr", has_text="web-0").first).to_contain_text("Now temp ")
    row.locator("th a").click()
    expect(tabs[0].locator("#unit-name")).to_have_text(f"web-0 / {date(99)}")


def test_an_event_takes_one_line_that_leads_to_its_incidents(tabs):
    row = row_of(page := tabs[0], "4 entities together")
    assert page.inner_text("h1") == "6 incidents are open"
    assert page.locator("#open tr").count() == 3
    assert sorted(row.locator(".what a").all_inner_texts()) == STRUCK
    expect(row).to_contain_text("The main variable is cpu in 4 of them.")
    row.locator("th a").click()
    expect(page.locator("#incidents tbody tr")).to_have_count(4)
    page.fill("#incidents [type=search]", "")


def test_a_mute_since_the_run_counts(tabs, fleet):
    assert fleet.value("SELECT status FROM incidents WHERE entity = 'web-2' AND ended IS NULL") == "open"
    expect(visit(tabs[0]).locator("#now")).to_contain_text("not counted as open: 1 incident, of web-2.")
    assert row_of(tabs[0], "web-2").count() == 0


def test_a_mark_is_shown_and_the_command_for_one_works_as_copied(tabs, fleet):
    expect(row_of(page := tabs[0], "web-0")).to_contain_text("marked real")
    expect(row_of(page, "web-0").locator("summary")).to_have_text("Change the mark")
    row = row_of(page, "together")
    row.get_by_text("Mark it").click()
    row.get_by_role("button", name="Copy").first.click()
    expect(row.get_by_role("button").first).to_have_text(re.compile("Copied|Selected"))
    _, *arguments = shlex.split(row.locator("code").first.inner_text())
    assert Project(fleet.folder).cli(*arguments).out.startswith("Marked 4 incidents as real.")
    expect(visit(page, "#entity=web-0").locator("#entity-incident q")).to_have_text("a <b>fan</b>")


def test_a_silent_bucket_is_explained(tabs):
    words = f"web-1 has had no values since {date(98)}. It usually has 24 records in a bucket."
    expect(visit(tabs[0], place("web-1", 99)).locator("#summary")).to_have_text(words)
    expect(tabs[0].locator("#entity-incident")).to_contain_text(words)


def test_trimmed_bounds_are_called_that(tabs, fleet):
    page, note = visit(tabs[0], place("web-2", 99)), "Trimming set aside the highest value of cpu."
    expect(page.locator("#notes")).to_contain_text(note)
    expect(page.locator("#series h3").first).to_contain_text("cpu trimmed")
    assert note in fleet.cli("explain", "web-2").out
    assert " after trimming; usual" in fleet.cli("incidents").out
    expect(visit(tabs[1]).locator("#notes")).not_to_contain_text("Trimming")


def test_the_time_plot_has_holidays_and_new_levels_at_their_days(tabs):
    page = visit(tabs[0], "#entity=web-3")
    expect(page.locator("#unit-name")).to_have_text(f"web-3 / {date(60)}")
    for layer, number, words in (
        ("holidays", 70, "Founders' <b>Day</b>"),
        ("levels", 60, "a new level starts"),
    ):
        mark = page.locator("#series figure").first.locator(f".{layer}_marks > *")
        expect(mark).to_have_count(1)
        box = mark.bounding_box()
        page.mouse.move(box["x"] + box["width"] / 2 + 2 * (layer == "levels"), box["y"] + 9)
        expect(page.locator("#tooltip")).to_contain_text(words)
        expect(page.locator("#tooltip")).to_contain_text(date(number))
    expect(visit(page, "#entity=web-0").locator(".levels_marks")).to_have_count(0)


def test_the_most_alike_units_are_links(tabs, fleet):
    page, unit = visit(tabs[0], place("web-4", 99)), f"web-4 / {date(99)}"
    alike = fleet.column(f"SELECT neighbour FROM neighbours WHERE unit = '{unit}' ORDER BY rank LIMIT 3")
    expect(page.locator("#alike a")).to_have_text([each.removeprefix("web-4 / ") for each in alike])
    assert page.inner_text("#story").count("Most like") == 1
    page.locator("#alike a").first.click()
    expect(page.locator("#unit-name")).to_have_text(alike[0])


def test_units_older_than_the_history_are_counted_listed_mapped_drawn_and_explained(tabs, fleet):
    old, page = f"web-3 / {date(10)}", visit(tabs[0])
    flagged, total = fleet.rows("SELECT count(*) FILTER (verdict <> 'regular'), count(*) FROM scores")[0]
    expect(page.locator("#buckets")).to_have_text(f"{flagged} outliers among {total} units")
    outliers = fleet.column("SELECT unit FROM outliers ORDER BY distance2 DESC")
    assert [row["unit"] for row in downloaded(page, "#units")] == outliers
    assert page.locator("#map-axis span").first.inner_text() == date(0)
    visit(page, place("web-3", 10))
    expect(page.locator("#summary")).to_contain_text("Its cpu is higher")
    assert page.inner_text("#headline") in fleet.cli("explain", old).out
    expect(
        page.locator("#series figure").first.locator(".mark-rule.role-mark:not(.levels_marks) > *")
    ).to_have_count(100)
    expect(page.locator("#unit .plot:visible")).to_have_count(3)


def test_a_regular_units_summary_agrees_with_its_table(tabs, sites):
    query = """SELECT unit, variable, reading FROM scores JOIN cells USING (unit)
        WHERE verdict = 'regular' AND variable = top_variable AND reading LIKE '%than%'
          AND unit NOT IN (SELECT unit FROM cells WHERE flagged) ORDER BY distance2 DESC"""
    unit, variable, reading = sites.rows(query)[0]
    expect(visit(tabs[1], f"#unit={unit}").locator("#summary")).to_contain_text(
        f"its {variable} is {reading}"
    )


def test_what_changed_has_all_changes_all_vanished_units_and_the_settings(tabs, sites):
    changes = visit(tabs[1]).locator("#changes")
    expect(changes).to_contain_text("Settings changed (1): detect.extreme from 0.95 to 0.96")
    outliers = sites.value("SELECT count(*) FROM changes WHERE change = 'gone'")
    expect(changes).to_contain_text(f"No longer in the data (10, with {outliers} outlier")
    new, item = (
        sites.column("SELECT unit FROM changes WHERE change = 'new'"),
        changes.locator("li", has_text="Newly flagged ("),
    )
    assert item.locator("a:visible").count() == 6 < len(new)
    item.locator("summary").click()
    assert sorted(item.locator("a:visible").all_inner_texts()) == sorted(new)


@pytest.mark.slow
def test_a_run_that_lacks_a_unit_leaves_a_gap_among_its_runs(browser, sites, tmp_path):
    project = Project(shutil.copytree(sites.folder, tmp_path / "copy"))
    project.write(readings(units=45)).run()
    with opened(browser, written(project), f"#unit={GONE[0]}") as page:
        expect(page.locator("#changes")).to_contain_text("No longer in the data (15, with")
        expect(page.locator("#notes")).to_contain_text("extreme in runs 1 to 2, not scored in run 3.")
        (plot := page.locator("figure:has([data-plot=runs])")).scroll_into_view_if_needed()
        expect(plot.locator(".role-axis-label").first.locator("text")).to_have_text(["1", "2", "3", "4"])
        expect(plot.locator(".role-mark.mark-symbol > *")).to_have_count(3)


@pytest.mark.slow
def test_without_a_time_column_nothing_speaks_of_time(browser, empty):
    records = readings().with_columns(kind=pl.col("site").str.slice(1, 1).cast(pl.Int8) % 2)
    empty.configure(BASIC.replace('["site"]', '["kind", "site"]') + '[baseline]\nby = ["kind"]')
    empty.write(records).run()
    with opened(browser, written(empty)) as page:
        (plot := page.locator("[data-plot=intervals]")).scroll_into_view_if_needed()
        expect(plot).to_contain_text("usual is")
        assert not re.search(r"\btime\b", plot.text_content())
        assert "what is usual for its kind, on" in page.inner_text("#home .lede")


@pytest.mark.slow
def test_all_writes_each_monitors_report_and_an_index_that_shows_broken_ones(browser, fleet, sites):
    fleet.write("[source\n", "index.toml").write('database = "new.duckdb"\n' + BASIC, "new.toml")
    shutil.copy(sites.database, fleet.folder / "twin.duckdb")
    fleet.write('database = "twin.duckdb"\n' + BASIC, "twin #1.toml")
    done = Project(fleet.folder).cli("report", "--all", ".", "-o", "out")
    assert (done.status, done.out) == (2, "wrote out/index.html, and the reports of 3 of 5 monitors\n")
    titles = {CONFIG: "6 incidents are open", "sites/ivflow.toml": "among 50", "twin #1.toml": "among 50"}
    with browser.new_context(offline=True) as context:
        (page := context.new_page()).goto((fleet.folder / "out/index.html").as_uri())
        rows = page.locator("#monitors tr")
        expect(rows.nth(0)).to_contain_text(re.compile("index.toml.*no report.*not valid TOML"))
        expect(rows.nth(1)).to_contain_text(re.compile("new.toml.*no report.*no results yet"))
        for name, title in titles.items():
            expect(rows.filter(has_text=name)).to_contain_text(title)
            page.get_by_role("link", name=name).click()
            expect(page.locator("#home h1")).to_contain_text(title)
            page.go_back()
        check_with_axe(page)
    for flags, words in {("--run", 1): "--run", ("-o", "new.toml"): "is not a folder"}.items():
        assert words in Project(fleet.folder).cli("report", "--all", ".", *flags).err

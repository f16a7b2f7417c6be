"""The report, as a browser with no network shows it."""

from urllib.parse import quote

import numpy as np
import polars as pl
import pytest
from playwright.sync_api import expect

from _ivflow.errors import InputError
from _ivflow.tasks.report import contents, overview, write_report
from tests.browsing import downloaded, opened, written
from tests.support import BASIC, readings

UNIT = """</script><img src=x onerror="window.hit=1"> 'a' & $title 100%"""
VARIABLE = """<b>"x'</b></script>.[0]"""


@pytest.fixture(scope="module", autouse=True)
def cache_home(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="module")
def report(finished, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    write_report(finished.settings, path)
    return path


def draw_all(page):
    """Scroll past every plot, and give their names."""
    plots = page.locator(".plot:visible").all()
    for plot in plots:
        plot.evaluate("node => node.scrollIntoView()")
        plot.locator("svg").wait_for()
    return {plot.get_attribute("data-plot") for plot in plots}


def mark(page, plot, unit):
    page.locator(f"[data-plot={plot}]").scroll_into_view_if_needed()
    page.wait_for_selector(f"[data-plot={plot}] svg")
    find = (
        "(node, unit) => [...node.querySelectorAll('path')].findLast(p => p.__data__?.datum?.unit === unit)"
    )
    return page.locator(f"[data-plot={plot}]").evaluate_handle(find, unit).as_element()


def test_it_opens_on_the_outliers_and_a_chosen_unit_has_the_figures_of_sql(browser, finished, report):
    outliers = finished.column("SELECT unit FROM outliers ORDER BY rank")
    with opened(browser, report) as page:
        assert page.inner_text("h1").startswith(f"{len(outliers)} outlier")
        assert page.locator("#list a").all_inner_texts() == outliers
        assert page.inner_text(".why") in finished.value("SELECT text FROM explanations WHERE unit = 's00'")
        for unit in ("s07", "s00"):
            page.fill("#search", unit.upper())
            page.keyboard.press("Enter")
            expect(page.locator("#unit-name")).to_have_text(unit)
            distance2 = finished.value(f"SELECT distance2 FROM scores WHERE unit = '{unit}'")
            assert f"distance {distance2:,.1f}" in page.inner_text("#headline")
        values = dict(finished.rows("SELECT variable, value FROM shapley WHERE unit = 's00'"))
        rows = page.locator(".lines tr").all()
        assert rows[0].locator("th").inner_text() == "x"
        for row in rows:
            assert row.locator(".number").inner_text() == f"{values[row.locator('th').inner_text()]:+,.1f}"
        assert {"intervals", "parts", "interactions", "distances", "beeswarm", "latent"} <= draw_all(page)
        assert page.eval_on_selector("body", "node => node.scrollWidth <= innerWidth")


def test_a_unit_is_chosen_by_address_keyboard_or_plot_on_a_phone(browser, report):
    with opened(browser, report, "#unit=s05", width=360) as page:
        name = page.locator("#unit-name")
        expect(name).to_have_text("s05")
        page.fill("#search", "s1")
        second = page.locator("#list a").nth(1).inner_text()
        for key in ("ArrowDown", "ArrowDown", "Enter"):
            page.keyboard.press(key)
        expect(name).to_have_text(second)
        expect(page.locator("#unit")).to_be_focused()
        mark(page, "distances", "s00").click(force=True)
        expect(name).to_have_text("s00")
        expect(name).to_be_in_viewport()
        page.go_back()
        expect(name).to_have_text(second)
        page.goto(report.as_uri() + "#unit=nobody%")
        expect(page.locator("#story")).to_contain_text("no unit of this name")
        assert page.eval_on_selector("body", "node => node.scrollWidth <= innerWidth")


def test_names_with_markup_show_as_text(browser, empty):
    records = readings().with_columns(pl.col("site").replace("s00", UNIT)).rename({"x": VARIABLE})
    empty.configure().write(records).run()
    with opened(browser, written(empty), f"#unit={quote(UNIT)}") as page:
        assert page.inner_text("#unit-name") == page.inner_text("#list a") == UNIT
        assert page.inner_text(".lines th") == VARIABLE
        draw_all(page)
        mark(page, "distances", UNIT).hover(force=True)
        mark(page, "distances", UNIT).dispatch_event("pointermove")
        expect(page.locator("#tooltip")).to_contain_text(UNIT)
        assert page.locator("img, b").count() == 0
        assert page.evaluate("window.hit") is None
        assert "default-src 'none'" in page.get_attribute("meta[http-equiv]", "content")


@pytest.mark.slow
def test_a_pinned_run_shows_changes_missing_cells_and_an_earlier_run_its_pruned_records(browser, done):
    blank = pl.when(pl.col("site") != "s03").then("y")
    done.write(readings(odd=("s03",)).with_columns(blank)).run("fit.from_run=1", "store.keep_records=1")
    with opened(browser, written(done)) as page:
        changes = page.inner_text("#changes")
        assert "Since run 1" in changes
        assert "s03" in changes.split("New")[1].splitlines()[0]
        assert page.inner_text("#list tr:has-text('s03') .change") == "newly flagged"
        assert "no values for y" in page.inner_text("#notes")
        assert mark(page, "distances", "s03")
        page.locator("[data-plot=runs]").scroll_into_view_if_needed()
        page.wait_for_selector("[data-plot=runs] svg")
        assert page.locator("[data-plot=classical]").count() == 0
    assert "no longer kept" in written(done, 1).read_text("utf-8")


@pytest.mark.slow
def test_intervals_with_no_outliers(browser, empty):
    center = np.random.default_rng(0).uniform(size=(2, 30))
    days = pl.date_range(pl.date(2021, 1, 1), pl.date(2021, 1, 30), eager=True)
    bounds = {
        "a_min": center[0],
        "a_max": center[0] + 1 + center[1] / 9,
        "b_min": center[1],
        "b_max": center[1] + 1,
    }
    empty.configure(BASIC + 'kind = "intervals"\n[detect]\nrule = "chi2"\nmild = 0.9999\nextreme = 0.99999')
    empty.write(pl.DataFrame({"site": days} | bounds)).run()
    with opened(browser, written(empty)) as page:
        assert page.inner_text("h1") == "No outliers among 30 units"
        first, last = (mark(page, "time", day).bounding_box()["x"] for day in ("2021-01-01", "2021-01-30"))
        assert last - first > 400


def test_it_says_what_it_left_out(browser, finished, tmp_path, monkeypatch):
    monkeypatch.setattr(contents, "_DETAILS_BUDGET", 1)
    monkeypatch.setattr(contents, "_OVERVIEW_BUDGET", 1)
    monkeypatch.setattr(overview, "_MOST_CELLS", 60)
    write_report(finished.settings, tmp_path / "small.html")
    last = finished.value("SELECT unit FROM scores WHERE rank = 40")
    with opened(browser, tmp_path / "small.html", f"#unit={last}") as page:
        assert "of the 40 units" in page.inner_text("#left-out")
        assert "a sample" in page.inner_text("#left-out")
        assert f"ivflow explain '{last}' --run 1" in page.inner_text("#story")


def test_a_partial_run_has_a_report_without_explanations(done):
    run_id = done.run("detect.mild=0.8", to_stage="detect").run_id
    assert "stopped before the explain stage" in written(done, run_id).read_text("utf-8")


def test_a_bad_target_is_a_short_error_and_harms_nothing(done):
    before = done.database.read_bytes()
    (done.folder / "link.html").symlink_to(done.database)
    for target in (done.database, done.folder / "link.html"):
        with pytest.raises(InputError, match="would overwrite the database"):
            write_report(done.settings, target)
    for target in (done.folder, done.config / "report.html"):
        with pytest.raises(InputError, match="cannot write the report"):
            write_report(done.settings, target)
    with pytest.raises(InputError, match="run 9 has no verdicts: it is not kept"):
        written(done, 9)
    assert done.database.read_bytes() == before


@pytest.mark.slow
def test_the_download_has_the_listed_units_and_their_names_stay_text(browser, empty):
    names = {"s00": '=HYPERLINK("x"), é', "s01": "-5", "s02": " @a\nb"}
    empty.configure().write(readings(odd=tuple(names)).with_columns(pl.col("site").replace(names))).run()
    with opened(browser, written(empty)) as page:
        page.select_option("#units [name=verdict]", "extreme")
        rows = downloaded(page, "#units")
    stored = empty.rows("SELECT unit, distance2 FROM scores WHERE verdict = 'extreme' ORDER BY rank")
    guarded = [unit if unit[0] in "-s" else f"'{unit}" for unit, _ in stored]
    assert {"-5", """'=HYPERLINK("x"), é"""} <= set(guarded)
    assert [row["unit"] for row in rows] == guarded
    assert [float(row["distance2"]) for row in rows] == [round(each, 3) for _, each in stored]

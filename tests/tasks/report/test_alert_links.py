"""What a message offers to follow, its link and its command, leads to the incidents that it tells of."""

import re
from urllib.parse import urlsplit

import polars as pl
import pytest
from playwright.sync_api import expect

from _ivflow.flows.alerting.delivery import read_entries
from _ivflow.flows.alerting.message import compose, escape_markup, link_of
from _ivflow.flows.request import Request
from tests.browsing import opened, written
from tests.fleet import MONITORED, day, during, machines, scaled
from tests.support import Project

STRUCK = [f"web-{number}" for number in range(5)]


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    """On one night five hosts are struck and web-7 is silent; by the next, web-7 has a fault instead."""
    records = machines(days=46, hosts=8, hours=2).filter(~during("web-7", 38, 2))
    for host in STRUCK:
        records = scaled(records, during(host, 39), 3)
    records = scaled(records, during("web-7", 45), 3)
    config = MONITORED + '[alerts]\nresolved = true\nlink = "https://example.org/r.html"'
    project = Project(tmp_path_factory.mktemp("fleet")).configure(config)
    project.write(records.filter(pl.col("time") < day(40))).run()
    project.summary = project.write(records).cli("run", "--direct").out
    written(project)
    return project


def alerts(project):
    return read_entries(Request(project.config).settings()).alerts


def alert(project, words):
    (found,) = (each for each in alerts(project) if words in each.text)
    return found


def followed(browser, project, words):
    link = link_of(Request(project.config).settings(), alert(project, words))
    return opened(browser, project.folder / "report.html", "#" + urlsplit(link).fragment)


def listed(output):
    return sorted(re.findall(r"^[0-9a-f]{12} +(\S+) +(\w+)", output, re.MULTILINE))


def test_an_outliers_link_opens_its_bucket(browser, fleet):
    with followed(browser, fleet, "web-7 is unusual") as page:
        expect(page.locator("#unit-name")).to_have_text("web-7 / 2025-04-17")


@pytest.mark.parametrize("words", ["web-7 is silent", "web-7 was silent"])
@pytest.mark.sampled(1)
def test_a_silences_link_opens_it_and_not_the_entitys_later_fault(browser, fleet, words):
    with followed(browser, fleet, words) as page:
        expect(page.locator("#entity-incidents tr[aria-current] a")).to_have_text("2025-04-10, 2 buckets")
        expect(page.locator("#unit")).to_be_hidden()


@pytest.mark.parametrize("words", ["5 of 8 hosts", "5 hosts were"])
@pytest.mark.sampled(1)
def test_an_events_link_lists_its_incidents_and_no_others(browser, fleet, words):
    with followed(browser, fleet, words) as page:
        expect(page.locator("#incidents [role=status]")).to_have_text("5 incidents match.")
        expect(page.locator("#incidents tbody a").first).to_be_in_viewport()
        assert sorted(page.locator("#incidents tbody a").all_inner_texts()) == STRUCK


def test_a_messages_command_and_its_id_explain_what_it_tells_of(fleet):
    event = [(host, "extreme") for host in STRUCK]
    for words, incidents in {"5 of 8 hosts": event, "web-7 was silent": [("web-7", "silent")]}.items():
        told = alert(fleet, words)
        body = compose(Request(fleet.config).settings(), [told]).body(999)
        for name in re.search(r"Alert (\w+); more: ivflow explain (\S+)", body).groups():
            assert listed(fleet.cli("explain", name).out) == incidents


def test_an_event_is_listed_marked_and_unmarked_by_its_id(fleet):
    event = alert(fleet, "5 of 8 hosts").read_details().event_id
    assert f"5 of these started together, as event {event}.\n" in fleet.cli("incidents").out
    assert fleet.cli("mark", event, "real").out.startswith("Marked 5 incidents as real.")
    assert fleet.column("SELECT entity FROM marks ORDER BY 1") == STRUCK
    assert fleet.cli("unmark", event).out == "Unmarked 5 incidents.\n"
    latest = alert(fleet, "web-7 is unusual").incident_id
    assert f"its latest incident is {latest}" in fleet.cli("mark", "web-7", "real").err


def test_ends_are_counted_apart_from_alerts(fleet):
    assert "1 incident open; 1 new alert and 2 resolved." in fleet.summary
    settings = Request(fleet.config).settings()
    name = escape_markup(settings.name)
    assert compose(settings, alerts(fleet)).title == f"ivflow {name}: 3 alerts and 2 resolved"
    assert compose(settings, [alert(fleet, "web-7 was")]).title == f"ivflow {name}: 1 resolved"


def test_a_muted_incident_is_not_counted_as_open(empty):
    empty.configure(MONITORED + "[alerts]").write(scaled(machines(hours=4), during("web-0", 39), 3))
    assert empty.cli("mute", "all").out == "Muted everything.\n"
    assert "Run 1: 0 incidents open, 1 muted; 0 new alerts." in empty.cli("run", "--direct").out
    assert empty.cli("incidents").out.startswith("1 incident, 0 open, 1 muted.")
    assert "`ivflow unmute all`" in empty.cli("unmute", "web-0").err
    assert "That time has passed" in empty.cli("mute", "web-1", "--until", "2025-01-01").out

"""Each file has something ordinary, and one fault that anyone sees at a glance."""

import json
from datetime import datetime, timedelta

import pytest

from _ivflow.flows.backtest import backtest
from _ivflow.flows.request import Request
from tests.support import CASES

PLAIN = {each["file"][:-4]: each for each in json.loads((CASES / "plain/cases.json").read_text())}
NOISE = pytest.mark.xfail(reason="one hour's noise is 4.9 deviations high, and is flagged too", strict=True)
NAMES = [pytest.param(name, marks=NOISE) if name == "wandering_batch" else name for name in PLAIN]


def run(project, name):
    project.write((CASES / "plain" / f"{name}.csv").read_bytes())
    done = project.cli("init", "data.csv", *PLAIN[name]["flags"])
    assert done.status == 0, done.err
    project.run()
    return done.out + done.err


def assert_only_the_fault(name, incidents):
    """`incidents` have an entity, a start, a top variable and a text."""
    case = PLAIN[name]
    start, end = (datetime.fromisoformat(case[key]) for key in ("start", "end"))
    if name == "shared_rain":  # its storms may be listed
        incidents = [each for each in incidents if " is 0" in each[3]]
    assert len(incidents) == 1, incidents
    entity, started, variable, _ = incidents[0]
    assert (entity, variable.partition(".")[0]) == (case["entity"], case["variable"])
    assert start - timedelta(hours=1) <= started <= end


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.sampled(1)
def test_the_only_incident_is_the_fault(empty, name):
    said = run(empty, name)
    assert ("units follows on_promo; so baseline.given" in said) == (name == "promotion")
    assert ('summer_time = "Europe/London"' in said) == (name == "clock_change")
    assert_only_the_fault(name, empty.rows("SELECT entity, started, top_variable, text FROM incidents"))
    if name == "creep":
        assert empty.rows("SELECT status, new_level FROM incidents") == [("open", False)]


@pytest.mark.slow
@pytest.mark.parametrize("name", PLAIN)
def test_a_backtest_from_the_middle_tells_the_fault_once_and_nothing_else(empty, name):
    run(empty, name)
    middle = empty.value("SELECT date_trunc('day', median(bucket))::TIMESTAMP FROM units")
    step = "1w" if empty.value("SELECT count(DISTINCT bucket::DATE) FROM units") > 200 else "1d"
    nights = list(backtest(Request(empty.config), middle, step))
    assert not any(night.error for night in nights)
    told = [alert.text for night in nights for alert in night.alerts if alert.kind != "resolved"]
    assert len([each for each in told if name != "shared_rain" or " is 0" in each]) == 1, told
    incidents = [(each.entity, each.started, each.top_variable, each.text) for each in nights[-1].incidents]
    assert_only_the_fault(name, incidents)
    if name == "creep":
        assert [each.status for each in nights[-1].incidents] == ["open"]

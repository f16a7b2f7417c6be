"""How long an incident lasts, and what mutes and marks do."""

import re
import signal
import subprocess
import sys

import polars as pl
import pytest

from _ivflow.flows.backtest import backtest
from _ivflow.flows.request import Request
from _ivflow.tasks.store import journal
from _ivflow.tasks.store.folder import Folder
from tests.fleet import MONITORED, SOURCE, day, during, machines, scaled

ALERTING = MONITORED + "[alerts]\nresolved = false\n"
time = pl.col("time")
# The command line, which halts just before it does an operation to a file whose path matches a pattern.
HALTING = """
import os, re, sys
from ivflow.__main__ import main

operation, pattern = sys.argv.pop(1), sys.argv.pop(1)

def halt(event, arguments):
    if event == operation and re.search(pattern, str(arguments[0])):
        os.write(1, b"halted\\n")
        os.read(0, 1)

sys.addaudithook(halt)
main()
"""


def night(project, records, number):
    """The entities and first buckets of the incidents that this night's run tells of."""
    run_id = project.write(records.filter(time < day(number))).run().run_id
    return project.rows(
        f"SELECT a.entity, started FROM alerts a JOIN incidents USING (incident_id) WHERE run_id = {run_id}"
    )


def mark(project, finding, *more):
    name = project.column("SELECT incident_id FROM alerts")[-1]
    done = project.cli("mark", name, finding, *more)
    assert done.status == 0, done.err
    return name


def test_a_dip_just_under_the_cutoff_does_not_end_an_incident_and_an_ordinary_bucket_does(empty):
    records = machines(64)
    for number, factor in [(57, 1.5), (58, 1.055), (59, 1.5), (61, 1.5)]:
        records = scaled(records, during("web-0", number), factor)
    night(empty.configure(ALERTING), records, 64)
    dip = "FROM scores, cutoffs c WHERE entity = 'web-0' AND bucket = '2025-04-30' AND c.verdict = 'mild'"
    assert 0.5 < empty.value(f"SELECT scores.distance2 / c.distance2 {dip}") < 1
    assert empty.rows("SELECT started, buckets FROM incidents ORDER BY 1") == [(day(57), 3), (day(61), 1)]


@pytest.mark.slow
def test_a_told_incident_stays_as_told_when_the_old_level_leaves_the_source(empty):
    records = scaled(machines(60), during("web-0", 30, 99), 2)
    told = "SELECT started, peak_unit, distance2, text FROM incidents SEMI JOIN alerts USING (incident_id)"
    assert night(empty.configure(ALERTING), records, 31) == [("web-0", day(30))]
    before = empty.rows(told)
    assert night(empty, records.filter(time >= day(27)), 50) == []
    assert empty.value("SELECT min(bucket) FROM outliers") == day(30)
    assert empty.rows(told) == before


def test_a_lasting_step_closes_as_a_new_level_from_which_later_faults_are_judged(empty):
    records = scaled(scaled(machines(60), during("web-0", 30, 99), 2), during("web-0", 44), 0.5)
    night(empty.configure(ALERTING), records, 60)
    assert empty.rows("SELECT started, buckets, status, new_level FROM incidents ORDER BY 1") == [
        (day(30), 14, "closed", True),
        (day(44), 1, "closed", False),
    ]


@pytest.mark.slow
@pytest.mark.parametrize(("first", "factor"), [(30, 1.08), (30, 0.5), (30, 3), (11, 2)])
def test_a_lasting_step_is_told_once(empty, first, factor):
    empty.configure(ALERTING).write(scaled(machines(first + 32), during("web-0", first, 99), factor))
    nights = list(backtest(Request(empty.config), day(first + 1), "3d"))
    assert [(each.entity, each.bucket) for one in nights for each in one.alerts] == [("web-0", day(first))]


def test_muting_all_holds_back_every_alert_for_the_window(empty):
    records = scaled(machines(), during("web-0", 37) | during("web-1", 39), 3).filter(~during("web-2", 38))
    empty.configure(ALERTING).write(records)
    assert empty.cli("mute", "all", "--until", day(39).date()).out.startswith("Muted everything, until")
    assert night(empty, records, 40) == [("web-1", day(39))]
    empty.cli("mute", "all")
    assert night(empty.configure(ALERTING + 'fresh_within = "1d"'), records, 40) == []
    assert empty.cli("unmute", "all").out == "Unmuted everything.\n"
    empty.run()
    assert sorted(empty.column("SELECT kind FROM alerts")) == ["outlier", "outlier", "silent", "stale"]


def monthly_job():
    records = scaled(scaled(machines(95), during("web-0", 59), 3), during("web-0", 90), 3.3)
    return scaled(scaled(records, during("web-0", 92), 1.5, "temp"), during("web-0", 94), 9)


@pytest.mark.slow
def test_after_expected_the_next_job_is_regular_and_other_faults_are_told(empty):
    records = monthly_job()
    assert night(empty.configure(ALERTING + "[store]\nkeep_runs = 1"), records, 60) == [("web-0", day(59))]
    name = mark(empty, "expected", "--note", "billing's job")
    assert f"the mark on {name} is expected" in " ".join(empty.cli("plan").out.split())
    assert sorted(night(empty, records, 95)) == [("web-0", day(92)), ("web-0", day(94))]
    assert empty.column("SELECT bucket FROM outliers ORDER BY 1") == [day(92), day(94)]
    assert empty.cli("prune").status == 0
    assert empty.rows("SELECT incident_id, entity, mark, note FROM marks") == [
        (name, "web-0", "expected", "billing's job")
    ]
    assert empty.column("SELECT mark FROM incidents ORDER BY started") == ["expected", None, None]
    assert empty.cli("unmark", name).status == 0
    assert empty.rows("FROM marks") == []
    assert "has no mark" in empty.cli("unmark", name).err
    assert "there is no incident" in empty.cli("mark", "nothing", "real").err
    assert "there is no mark" in empty.cli("mark", name, "true").err


def kill_before(project, operation, pattern, *arguments):
    command = [sys.executable, "-c", HALTING, operation, pattern, *arguments]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, cwd=project.folder, text=True, **pipes) as process:
        assert any(line.endswith("halted\n") for line in process.stdout)
        process.kill()
        assert process.wait() == -signal.SIGKILL


@pytest.mark.slow
def test_a_mark_survives_kills_on_its_way_into_the_database(empty):
    records = monthly_job().filter(host="web-0")
    assert night(empty.configure(ALERTING), records, 60) == [("web-0", day(59))]
    name = empty.value("SELECT incident_id FROM alerts")

    def copies():
        """How many the journal has, and how many the database."""
        waiting = journal.waiting(Folder.beside(empty.database)).values()
        return sum(len(each.marks) for each in waiting), empty.value("SELECT count(*) FROM _store.marks")

    publishing, clearing = ("os.rename", r"\.duckdb$"), ("os.remove", r"/journal/\w+\.json$")
    kill_before(empty, *publishing, "mark", name, "expected")
    assert copies() == (1, 0)
    assert f"the mark on {name} is expected" in " ".join(empty.cli("plan").out.split())
    kill_before(empty, *publishing, "run", "--direct")
    assert copies() == (1, 0)
    kill_before(empty, *clearing, "run", "--direct")
    assert copies() == (1, 1)
    assert sorted(night(empty, records, 95)) == [("web-0", day(92)), ("web-0", day(94))]
    assert copies() == (0, 1)
    assert empty.rows("SELECT incident_id, mark FROM marks") == [(name, "expected")]


@pytest.mark.slow
@pytest.mark.parametrize("case", ["pinned", "no baseline", "deleted"])
def test_expected_changes_only_alerts_unless_the_baseline_can_learn_from_stored_buckets(empty, case):
    records = monthly_job().filter(host="web-0")
    plain = f"baseline = false\n{SOURCE}[stability]\nrefits = 0\n[alerts]\nresolved = false\n"
    assert night(empty.configure(plain if case == "no baseline" else ALERTING), records, 60) == [
        ("web-0", day(59))
    ]
    mark(empty, "expected")
    if case == "pinned":
        empty.configure(ALERTING.replace("[fit]\n", "[fit]\nfrom_run = 1\n"))
    records = records.filter(time >= day(60 if case == "deleted" else 0))
    assert sorted(night(empty, records, 95)) == [("web-0", day(92)), ("web-0", day(94))]
    assert (day(90) in empty.column("SELECT bucket FROM outliers")) == (case != "deleted")


@pytest.mark.parametrize("back", [pytest.param(41, marks=pytest.mark.slow), 43])
def test_after_new_normal_the_next_bucket_is_regular_and_a_return_is_told(empty, back):
    records = scaled(machines(50), during("web-0", 40, back - 40), 2)
    assert night(empty.configure(ALERTING), records, 41) == [("web-0", day(40))]
    mark(empty, "new-normal")
    assert night(empty, records, back + 3) == [("web-0", day(back))]
    assert empty.column("SELECT bucket FROM outliers ORDER BY 1") == [day(back + k) for k in range(3)]


@pytest.mark.slow
@pytest.mark.parametrize("pin", ["", "from_run = 1\n"])
def test_after_new_normal_a_second_step_of_the_same_size_is_told(empty, pin):
    records = scaled(scaled(machines(50), during("web-0", 40, 9), 2), during("web-0", 46, 3), 1.5)
    assert night(empty.configure(ALERTING), records, 41) == [("web-0", day(40))]
    mark(empty, "new-normal")
    empty.configure(ALERTING.replace("[fit]\n", f"[fit]\n{pin}")).write(records.filter(time < day(47))).run()
    assert empty.column("SELECT bucket FROM alerts") == [day(40), day(46)]


@pytest.mark.slow
def test_real_is_never_learnt_from_and_is_a_label_for_a_backtest(empty):
    records = scaled(scaled(machines(), during("web-0", 38, 2), 3), during("web-1", 39), 1.3)
    assert len(night(empty.configure(ALERTING), records, 40)) == 2
    usual = "SELECT usual_lower, usual_upper, scale FROM baseline ORDER BY unit, variable"
    assert (
        empty.cli("mark", empty.value("SELECT alert_id FROM alerts WHERE entity = 'web-1'"), "real").status
        == 0
    )
    assert re.search(r"Marked real: 1 of 2 told incidents \(50%\); 1 not marked", empty.cli("incidents").out)
    empty.run()
    before = empty.rows(usual)
    replay = ("backtest", "--from", day(39).date())
    assert "Of 1 incident marked real, it keeps 1 and loses 0." in empty.cli(*replay).out
    assert "keeps 0 and loses 1: " in empty.cli(*replay, "--set", 'alerts.variables.cpu.min_change="50%"').out
    night(empty, scaled(records, during("web-1", 39), 0.1), 40)
    assert empty.rows(usual) == before


@pytest.mark.slow
def test_an_incident_that_goes_on_after_its_end_was_told_is_told_again(empty):
    records = scaled(machines(43), during("web-0", 40, 3), 2)
    night(empty.configure(MONITORED + "[alerts]\nresolved = true\n"), records, 41)
    mark(empty, "new-normal")
    night(empty, records, 42)
    assert empty.cli("unmark", empty.value("SELECT incident_id FROM marks")).status == 0
    night(empty, records, 43)
    assert empty.column("SELECT kind FROM alerts") == ["outlier", "resolved", "outlier"]
    assert "web-0 is unusual after all since" in empty.column("SELECT text FROM alerts")[-1]

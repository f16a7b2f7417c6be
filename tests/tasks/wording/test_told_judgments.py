"""`ivflow explain` tells the judgment that a unit or an incident has, whatever later runs have done."""

import re
import shutil
from datetime import datetime

import polars as pl
import pytest

from _ivflow.tasks.store.reader import open_reader
from _ivflow.tasks.wording.stored import read_judgments
from tests.fleet import MONITORED, day, during, machines, scaled
from tests.support import Project, readings

CONFIG = MONITORED.replace("refits = 0", "refits = 5") + "[alerts]\n"
SOUND = machines(days=36, hosts=3, hours=2)
RECORDS = scaled(SOUND, during("web-1", 29), 3)
FAULT, REGULAR = "web-1 / 2025-04-01", "web-0 / 2025-03-20"


def until(records, days):
    return records.filter(pl.col("time") < day(days))


def cutoff(project, run_id, verdict):
    query = f"SELECT distance2 FROM history.cutoffs WHERE run_id = {run_id} AND verdict = '{verdict}'"
    return f"{project.value(query):,.1f}"


@pytest.fixture(scope="module")
def nights(tmp_path_factory):
    """Three nights, with a fault on the first. `first` has what was said after that one."""
    project = Project(tmp_path_factory.mktemp("nights")).configure(CONFIG)
    project.write(until(RECORDS, 30)).run()
    project.first = {unit: project.cli("explain", unit).out for unit in (FAULT, REGULAR)}
    for days in (32, 34):
        project.write(until(RECORDS, days)).run()
    return project


@pytest.fixture
def copy(nights, tmp_path):
    return Project(shutil.copytree(nights.folder, tmp_path / "copy"))


@pytest.mark.parametrize("flags", [(), ("--run", 1), ("--run", 2)])
@pytest.mark.parametrize(("unit", "verdict"), [(FAULT, "extreme"), (REGULAR, "mild")])
def test_later_nights_leave_a_story_as_it_was(nights, unit, verdict, flags):
    told = nights.cli("explain", unit, *flags).out
    assert told == nights.first[unit]
    assert cutoff(nights, 1, verdict) != cutoff(nights, 3, verdict)
    assert f"cutoff {cutoff(nights, 1, verdict)}; flagged in {5 * (unit == FAULT)} of 5 refits" in told
    assert "Earlier" not in told


def test_the_units_of_several_models_take_as_many_queries_as_one(nights):
    class Counting:
        def __init__(self, connection):
            self.connection, self.calls = connection, 0

        def __getattr__(self, name):
            self.calls += 1
            return getattr(self.connection, name)

    units = nights.column("SELECT min(unit) FROM scores GROUP BY scored_in ORDER BY scored_in")
    with open_reader(nights.database) as connection:
        read_judgments(one := Counting(connection), 3, units[:1])
        judgments = read_judgments(three := Counting(connection), 3, units)
    assert one.calls == three.calls
    assert [each.story.headline.split("cutoff ")[1].split(";")[0] for each in judgments] == [
        cutoff(nights, run_id, "mild") for run_id in (1, 2, 3)
    ]


@pytest.mark.slow
def test_a_trial_is_explained_on_request_and_is_no_earlier_judgment(nights, copy):
    copy.run('variables.cpu="cpu * 100"', 'variables.temp="temp"')
    assert copy.value("SELECT status FROM runs WHERE run_id = 4") == "trial"
    lower = RECORDS.filter(during("web-1", 29))["cpu"].min() * 100
    assert f"spans {lower:,.0f} to" in copy.cli("explain", FAULT, "--run", 4).out
    assert copy.cli("explain", FAULT).out == nights.first[FAULT]
    copy.run(force=True)
    assert copy.cli("explain", FAULT).out.endswith("Earlier: extreme in run 1.\n")


@pytest.mark.parametrize("keep_runs", [100, 1])
@pytest.mark.sampled(1)
def test_an_incident_keeps_its_judgment_after_a_correction(nights, copy, keep_runs):
    alert, incident = copy.rows("SELECT alert_id, incident_id FROM alerts WHERE entity = 'web-1'")[0]
    copy.configure(f"{CONFIG}[store]\nkeep_runs = {keep_runs}")
    for days in (35, 36):
        copy.write(until(SOUND, days)).run()
    assert (1 in copy.column("SELECT run_id FROM runs")) == (keep_runs > 1)
    assert copy.cli("explain", FAULT).out.startswith(f"{FAULT} is regular")
    story = nights.first[FAULT]
    if keep_runs == 1:  # the records' times went with the run
        story = re.sub(r"(data\.csv:\d+) \(.*\)", r"\1", story)
    for name in (alert, incident):
        told = copy.cli("explain", name).out
        assert told.endswith(f"\n{story}That was in run 1. Run 4 scored it again, as regular.\n")


@pytest.mark.slow
def test_without_a_time_column_an_incident_keeps_its_judgment_too(project):
    project.configure(project.config.read_text() + "[alerts]").run()
    incident = project.value("SELECT incident_id FROM incidents WHERE entity = 's00'")
    story = project.cli("explain", "s00").out
    project.write(readings(odd=())).run()
    assert story in project.cli("explain", incident).out


def test_without_a_time_column_each_run_gives_a_verdict(done):
    done.run()
    done.write(readings().filter(pl.col("site") != "s00")).run()
    done.write(readings()).run()
    assert done.cli("explain", "s00").out.endswith("Earlier: extreme in runs 1 to 2, not scored in run 3.\n")


@pytest.mark.slow
def test_a_unit_whose_records_are_gone_keeps_the_variables_that_it_was_judged_on(nights, copy):
    copy.configure(CONFIG + '[variables]\ntemp = "temp"\nheat = "temp * cpu"')
    copy.write(RECORDS.filter(pl.col("time") >= day(18))).run()
    assert copy.cli("explain", REGULAR).out == re.sub(r"(\.csv:\d+) \(.*\)", r"\1", nights.first[REGULAR])


@pytest.mark.slow
@pytest.mark.parametrize(
    "overwritten",
    [
        pl.col("time") >= day(30),  # its lines now hold other units
        pl.col("time") >= day(0).replace(hour=4),  # they hold later records of the same unit
    ],
)
def test_a_line_that_has_been_overwritten_is_not_described(empty, overwritten):
    unit, records = "web-0 / 2025-03-03", machines(days=34, hosts=3, hours=2)
    empty.configure(MONITORED).write(until(records, 30)).run()
    before = empty.cli("explain", unit).out
    for line, time in (described := re.findall(r"data\.csv:(\d+) \((.*)\)", before)):
        assert datetime.fromisoformat(time) == records["time"][int(line) - 2]
    assert described
    empty.write(records.filter(overwritten)).run()
    assert empty.cli("explain", unit).out == re.sub(r"(data\.csv:\d+) \(.*\)", r"\1", before)
    assert empty.cli("explain", unit, "--run", 1).out == before


@pytest.mark.slow
def test_a_record_that_has_moved_is_described_only_from_the_file_that_its_id_is_of(empty):
    unit, records = "web-0 / 2025-03-10", machines(days=31, hosts=3, hours=2)
    empty.configure(MONITORED).write(until(records, 30)).run()
    empty.write(moved := records[3:]).run()
    assert " (2025-" in empty.cli("explain", unit).out
    for run_id in (1, 2):
        for line, time in re.findall(
            r"data\.csv:(\d+) \((.*)\)", empty.cli("explain", unit, "--run", run_id).out
        ):
            assert datetime.fromisoformat(time) == moved["time"][int(line) - 2]


def test_a_run_that_stopped_before_explain_says_so(done):
    run_id = done.run("detect.mild=0.8", to_stage="detect").run_id
    assert "stopped before the explain stage" in done.cli("explain", "s00", "--run", run_id).err

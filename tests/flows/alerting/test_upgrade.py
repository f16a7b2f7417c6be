"""An upgrade by itself sends no alert. A new method is imitated by other cutoffs and a higher version."""

from datetime import timedelta

import polars as pl
import pytest

from _ivflow.method import MONITORING_METHOD
from _ivflow.tasks.stages import baseline, detect, monitor
from tests.fleet import MONITORED, day, during, machines, scaled
from tests.formats.test_released_formats import unpack
from tests.support import BASIC, Project, readings

ALERTING = MONITORED + "[alerts]\n"
TOLD = (
    "SELECT incident_id, entity, kind, started, ended, buckets, peak_unit, top_variable, status, verdict,"
    " distance2, text FROM incidents SEMI JOIN alerts USING (incident_id) ORDER BY entity, started"
)


def earlier_method(monkeypatch, mild, extreme):
    fit = detect.Thresholds.fit
    monkeypatch.setattr(
        detect.Thresholds, "fit", lambda values, rule, *_, **sizes: fit(values, rule, mild, extreme, **sizes)
    )


def upgrade(monkeypatch):
    monkeypatch.undo()
    for module in (baseline, detect, monitor, monitor.decide):
        monkeypatch.setattr(module, "MONITORING_METHOD", MONITORING_METHOD + 1)


@pytest.mark.slow
def test_format_2_sends_no_alert_for_its_buckets_and_one_for_a_later_fault(tmp_path):
    project = Project(unpack(2, tmp_path).folder / "monitored")
    alerts, told = project.rows("FROM alerts"), project.rows(TOLD)
    assert "usual for web-0 then" in project.cli("explain", "web-0").out
    for _ in range(2):
        project.run()
        assert (project.rows("FROM alerts"), project.rows(TOLD)) == (alerts, told)

    later = machines(days=1, hosts=3, hours=4, seed=1).with_columns(pl.col("time") + timedelta(days=10))
    project.write(scaled(later, during("web-0", 10) | during("web-2", 10), 3), "later.csv").run()
    assert project.rows("SELECT entity, bucket FROM alerts") == [("web-0", day(9)), ("web-2", day(10))]
    assert project.rows(TOLD)[0][0] == told[0][0]


def test_the_first_run_tells_a_new_fault_but_not_that_an_old_one_is_rated_higher(empty, monkeypatch):
    lasting, ended, unseen = during("web-0", 37, 4), during("web-1", 37), during("web-1", 38, 2)
    records = scaled(scaled(machines(41), lasting | ended | during("web-1", 40), 30), unseen, 1.5)
    records = scaled(records, during("web-2", 39), 1.5)
    empty.configure(ALERTING).write(records.filter(pl.col("time") < day(40)))
    probe = (
        Project(empty.folder / "probe").configure(MONITORED).write(records.filter(pl.col("time") < day(40)))
    )
    probe.run()
    large = probe.value(f"SELECT distance2 FROM scores WHERE unit = 'web-1 / {day(37):%Y-%m-%d}'")
    level = 0.7 * large / probe.value("SELECT distance2 / level FROM cutoffs WHERE verdict = 'mild'")
    # The earlier method rates nothing as extreme, and takes the faults of half for ordinary.
    earlier_method(monkeypatch, level, 1e9)
    empty.run()
    mild = "SELECT entity FROM alerts WHERE text LIKE '%(mild)%' ORDER BY 1"
    assert empty.column(mild) == ["web-0", "web-1"]
    told = empty.rows(TOLD)

    upgrade(monkeypatch)
    empty.write(records).run()
    assert empty.rows("SELECT entity, bucket FROM alerts WHERE run_id = 2") == [("web-1", day(40))]
    assert empty.rows(TOLD)[0][0] == told[0][0]
    assert empty.rows(TOLD)[1] == told[1]


@pytest.mark.slow
def test_without_a_time_column_only_a_unit_that_changed_is_told(empty, monkeypatch):
    config = BASIC + '[detect]\nrule = "alert"\n[stability]\nrefits = 0\n[alerts]\n'
    earlier_method(monkeypatch, 1e8, 1e9)
    empty.configure(config).write(readings(odd=["s00"])).run()
    upgrade(monkeypatch)
    empty.write(readings(odd=["s00", "s01"]))
    for _ in range(2):
        empty.run()
        assert {"s00", "s01"} <= set(empty.column("SELECT entity FROM incidents WHERE status = 'open'"))
        assert empty.column("SELECT entity FROM alerts") == ["s01"]

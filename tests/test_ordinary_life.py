"""Each file has something ordinary, which must raise no alarm, and one real fault."""

from datetime import datetime

import polars as pl
import pytest

from _ivflow.flows.backtest import backtest
from _ivflow.flows.request import Request
from tests.support import CASES

HOURLY, DAILY = "--time time --every 1h", "--time date --every 1d"
# The flags of init, and the fault's entity, start and number of buckets.
LIFE = {
    "counter": (f"--unit router {HOURLY}", ("gw2", datetime(2025, 2, 17, 14), 3)),
    "resting": (f"--unit meter {HOURLY}", ("east", datetime(2025, 5, 21, 1), 4)),
    "rising": ("--unit service --time time --every 1d", ("search", datetime(2025, 3, 19), 1)),
    "monthly": (DAILY, ("all", datetime(2025, 2, 1), 1)),
    "flatstep": (f"--unit disk {HOURLY}", ("logs", datetime(2025, 7, 24, 13), 3)),
    "angles": (HOURLY, ("all", datetime(2025, 10, 22, 9), 4)),
    "newnormal": (f"--unit server {HOURLY}", ("db2", datetime(2025, 3, 31, 10), 14 * 24)),
    "holidays": (f"{DAILY} --holidays US", ("all", datetime(2024, 3, 13), 1)),
    "onchange": (f"--unit room {HOURLY}", ("lab", datetime(2025, 1, 17, 6), 14)),
    "events": (f"--unit kiosk {HOURLY}", ("k2", datetime(2025, 6, 12, 4), 16)),
    "site.log": ("--every 1d", ("all", datetime(2025, 4, 24), 1)),
    "halfhours": ("--every 1d", ("all", datetime(2025, 3, 11), 1)),
    "stacked": ("--time timestamp --every 1h", ("all", datetime(2025, 9, 9, 15), 3)),
    "states": ("--every 1d", ("all", datetime(2025, 11, 18), 1)),
    "range.json": ("--every 6h", ("n3:9100", datetime(2025, 8, 21, 12), 1)),
}


def run(project, name):
    file = name if "." in name else f"{name}.csv"
    project.write((CASES / "life" / file).read_bytes(), file)
    done = project.cli("init", file, *LIFE[name][0].split())
    assert done.status == 0, done.err
    project.run()


@pytest.mark.parametrize("name", LIFE)
@pytest.mark.sampled(1)
def test_the_only_incident_is_the_fault(empty, name):
    run(empty, name)
    assert empty.rows("SELECT entity, started, buckets FROM incidents") == [LIFE[name][1]]


@pytest.mark.slow
@pytest.mark.parametrize("name", LIFE)
def test_a_backtest_from_the_middle_tells_the_fault_once_and_nothing_else(empty, name):
    run(empty, name)
    middle = empty.value("SELECT date_trunc('day', median(bucket))::TIMESTAMP FROM units")
    step = "1w" if name in ("monthly", "holidays") else "1d"  # these two have hundreds of nights
    nights = list(backtest(Request(empty.config), middle, step))
    assert not any(night.error for night in nights)
    told = [alert.text for night in nights for alert in night.alerts if alert.kind != "resolved"]
    assert len(told) == 1, told
    assert [(each.entity, each.started, each.buckets) for each in nights[-1].incidents] == [LIFE[name][1]]


@pytest.mark.slow
def test_a_source_that_has_not_moved_yet_runs_and_its_first_move_is_told(empty):
    records = pl.read_csv(CASES / "life/flatstep.csv")
    empty.write(records.filter(pl.col("time") < "2025-07-24"))
    assert empty.cli("init", "data.csv", *LIFE["flatstep"][0].split()).status == 0
    assert empty.run().outliers.is_empty()
    assert empty.cli("report").status == 0
    empty.write(records.filter(pl.col("time") < "2025-07-25")).run()
    assert empty.rows("SELECT entity, kind FROM alerts") == [("logs", "outlier")]

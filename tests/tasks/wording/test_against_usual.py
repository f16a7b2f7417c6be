"""The words that only a run with a baseline has: one wild record, the mean, holidays and neighbours."""

import re
from datetime import datetime

import polars as pl
import pytest

from _ivflow.tasks.wording.facts import Bounds
from _ivflow.tasks.wording.story import described, usual_for
from tests.fleet import MONITORED, day, during, machines, scaled


@pytest.mark.parametrize(
    ("own", "runners_up", "ending"),
    [
        ((-12, 1126), (-9, 153), "without it, delay reaches 153"),
        ((-900, 140), (-11, 120), "without it, delay goes down to -11"),
        ((-12, 1126), (-9, 1126), None),  # two records
        ((-12, 99_000), (-9, 900), None),  # the runner-up is wild too
        ((140, 1126), (145, 153), None),  # all records are high
        ((-12, 200), (-9, 140), None),  # the bound is not far out
        ((-12, 1126), None, None),  # an aggregate, or two records in all
    ],
)
def test_one_record_is_blamed_only_if_the_rest_are_usual(own, runners_up, ending):
    text = described("delay", Bounds(own, (-10, 150), 12, "usual", runners_up=runners_up))
    assert text.partition(". One record accounts for this: ")[2] == (ending or "")


def test_a_holiday_follows_the_time_of_day():
    bucket = datetime(2025, 12, 25, 3)
    assert usual_for("web-1", bucket, "1h", "Christmas Day") == "usual for web-1 at 03:00 on Christmas Day"


def test_the_explanation_and_the_alert_name_one_record(empty):
    wild = (pl.col("host") == "web-0") & (pl.col("time") == day(29).replace(hour=12))
    records = scaled(scaled(machines(30, hosts=3), wild, 10), during("web-1", 29), 3)
    empty.configure(MONITORED + "[alerts]").write(records).run()
    runner_up = records.filter(during("web-0", 29))["cpu"].sort()[-2]
    story = empty.cli("explain", "web-0 / 2025-04-01").out
    for text in (
        story,
        empty.value("SELECT text FROM explanations WHERE unit = 'web-0 / 2025-04-01'"),
        empty.value("SELECT text FROM alerts WHERE entity = 'web-0'"),
    ):
        figure = text.split("One record accounts for this: without it, cpu reaches ")[1].split()[0]
        assert float(figure.rstrip(".")) == pytest.approx(runner_up, abs=0.05)
    assert "One record" not in empty.value("SELECT text FROM alerts WHERE entity = 'web-1'")


def test_a_mean_that_moves_between_the_usual_bounds_is_named_and_alerts_in_its_direction(empty):
    """All records but two move to near the upper bound."""
    records = machines(30, hosts=3)
    own = records.filter(during("web-0", 29))["cpu"]
    inside = during("web-0", 29) & (pl.col("cpu") > own.min())
    records = records.with_columns(cpu=pl.when(inside).then(own.max()).otherwise("cpu"))
    rule = '[alerts]\nat_least = "mild"\n[alerts.variables.cpu]\ndirection = "up"\n'
    empty.configure(MONITORED + rule).write(records).run()
    unit = "web-0 / 2025-04-01"
    cell = f"WHERE unit = '{unit}' AND variable = 'cpu'"
    assert empty.value(f"SELECT reading FROM cells {cell}") == "higher on average than usual"
    assert empty.value(f"SELECT usual_average FROM baseline {cell}") == pytest.approx(20, abs=0.15)
    for text in (
        empty.cli("explain", unit).out,
        empty.value(f"SELECT text FROM explanations WHERE unit = '{unit}'"),
        empty.value("SELECT text FROM alerts WHERE entity = 'web-0'"),
    ):
        mean, usual = re.search(r"averages ([\d.]+), against a usual ([\d.]+), and spans", text).groups()
        assert float(mean) == pytest.approx((own.min() + 23 * own.max()) / 24, abs=0.01)
        assert float(usual) == pytest.approx(20, abs=0.15)


def test_too_few_inner_values_are_no_warning_where_the_model_ignores_them(empty):
    empty.configure(MONITORED).write(machines(10, hosts=2, hours=12)).run(to_stage="latent")
    assert "strictly inside" not in empty.warnings()
    empty.run("fit.shrinkage=0", to_stage="latent")
    assert "strictly inside" in empty.warnings()

"""The words that only a run with a baseline has: one wild record, holidays and neighbours."""

from datetime import datetime

import duckdb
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


def test_the_explanation_and_the_alert_name_one_record_and_stored_holidays_and_neighbours_show(empty):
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

    with duckdb.connect(empty.database) as client:
        client.execute(
            "UPDATE _store.baseline SET holiday = 'Founding Day' WHERE unit LIKE '%2025-04-01';"
            "DELETE FROM _store.neighbours;"
            "UPDATE _store.outputs SET manifest ="
            """ json_merge_patch(manifest, '{"tables": {"neighbours": 4}}')"""
            " WHERE stage = 'explain';"
            "INSERT INTO _store.neighbours BY NAME"
            " SELECT output_id, 'web-0 / 2025-04-01' AS unit, neighbour, rank, rank AS distance2"
            " FROM _store.outputs, (VALUES ('web-0 / 2025-03-03', 2), ('web-0 / 2025-03-17', 1),"
            " ('web-2 / 2025-03-05', 3), ('web-0 / 2025-03-09', 4)) t(neighbour, rank)"
            " WHERE stage = 'explain'"
        )
    story = empty.cli("explain", "web-0 / 2025-04-01").out
    assert "usual for web-0 on Founding Day is " in story
    assert "Most like: 2025-03-17, 2025-03-03 and web-2 / 2025-03-05." in story


def test_too_few_inner_values_are_no_warning_where_the_model_ignores_them(empty):
    empty.configure(MONITORED).write(machines(10, hosts=2, hours=12)).run(to_stage="latent")
    assert "strictly inside" not in empty.warnings()
    empty.run("fit.shrinkage=0", to_stage="latent")
    assert "strictly inside" in empty.warnings()

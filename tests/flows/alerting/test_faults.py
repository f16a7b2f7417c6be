"""No fault hides behind another, and none is called over while it lasts."""

from datetime import timedelta

import numpy as np
import polars as pl
import pytest

import ivflow
from tests.browsing import written
from tests.fleet import day

CONFIG = '[source]\npaths = ["data.csv"]\nunit = "shop"\ntime = "time"\nevery = "{}"\n[alerts]\n'
time, amount, fee = pl.col("time"), pl.col("amount"), pl.col("fee")


def payments(days, per_day=12, seed=0):
    rng, n = np.random.default_rng(seed), 3 * days * per_day
    times = [day(0) + timedelta(days=1) * k / per_day for k in range(days * per_day) for _ in "abc"]
    values = {"amount": rng.normal(50, 5, n).round(2), "fee": rng.normal(2, 0.1, n).round(3)}
    return pl.DataFrame({"time": times, "shop": [*"abc"] * (n // 3), **values})


def changed(records, name, value, first, end=999):
    is_hit = (pl.col("shop") == "a") & (time >= day(first)) & (time < day(end))
    return records.with_columns(pl.when(is_hit).then(value).otherwise(name).alias(name))


def night(project, records, number):
    run_id = project.write(records.filter(time < day(number))).run().run_id
    return project.column(f"SELECT text FROM alerts WHERE run_id = {run_id}")


def incidents(project):
    return project.rows("SELECT entity, top_variable, started, ended FROM incidents ORDER BY started")


@pytest.mark.slow
@pytest.mark.parametrize("factor", [100, 1.25])
def test_a_variable_that_goes_wrong_during_an_incident_gets_its_own(empty, factor):
    records = changed(changed(payments(58), "fee", fee * 2, 50), "amount", amount * factor, 54, 56)
    empty.configure(CONFIG.format("1d"))
    assert night(empty, records, 51)[0].startswith(f"a is unusual (extreme) since {day(50).date()}: fee")
    assert night(empty, records, 54) == []
    (told,) = night(empty, records, 55)
    assert told.startswith("a is also unusual")
    assert f"since {day(54).date()}: amount" in told
    assert night(empty, records, 56) == []
    assert night(empty, records, 58) == [
        f"Resolved: a's amount was unusual for 2 buckets from {day(54).date()}."
    ]
    assert incidents(empty) == [("a", "fee", day(50), None), ("a", "amount", day(54), day(55))]


@pytest.mark.slow
def test_a_mute_of_one_variable_covers_only_its_own_incident(empty):
    records = changed(changed(payments(56), "fee", fee * 2, 50), "amount", amount * 2, 54)
    night(empty.configure(CONFIG.format("1d")), records, 56)
    empty.cli("mute", "a", "--variable", "amount")
    assert "2 incidents, 1 open, 1 muted." in empty.cli("incidents").out
    assert "<h1>1 incident is open</h1>" in written(empty).read_text()
    empty.run()
    assert empty.rows("SELECT top_variable, status FROM incidents ORDER BY 1") == [
        ("amount", "muted"),
        ("fee", "open"),
    ]


@pytest.mark.parametrize("is_marked", [False, True])
@pytest.mark.slow
def test_a_new_level_of_one_variable_closes_no_incident_of_another(empty, is_marked):
    records = changed(changed(payments(66), "fee", fee * 2, 50), "amount", amount * 100, 52)
    empty.configure(CONFIG.format("1d"))
    assert [len(night(empty, records, number)) for number in (51, 53, 60)] == [1, 1, 0]
    if is_marked:
        empty.cli(
            "mark", empty.value("SELECT incident_id FROM incidents WHERE top_variable = 'fee'"), "new-normal"
        )
    assert sum(len(night(empty, records, number)) for number in (61, 64, 65)) == 1
    assert [each[1:] for each in incidents(empty)] == [
        ("fee", day(50), day(59 if is_marked else 63)),
        ("amount", day(52), None),
    ]


def test_an_alert_gives_the_time_of_its_figures(empty):
    records = changed(changed(payments(53), "amount", amount * 2, 50), "amount", amount * 2, 52)
    (told,) = night(empty.configure(CONFIG.format("1d")), records, 53)
    assert f"since {day(50).date()}; at {day(52).date()}: amount" in told


FAULTS = {"100 times": amount * 100, "a hundredth": amount / 100, "stuck": 49.5, "zero": 0.0, "missing": None}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.slow
def test_a_gross_fault_stays_open_past_the_history_and_ends_when_it_does(empty, fault):
    records = changed(payments(184), "amount", FAULTS[fault], 40, 180)
    empty.configure(CONFIG.format("1d") + '[baseline]\nhistory = "60d"\n')
    told = [text for number in (41, 60, 100, 140, 180) for text in night(empty, records, number)]
    assert len(told) == 1
    assert f"since {day(40).date()}" in told[0]
    assert night(empty, records, 184) == [f"Resolved: a was unusual for 140 buckets from {day(40).date()}."]


@pytest.mark.parametrize(("factor", "is_new_level"), [(2.5, True), (0.4, True), (3.5, False), (0.25, False)])
@pytest.mark.sampled(1)
def test_only_a_step_within_three_times_becomes_the_new_level(empty, factor, is_new_level):
    records = changed(payments(70), "amount", amount * factor, 40)
    assert len(night(empty.configure(CONFIG.format("1d")), records, 41)) == 1
    message = f"a has been at a new level for 14 buckets from {day(40).date()}, which now counts as usual."
    assert night(empty, records, 70) == [message] * is_new_level
    assert empty.column("SELECT status FROM incidents") == ["closed" if is_new_level else "open"]


@pytest.mark.parametrize(("rate", "is_new_level"), [(0.4, True), (0.08, True), (0.8, False)])
@pytest.mark.slow
def test_a_lasting_step_in_a_missing_rate_is_never_called_resolved(empty, rate, is_new_level):
    records = payments(75, 600).with_columns(country=pl.lit("PT"))
    chance = pl.lit(pl.Series(np.random.default_rng(1).random(records.height)))
    is_hit = (pl.col("shop") == "a") & (time >= day(40))
    records = records.with_columns(
        pl.when(chance > pl.when(is_hit).then(rate).otherwise(0.2)).then("country")
    )
    (told,) = night(empty.configure(CONFIG.format("1d")), records, 42)
    assert f"since {day(40).date()}" in told
    assert "country is missing" in told
    message = f"a has been at a new level for 14 buckets from {day(40).date()}, which now counts as usual."
    later = [text for number in (53, 55, 58, 75) for text in night(empty, records, number)]
    assert later == [message] * is_new_level
    assert empty.column("SELECT status FROM incidents") == ["closed" if is_new_level else "open"]


@pytest.mark.slow
def test_a_gross_fault_in_a_shop_that_rests_at_night_is_one_open_incident(empty):
    records = payments(60, 24).with_columns(amount * time.dt.hour().is_between(8, 19))
    empty.configure(CONFIG.format("1h")).write(changed(records, "amount", amount * 100, 35)).run()
    assert incidents(empty) == [("a", "amount", day(35) + timedelta(hours=8), None)]


def test_a_cost_that_jumps_early_and_stays_is_open_after_a_single_run(empty):
    cost = np.where(np.arange(31) < 11, 0.001, 450) * np.random.default_rng(0).normal(1, 0.03, 31)
    empty.write(pl.DataFrame({"time": map(day, range(31)), "shop": "a", "cost": cost}))
    empty.configure(CONFIG.format("1d")).run()
    assert incidents(empty) == [("a", "cost", day(11), None)]
    assert empty.value("SELECT count(*) FROM alerts") == 1


def test_a_spike_inside_the_interval_of_a_smooth_curve_is_told(empty):
    minute = np.arange(20 * 1440)
    values = (
        50 + 30 * np.sin(2 * np.pi * minute / 1440) + np.random.default_rng(0).normal(0, 0.2, len(minute))
    )
    values[19 * 1440 + 10 : 19 * 1440 + 13] += 4  # the curve rises by 8 in that hour
    times = [day(0) + timedelta(minutes=int(each)) for each in minute]
    records = pl.DataFrame({"time": times, "shop": "a", "load": values}).sample(
        fraction=1, shuffle=True, seed=0
    )
    empty.configure(CONFIG.format("1h")).write(records).run()
    assert incidents(empty) == [("a", "load", day(19), day(19))]
    assert "It jumps from one record to the next, 6 times as far" in empty.value("SELECT text FROM incidents")


@pytest.mark.slow
def test_a_false_alarm_is_a_label_that_changes_no_judgment(empty):
    empty.configure(CONFIG.format("1d")).write(changed(payments(52), "amount", amount * 2, 50, 51)).run()
    name, scores = empty.value("SELECT incident_id FROM incidents"), empty.rows("FROM scores ORDER BY unit")
    assert "only a label" in empty.cli("mark", name, "false-alarm").out
    empty.run()
    assert empty.rows("FROM scores ORDER BY unit") == scores
    assert "false-alarm" in empty.cli("incidents").out
    said = empty.cli("backtest", "--from", str(day(51).date())).out
    assert "Of 1 incident marked false-alarm, it keeps 1" in said


@pytest.mark.parametrize("cause", ["numbers", "words"])
@pytest.mark.slow
def test_a_given_column_says_what_to_expect_and_is_not_judged(empty, cause):
    number = (time - day(0)).dt.total_days()
    promo = (number % 11 < 2) & ((pl.col("shop") != "c") | (number > 70))  # c has its first one late
    records = payments(80).with_columns(amount * (1 + 1.5 * promo), promo=promo.cast(pl.Int8))
    config = CONFIG.format("1d") + '[baseline]\ngiven = ["promo"]\n'
    if cause == "words":
        records = records.with_columns(promo=pl.when(promo).then(pl.lit("sale")).otherwise(pl.lit("No")))
    records = changed(records, "amount", amount / 2.5, 66, 67)  # a promotion that sold no more
    empty.configure(config).write(records).run()
    assert incidents(empty) == [("a", "amount", day(66), day(66))]
    assert "promo" not in empty.column("SELECT variable FROM shapley")
    assert empty.cli("report").status == empty.cli("explain", f"a / {day(66).date()}").status == 0
    empty.configure(config + "[fit]\nfrom_run = 1\n").run()
    assert empty.column("SELECT unit FROM outliers") == [f"a / {day(66).date()}"]


def test_an_unknown_given_column_is_named(empty):
    empty.configure(CONFIG.format("1d") + '[baseline]\ngiven = ["fees"]\n').write(payments(20))
    with pytest.raises(ivflow.InputError, match=r'baseline\.given.*"fees"'):
        empty.run()

"""What the monitoring method takes to be ordinary, and what it must still find."""

from datetime import date

import numpy as np
import pytest

from benchmarks.generated import START, alerts, calendar, flagged
from ivcore import IMCD, Baseline, IntervalData


def numbers(values):
    return IntervalData.from_bounds(values, values)


def fleet(rng, factor, days, start):
    """12 entities at levels from 10 to 1,000, with quiet weekends. Gives verdicts and faulty units."""
    level = np.geomspace(10, 1000, 12)[:, None, None] * rng.uniform(0.5, 2, (12, 1, 4))
    weekday = np.where(np.arange(70) % 7 > 4, 0.7, 1)[:, None, None, None]
    values = level * weekday * rng.normal(1, 0.02, (70, 12, 1, 4)) * rng.normal(1, 0.05, (70, 12, 48, 4))
    faulty = np.zeros((70, 12), dtype=bool)
    faulty[start : start + days, rng.integers(12)] = True
    values[faulty, :, 1] *= factor
    values = values.reshape(840, 48, 4)
    data = IntervalData.from_bounds(values.min(axis=1), values.max(axis=1), mean=values.mean(axis=1))
    return alerts(data, n_records=np.full(840, 48), **calendar(840, 12)).verdict, faulty.ravel()


@pytest.mark.parametrize("days", [1, 3, 7])
@pytest.mark.parametrize(("factor", "verdicts"), [(1.5, {"mild", "extreme"}), (2, {"extreme"})])
def test_a_fault_in_a_fleet_is_flagged_on_each_of_its_days(factor, verdicts, days):
    for start in (33, 70 - days):
        verdict, faulty = fleet(np.random.default_rng([days, start]), factor, days, start)
        assert set(verdict[faulty]) <= verdicts


@pytest.mark.slow
def test_few_runs_on_that_fleet_flag_any_other_unit():
    runs = [fleet(np.random.default_rng(start), 1.5, (1, 3, 7)[start % 3], start) for start in range(64)]
    assert all((verdict[faulty] != "regular").all() for verdict, faulty in runs)
    assert np.mean([(verdict[~faulty] != "regular").any() for verdict, faulty in runs]) <= 0.05


@pytest.mark.parametrize(
    ("law", "parameters"), [("lognormal", (3, 0.8)), ("gamma", (2, 10)), ("poisson", (4,))]
)
def test_a_few_skewed_records_are_little_evidence_unless_the_fault_is_gross(law, parameters):
    rng = np.random.default_rng(0)
    sizes = np.geomspace(1, 1000, 1500).astype(int)
    values = getattr(rng, law)(*parameters, (sizes.sum(), 3)).astype(float)
    values[0, 0] = 100 * values.max()
    data = IntervalData.from_records(values, np.repeat(range(1500), sizes))
    residuals = Baseline().fit_transform(data, n_records=sizes)
    flags = IMCD(shrinkage="auto").fit(residuals).detect(residuals, rule="alert").verdict != "regular"
    assert flags[0]
    assert flags[1:][sizes[1:] <= 2].mean() <= flags[sizes >= 100].mean() <= 0.01
    assert residuals.usual_lower.min() >= 0


def test_hours_at_rest_do_not_narrow_the_scale_of_the_others():
    hour = np.arange(24 * 30) % 24
    values = np.where(hour < 12, 0, np.random.default_rng(0).normal(100, 10, len(hour)))
    residuals = Baseline().fit_transform(numbers(values), **calendar(len(hour), 1, hours=1))
    assert np.median(residuals.scale[hour >= 12]) == pytest.approx(10, rel=0.2)


FOUNDERS_DAYS = [date(year, 5, 15) for year in (2024, 2025, 2026, 2028, 2029)]  # all on weekdays
JUBILEE, NEW_HOLIDAY = date(2025, 9, 10), date(2029, 5, 22)
HOLIDAYS = dict.fromkeys(FOUNDERS_DAYS, "Founders' Day") | {JUBILEE: "Jubilee", NEW_HOLIDAY: "Peace Day"}


def calls(shares):
    """1,000 a day up to April 2029, four times that on each 1st, and these shares of it on some days."""
    days = np.arange(START, np.datetime64("2029-04-20"))
    values = np.random.default_rng(0).normal(1000, 30, len(days))
    values *= [shares.get(day, 4 if day.day == 1 else 1) for day in days.tolist()]
    baseline = Baseline(holidays=HOLIDAYS).fit(numbers(values), time=days)
    model = IMCD(shrinkage="auto").fit(baseline.residuals_)
    found = model.detect(baseline.residuals_, rule="alert")
    return baseline, found, model, days[found.verdict != "regular"].tolist()


QUIET = dict.fromkeys([*FOUNDERS_DAYS, JUBILEE], 0.3)


def test_a_holiday_is_judged_leniently_only_until_it_has_been_seen():
    busy, ordinary = FOUNDERS_DAYS[3], date(2027, 3, 10)
    assert calls(QUIET)[-1] == []
    assert calls(QUIET | {busy: 1, ordinary: 0.3})[-1] == [ordinary, busy]
    assert calls(QUIET | {JUBILEE: 20})[-1] == [JUBILEE]


@pytest.mark.parametrize(
    ("day", "usual", "regular", "faulty"),
    [
        (date(2029, 4, 25), 1000, 1000, 300),
        (date(2029, 5, 1), 4000, 4000, 1000),
        (FOUNDERS_DAYS[-1], 300, 300, 1000),
        (NEW_HOLIDAY, 1000, 300, 20_000),
    ],
)
def test_later_units_are_judged_by_their_kind_of_day(day, usual, regular, faulty):
    baseline, found, model, _ = calls(QUIET)
    later = baseline.transform(numbers([regular, faulty]), time=[day, day])
    assert later.usual_lower[:, 0] == pytest.approx(usual, rel=0.1)
    assert (model.distance2(later) > found.mild.other).tolist() == [False, True]


def pump(share, *hours):
    """The flags for flow and pressure, which are 40 higher in this share of the hours, at no fixed times."""
    rng = np.random.default_rng(0)
    values = rng.standard_normal((1000, 2)) + 40 * (rng.random((1000, 1)) < share)
    values[700 : 700 + len(hours)] = np.reshape(hours, (-1, 2))
    return np.flatnonzero(flagged(numbers(values), **calendar(1000, 1, hours=1))).tolist()


def unmet(reason, *values):
    return pytest.param(*values, marks=pytest.mark.xfail(reason=reason, strict=True))


@pytest.mark.parametrize("share", [0.15, 0.3, unmet("the first view flags a state outside the bulk", 0.05)])
def test_a_rare_but_regular_state_is_not_flagged(share):
    assert pump(share) == []


@pytest.mark.parametrize("fault", [(40, 0), unmet("both views whiten the gap between the states", (20, 20))])
def test_a_fault_between_two_states_is_flagged(fault):
    assert pump(0.5, fault) == [700]


def test_where_nothing_has_moved_yet_all_is_regular():
    found = alerts(numbers(np.tile([41.2, 63.5], 100)), **calendar(200, 2))
    assert (found.distance2.max(), found.outliers) == (0, [])


def test_a_nightly_job_is_regular_before_it_has_as_many_like_it_as_a_unit_has_neighbours():
    rng, units = np.random.default_rng(0), calendar(7 * 24, 1, hours=1)
    values = rng.normal(100, 1, (7 * 24, 2))
    values[3::24, 0] += 60
    assert not flagged(Baseline(season="day").fit_transform(numbers(values), **units)).any()


def test_a_weekly_job_is_regular_after_five_weeks_and_its_absence_is_not():
    rng, units = np.random.default_rng(0), calendar(6 * 168, 1, hours=1)
    values = rng.normal(100, 1, (6 * 168, 2))
    values[3 : 5 * 168 : 168, 0] += 40
    assert np.flatnonzero(flagged(numbers(values), **units)).tolist() == [5 * 168 + 3]

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks import generated
from benchmarks.generated import START, calendar, flagged
from ivcore import IMCD, Baseline, DataError, DataWarning, IntervalData
from ivcore._baseline.medians import Grouping, Trailing

HOURS = 24 * 30


def servers(seed=0, n=2 * HOURS):
    """Two servers by the hour, at levels 30 and 3,000, with a daily wave in x. Gives centres and units."""
    rng, units = np.random.default_rng(seed), calendar(n, 2, hours=1)
    hour, level = np.arange(n) // 2 % 24, np.array([30.0, 3000.0])[units["entity"]]
    center = level[:, None] * (1 + 0.02 * rng.standard_normal((n, 2)))
    center[:, 0] += level * np.sin(hour / 24 * 2 * np.pi) / 3
    return center, level[:, None] * (0.1 + 0.005 * rng.standard_normal((n, 2))), units


@given(st.lists(st.tuples(st.integers(0, 3), st.none() | st.integers(-5, 5)), min_size=1, max_size=40))
def test_grouped_medians_are_those_of_the_definition(rows):
    keys, values = np.array(rows, dtype=float).T
    groups = Grouping(keys.astype(np.int64))
    others, whole = groups.medians_of_others(values[None])
    for row, key in enumerate(keys):
        own = (keys == key) & ~np.isnan(values)
        if own.any():
            assert whole[0, groups.codes[row]] == np.median(values[own])
        own[row] = False
        if own.any():
            assert others[0, row] == np.median(values[own])


def test_a_trailing_median_looks_back_only_and_its_first_periods_share_a_window():
    values = np.array([[1, 2, 9, np.nan, 4, 20, 7, 7, 8.0]])
    level, last = Trailing(np.array([0] * 6 + [1] * 3), np.array([*range(6), *range(3)]), 3).of(values)
    assert level.tolist() == [[2, 2, 2, 2, 2, 4, 7, 7, 7]]
    assert last.tolist() == [[9, 7]]


def test_a_value_that_is_usual_by_day_or_for_another_entity_is_a_fault_at_night():
    center, width, units = servers()
    night = 2 * (24 * 20 + 18)
    center[night, 0] = 38  # its peak is 40, and its trough, at this hour, 20
    data = IntervalData.from_centers(center, width)
    residuals = Baseline().fit_transform(data, **units)
    assert IMCD(shrinkage="auto").fit(residuals).detect(residuals, rule="alert").outliers == [night]
    assert (residuals.usual_lower[night, 0], residuals.usual_upper[night, 0]) == pytest.approx(
        (18.5, 21.5), abs=1
    )


def test_a_nightly_job_is_usual_until_it_fails_to_run():
    center, width, units = servers()
    job = np.flatnonzero((np.arange(len(center)) // 2 % 24 == 3) & (units["entity"] == 0))
    height = np.zeros(len(center))
    height[job] = np.random.default_rng(1).normal(100, 8, len(job))
    height[job[-2]] = 0
    data = IntervalData.from_centers(np.c_[center, height / 2], np.c_[width, height])
    assert np.flatnonzero(flagged(data, **units)).tolist() == [job[-2]]


@pytest.mark.parametrize(("origin", "other_origin"), [(0, 0), (1e4, 3e4)])
def test_residuals_do_not_depend_on_order_or_scale_nor_below_zero_on_origin(origin, other_origin):
    """For an amount the origin matters, as its noise may grow with it."""
    center, width, units = servers(n=HOURS)
    plain = Baseline().fit_transform(IntervalData.from_centers(center - origin, width), **units)
    order = np.random.default_rng(0).permutation(HOURS)
    moved = IntervalData.from_centers((center[order] - other_origin) * 1e-9, width[order] * 1e-9)
    other = Baseline().fit_transform(moved, **{name: each[order] for name, each in units.items()})
    np.testing.assert_allclose(other.center, plain.center[order], atol=1e-6)
    np.testing.assert_allclose(other.range, plain.range[order], atol=1e-6)


@pytest.mark.parametrize("days", [1, 3, 7])
@pytest.mark.parametrize("factor", [1.5, 1000])
@pytest.mark.parametrize(("entities", "hours"), [(1, 24), (6, 24), (2, 6)])
def test_a_fault_does_not_hide_by_lasting_or_being_huge(entities, hours, factor, days):
    for start in (0, 33, 70 - days):
        data, units, faulty = generated.lasting_fault(
            np.random.default_rng(start),
            entities=entities,
            hours=hours,
            factor=factor,
            days=days,
            start=start,
        )
        flags = flagged(data, **units)
        assert flags[faulty].all()
        assert flags[~faulty].mean() < 0.02


@pytest.mark.parametrize("days", [1, 7])
def test_a_constant_that_moves_is_flagged_on_each_day_and_blips_that_recur_are_not(days):
    rng = np.random.default_rng(0)
    values = np.c_[rng.standard_normal(70), np.full(70, 8.0), 0.2 * (np.arange(70) % 19 == 3)]
    values[50 : 50 + days, 1] *= 1.5
    flags = flagged(IntervalData.from_bounds(values, values), **calendar(70, 1))
    assert np.flatnonzero(flags).tolist() == list(range(50, 50 + days))


def test_a_stuck_sensor_is_flagged():
    values = np.random.default_rng(0).normal(50, 1, (160, 24, 2))
    values[-1, :, 0] = 50
    data = IntervalData.from_bounds(values.min(axis=1), values.max(axis=1))
    assert np.flatnonzero(flagged(data, **calendar(160, 4))).tolist() == [159]


def test_an_old_huge_fault_does_not_hide_a_later_one():
    values = np.random.default_rng(0).normal(100, 3, (70, 2))
    values[10:13, 0], values[60, 0] = 1e6, 150
    assert np.flatnonzero(flagged(IntervalData.from_bounds(values, values), **calendar(70, 1))).tolist() == [
        10,
        11,
        12,
        60,
    ]


def test_growth_is_followed_and_frozen_at_its_last_level():
    day = np.arange(200)
    values = 100 + day + np.random.default_rng(0).standard_normal(200)
    baseline = Baseline(season="none").fit(IntervalData.from_bounds(values, values), **calendar(200, 1))
    assert baseline.residuals_.usual_lower[150, 0] == pytest.approx(250, abs=2)
    later = baseline.transform(IntervalData.from_bounds([400], [400]), entity=[0], time=[START + 300])
    assert later.usual_lower[0, 0] == pytest.approx(300, abs=2)


@pytest.mark.parametrize("lognormal", [False, True])
def test_small_units_are_no_farther_than_large_ones(lognormal):
    sizes = np.geomspace(3, 2000, 400).round().astype(int)
    data = generated.records(np.random.default_rng(0), sizes, 3, lognormal=lognormal)
    found = generated.alerts(data, n_records=sizes)
    assert len(found.outliers) <= 4
    assert 0.5 < np.median(found.distance2[:100]) / np.median(found.distance2[-100:]) < 1.3
    unsized = generated.alerts(data, n_records=np.ones(400))
    assert np.median(unsized.distance2[:100]) > 1.3 * np.median(unsized.distance2[150:250])


def test_size_leaves_a_total_alone():
    sizes = np.geomspace(10, 1000, 101).round()
    residuals = Baseline().fit_transform(
        IntervalData.from_bounds(sizes, sizes), n_records=sizes, totals=["x1"]
    )
    np.testing.assert_allclose(residuals.usual_lower, 100)


def test_excluded_units_are_scored_and_change_nothing_else():
    center, width, units = servers(n=HOURS)
    exclude = (np.arange(HOURS) > 200) & (np.arange(HOURS) < 500)

    def distances(shift):
        data = IntervalData.from_centers(center + shift * exclude[:, None], width)
        return generated.alerts(data, exclude=exclude, **units)

    before, after = distances(0), distances(1e4)
    np.testing.assert_array_equal(before.distance2[~exclude], after.distance2[~exclude])
    assert after.mild == before.mild
    assert (after.verdict[exclude] == "extreme").all()


def test_a_new_entity_is_named_and_not_scored():
    center, width, units = servers(n=100)
    names = ["new" if row > 96 else f"old{code}" for row, code in enumerate(units["entity"])]
    with pytest.warns(DataWarning, match="not scored.*new"):
        baseline = Baseline().fit(IntervalData.from_centers(center, width), entity=names, time=units["time"])
    assert (baseline.too_new_, list(baseline.residuals_.units)) == (["new"], list(range(97)))


@pytest.mark.parametrize(
    ("settings", "units", "cause"),
    [
        ({"season": "week"}, {}, "needs the time"),
        ({"season": "day"}, calendar(20, 1), "buckets shorter than a day"),
        ({}, {"time": np.arange(20)}, "a date or a timestamp"),
        ({}, {"entity": [1, 2]}, "each of the 20 units"),
        ({}, {"entity": range(20)}, "no entity has a baseline"),
    ],
)
def test_what_cannot_work_says_why(settings, units, cause):
    with pytest.raises(DataError, match=cause):
        Baseline(**settings).fit(IntervalData.from_bounds(np.arange(20), np.arange(20) * 2), **units)


def test_two_threads_learn_what_one_does(monkeypatch):
    values = np.random.default_rng(0).normal(100, 5, (300, 5))
    data, days = IntervalData.from_bounds(values, values + 1), np.datetime64("2025-01-01") + np.arange(300)
    alone = Baseline().fit_transform(data, time=days)
    monkeypatch.setattr("ivcore._baseline.estimator._UNITS_FOR_TWO_THREADS", range(1000))
    np.testing.assert_array_equal(Baseline().fit_transform(data, time=days).center, alone.center)

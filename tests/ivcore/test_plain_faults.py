"""What the monitoring model must see, or must take for ordinary, in single series."""

import numpy as np
import pytest

from ivcore import IMCD, Baseline, IntervalData

START = np.datetime64("2025-01-06T00")


def judged(values, step="D", **more):
    """`values` is (buckets, entities) or (buckets, entities, variables)."""
    n, k = values.shape[:2]
    flat = values.reshape(n * k, -1).astype(float)
    about = {
        "entity": np.tile(np.arange(k), n),
        "time": START + np.arange(n).repeat(k) * np.timedelta64(1, step),
    }
    residuals = Baseline().fit_transform(IntervalData.from_bounds(flat, flat), **about, **more)
    model = IMCD(shrinkage="auto", random_state=0).fit(residuals)
    return residuals, model, model.detect(residuals, rule="alert").verdict.reshape(n, k)


def flagged(values, step="D", **more):
    return np.argwhere(judged(values, step, **more)[2] != "regular").tolist()


@pytest.mark.parametrize("p", [3, 30, 200])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.sampled(3)
def test_one_variable_far_out_is_flagged_among_any_number(p, seed):
    values = np.random.default_rng(seed).normal(100, 1, (90, 6, p))
    values[70, 0, 1], values[50, 3, 2] = 108, 86
    residuals, model, verdicts = judged(values)
    assert np.argwhere(verdicts != "regular").tolist() == [[50, 3], [70, 0]]
    explanation = model.explain(residuals)
    assert explanation.values[70 * 6].argmax() == 1
    np.testing.assert_allclose(explanation.values.sum(axis=1), model.distance2_, rtol=1e-9)


@pytest.mark.parametrize("mean", [0.3, 2, 6, 40])
@pytest.mark.parametrize("step", "hD")
def test_counts_repeat_and_are_zero_by_chance(mean, step):
    values = np.random.default_rng(0).poisson(mean, (400, 5, 4))
    assert not judged(values, step)[0]._usual.is_odd.any()


def test_a_first_zero_among_large_noisy_counts_is_flagged():
    values = np.random.default_rng(0).uniform(10_000, 45_000, (100, 3))
    values[80, 1] = 0
    assert flagged(values) == [[80, 1]]


def test_a_setting_that_seldom_changes_is_not_frozen():
    values = np.repeat([5, 6, 5, 6], [30, 20, 40, 210])[:, None]
    assert not judged(values, "h")[0]._usual.is_odd.any()


@pytest.mark.parametrize(
    ("period", "step", "n"), [(7, "h", 600), (10, "D", 150), (21, "D", 250), (36, "h", 800)]
)
def test_any_period_is_learnt_and_serves_later_units(period, step, n):
    peaks = np.arange(n + period) % period == 3
    values = (
        np.random.default_rng(period).normal(1, 0.04, (n + period, 1)) * np.where(peaks, 300, 100)[:, None]
    )
    values[missed := np.flatnonzero(peaks[:n])[-2]] = 100
    assert flagged(values[:n], step) == [[missed, 0]]
    time = START + np.arange(n + period) * np.timedelta64(1, step)
    past, later = (IntervalData.from_bounds(each, each) for each in np.split(values, [n]))
    usual = Baseline().fit(past, time=time[:n]).transform(later, time=time[n:]).usual_lower[:, 0]
    np.testing.assert_allclose(usual, np.where(peaks[n:], 300, 100), rtol=0.1)


def test_an_entity_that_parts_from_its_peers_is_flagged_and_so_is_a_move_that_all_share():
    rng = np.random.default_rng(0)
    weather = rng.uniform(0.4, 1, (120, 1))
    weather[100], weather[60] = 1, 4
    values = weather * [50, 80, 100, 120] * rng.normal(1, 0.015, (120, 4))
    values[100, 2] *= 0.7  # as on an ordinary day
    assert flagged(values) == [[60, 0], [60, 1], [60, 2], [60, 3], [100, 2]]


def test_a_usual_value_is_one_that_the_entity_can_have():
    rng, n = np.random.default_rng(0), 600
    sizes = rng.integers(1, 40, n) * np.tile([1, 5], n // 2)
    records = [
        rng.choice([96, 229, 544] if row % 2 == 0 else [200, 900, 2500], size)
        for row, size in enumerate(sizes)
    ]
    data = IntervalData.from_bounds([[each.min()] for each in records], [[each.max()] for each in records])
    residuals = Baseline().fit_transform(data, entity=[0, 1] * (n // 2), n_records=sizes)
    assert residuals.usual_lower[::2].min() >= 96 - 1e-9
    assert residuals.usual_upper[::2].max() <= 544 + 1e-9

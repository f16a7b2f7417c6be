import json
import math
from dataclasses import asdict

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

from ivcore import DataError, DataWarning, Farness
from ivcore._cutoffs.farness import inverse_yeo_johnson, yeo_johnson
from ivcore._cutoffs.minimize import minimize_bounded
from tests.ivcore.samples import seeds


@given(seeds, st.integers(1, 20), st.sampled_from([0.5, 0.9, 0.95]))
def test_cutoff_inverts_farness(seed, degrees, level):
    farness = Farness.fit(np.random.default_rng(seed).chisquare(degrees, 100))
    assert farness(farness.cutoff(level)) == pytest.approx(level)


@given(
    st.lists(st.sampled_from([1, 1 + 1e-15, 2, 3.5]) | st.floats(0, 1e60) | st.floats(0, 1e308), max_size=30)
)
def test_farness_of_awkward_distances_is_finite_and_in_order(others):
    distance2 = np.sort([1, 2, *others])
    values = Farness.fit(distance2)(distance2)
    assert (np.diff(values) >= 0).all()
    assert 0 <= values[0] <= values[-1] <= 1


def test_an_unreachable_level_has_no_cutoff():
    bounded = Farness(location=5, scale=2, power=-1, transformed_location=0, transformed_scale=1)
    assert bounded(1e300) < 0.95
    assert bounded.cutoff(0.95) == math.inf


@pytest.mark.parametrize("value", [0.0, 3.0])
def test_equal_distances_flag_nothing(value):
    with pytest.warns(DataWarning, match="equally far"):
        assert Farness.fit([value] * 10).cutoff(0.9) > value


def test_one_large_distance_among_equal_ones_is_flagged():
    assert 1 < Farness.fit([1] * 50 + [40]).cutoff(0.95) < 40


@pytest.mark.parametrize("distance2", [[], [1, np.nan]])
def test_unusable_distances_are_refused(distance2):
    with pytest.raises(DataError):
        Farness.fit(distance2)


def test_a_fit_survives_json():
    farness = Farness.fit(np.random.default_rng(0).chisquare(4, 50))
    assert {type(value) for value in asdict(farness).values()} == {float}
    assert Farness(**json.loads(json.dumps(asdict(farness)))) == farness


@pytest.mark.parametrize("power", [-2, 0, 0.5, 1, 2, 4])
@pytest.mark.parametrize("x", [-3, 0, 0.2, 7])
def test_the_transform_has_an_inverse(x, power):
    assert inverse_yeo_johnson(yeo_johnson(np.array([x]), power)[0], power) == pytest.approx(x)


@given(seeds)
@example(858)  # a vertex falls on a bound
def test_the_minimiser_picks_the_same_local_minimum_as_scipy(seed):
    frequency, phase, slope = np.random.default_rng(seed).uniform([0.1, 0, -1], [6, 6, 1])

    def wavy(x):
        return math.sin(frequency * x + phase) + slope * x

    theirs = minimize_scalar(wavy, bounds=(-4, 6), method="bounded", options={"xatol": 1e-4})
    assert minimize_bounded(np.vectorize(wavy), [(-4, 6)], 1e-4)[0] == pytest.approx(theirs.x, abs=1e-7)


def test_rows_fitted_together_get_the_fits_they_get_alone():
    rng = np.random.default_rng(0)
    rows = np.array([rng.chisquare(3, 80), rng.lognormal(size=80), 9 - rng.gamma(1, size=80) ** 0.5] * 2)
    rows[4, :5] = 0
    for row, together in zip(rows, Farness._fit_rows(rows), strict=True):
        assert asdict(together) == pytest.approx(asdict(Farness.fit(row)))


@pytest.mark.parametrize("bulk", [np.ones(50), np.linspace(1, 9, 50), np.linspace(1e-9, 2e-9, 50)])
@pytest.mark.parametrize("huge", [1e200, 1.7e308])
def test_a_huge_distance_overflows_nothing(bulk, huge):
    farness = Farness.fit([*bulk, huge])
    assert np.isfinite(list(asdict(farness).values())).all()
    assert farness(np.median(bulk)) < farness(huge) <= 1


def test_order_statistics_stand_in_for_very_many_distances(monkeypatch):
    distance2 = np.random.default_rng(0).chisquare(6, 100_000)
    thinned = Farness.fit(distance2).cutoff(0.95)
    monkeypatch.setattr("ivcore._cutoffs.farness._POWER_SAMPLE", len(distance2))
    assert thinned == pytest.approx(Farness.fit(distance2).cutoff(0.95), rel=1e-3)

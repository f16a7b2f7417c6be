import pickle
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from ivcore import IMCD, DataError, DataWarning, Estimate, IntervalData
from tests.ivcore.samples import correlated, from_centers, mapped, seeds


def robust_distances(data):
    return IMCD().fit(data).distance2(data)


@settings(max_examples=10)
@given(seeds)
def test_search_finds_the_best_of_all_subsets(seed):
    data = correlated(12, 2, seed, outliers=2)
    best = min(
        Estimate.of(data, np.isin(range(12), rows)).log_determinant for rows in combinations(range(12), 9)
    )
    assert IMCD(random_state=seed).fit(data).raw_log_determinant_ == pytest.approx(best)


@pytest.mark.parametrize(("n", "p"), [(40, 1), (200, 5), (700, 3), (3000, 4), (30_000, 3)])
def test_a_fifth_of_outliers_stays_out_of_a_converged_subset(n, p):
    data = correlated(n, p, outliers=n // 5)
    model = IMCD().fit(data)
    assert model.raw_support_.sum() == n * 3 // 4
    assert not model.raw_support_[: n // 5].any()
    raw = model.raw_estimate_.distance2(data)
    assert raw[model.raw_support_].max() <= raw[~model.raw_support_].min()


@settings(max_examples=15)
@given(seeds, st.lists(st.sampled_from([1e-9, 1, 1e12]), min_size=3, max_size=3))
def test_scale_changes_no_distance(seed, scales):
    data = correlated(60, 3, seed, outliers=5)
    assert_allclose(robust_distances(mapped(data, lambda bounds: bounds * scales)), robust_distances(data))


def test_an_offset_like_epoch_seconds_changes_no_distance():
    data = mapped(correlated(60, 3, outliers=5), lambda bounds: np.round(bounds * 64))
    shifted = mapped(data, lambda bounds: bounds + np.array([1.7e9, 0, -1.7e9]))
    assert_allclose(robust_distances(shifted), robust_distances(data))


@pytest.mark.parametrize("sentinel", [1e9, 1e30])
def test_a_sentinel_value_in_every_variable_is_just_an_outlier(sentinel):
    data = mapped(correlated(60, 3), lambda bounds: np.vstack([[sentinel] * 3, bounds]))
    model = IMCD().fit(data)
    assert not model.support_[0]
    assert model.support_.sum() > 50


def test_duplicated_units_still_give_a_subset_of_the_exact_size():
    data = mapped(correlated(21, 2), lambda bounds: np.tile(bounds, (4, 1)))
    assert IMCD().fit(data).raw_support_.sum() == 63


def test_no_reweighting_keeps_the_raw_subset():
    model = IMCD(subset=0.57, reweight="none").fit(correlated(100, 3))
    assert_array_equal(model.support_, model.raw_support_)
    assert model.support_.sum() == 57


def test_a_full_subset_is_the_classical_estimate():
    data = correlated(50, 3)
    assert_allclose(IMCD(subset=1, reweight="none").fit(data).covariance_, Estimate.of(data).covariance)


def test_a_pickled_model_scores_units_it_has_not_seen():
    model, unseen = IMCD().fit(correlated(50, 3)), correlated(1, 3, seed=1)
    assert_array_equal(pickle.loads(pickle.dumps(model)).distance2(unseen), model.distance2(unseen))


def test_too_few_units_are_told_how_many_are_needed():
    with pytest.raises(DataError, match="7 for 4 variables, where at least 8"):
        IMCD().fit(correlated(7, 4))
    with pytest.warns(DataWarning, match="fewer than 20"):
        IMCD().fit(correlated(8, 4))


@pytest.mark.parametrize("n", [60, 2000])
@pytest.mark.parametrize(
    ("last_column", "names"),
    [
        (lambda x: np.full(len(x), 0.1), 'for "x3";'),
        (lambda x: np.where(np.arange(len(x)) % 10, 0, x[:, 2]), 'for "x3";'),
        (lambda x: 1.8 * x[:, 0] + 32, '"x1", "x3" are linearly related'),
    ],
    ids=["constant", "mostly zero", "copy"],
)
def test_a_singular_covariance_names_its_variables(n, last_column, names):
    full = correlated(n, 3)
    lower, upper = (np.column_stack([x[:, :2], last_column(x)]) for x in (full.lower, full.upper))
    with pytest.raises(DataError, match=names):
        IMCD().fit(IntervalData.from_bounds(lower, upper))


def test_all_zeros_are_refused():
    with pytest.raises(DataError, match='"x1", "x2"'):
        IMCD().fit(from_centers(np.zeros((30, 2)), 0))


@pytest.mark.parametrize("setting", [{"subset": 0.3}, {"reweight": "vote"}, {"level": 95}])
def test_bad_settings_are_named(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        IMCD(**setting).fit(correlated(30, 2))


def test_scoring_needs_a_fit():
    with pytest.raises(ValueError, match="not fitted"):
        IMCD().distance2(correlated(30, 2))

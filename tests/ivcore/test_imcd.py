import pickle
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.covariance import EmpiricalCovariance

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


@pytest.mark.parametrize("n", [60, 2000, 30_000])
@pytest.mark.parametrize(
    ("last_column", "names"),
    [
        (lambda x: np.full(len(x), 0.1), '"x3" is left out'),
        (lambda x: np.where(np.arange(len(x)) % 10, 0, x[:, 2]), 'same interval for "x3"'),
        (lambda x: 1.8 * x[:, 0] + 32, '"x3" is left out: it is a linear copy of "x1"'),
    ],
    ids=["constant", "mostly zero", "copy"],
)
def test_a_singular_covariance_names_its_variables(n, last_column, names):
    full = correlated(n, 3)
    lower, upper = (np.column_stack([x[:, :2], last_column(x)]) for x in (full.lower, full.upper))
    data = IntervalData.from_bounds(lower, upper)
    with pytest.warns(DataWarning, match=names):
        assert np.isfinite(IMCD().fit(data).distance2(data)).all()


@pytest.mark.parametrize("setting", [{"subset": 0.3}, {"reweight": "vote"}, {"level": 95}])
def test_bad_settings_are_named(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        IMCD(**setting).fit(correlated(30, 2))


def test_scoring_needs_a_fit():
    with pytest.raises(ValueError, match="not fitted"):
        IMCD().distance2(correlated(30, 2))


@given(seeds, st.permutations(range(3)), st.lists(st.floats(-1e4, 1e4), min_size=3, max_size=3))
def test_shifts_and_the_order_of_variables_change_no_distance(seed, order, shifts):
    data = correlated(40, 3, seed, outliers=3)
    moved = mapped(data, lambda bound: bound + shifts).take(variables=[data.variables[j] for j in order])
    assert_allclose(IMCD().fit(moved).distance2(moved), IMCD().fit(data).distance2(data), rtol=1e-7)


@given(seeds)
def test_zero_ranges_give_the_ordinary_mcd(seed):
    points = correlated(12, 2, seed, outliers=2).center
    best = min(
        (points[list(rows)] for rows in combinations(range(12), 9)),
        key=lambda subset: np.linalg.det(np.cov(subset.T)),
    )
    data = from_centers(points, 0)
    expected = EmpiricalCovariance().fit(best).mahalanobis(points)
    assert_allclose(IMCD(reweight="none").fit(data).distance2(data), expected)


@given(seeds, st.floats(0, 0.6))
def test_with_missing_cells_distances_stay_between_zero_and_the_full_ones_and_indices_add_up(seed, share):
    full = correlated(30, 4, seed)
    model = IMCD().fit(full)
    gaps = np.random.default_rng(seed).random(full.lower.shape) < share
    explanation = model.explain(mapped(full, lambda bound: np.where(gaps, np.nan, bound)))
    assert ((explanation.distance2 >= 0) & (explanation.distance2 <= model.distance2_ * (1 + 1e-12))).all()
    assert_allclose(np.nansum(explanation.values, axis=1), explanation.distance2, atol=1e-10)
    sums = [np.nansum(explanation.interactions(unit), axis=1) for unit in full.units]
    assert_allclose(sums, np.nan_to_num(explanation.values), atol=1e-10)

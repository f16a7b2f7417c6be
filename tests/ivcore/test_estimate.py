import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from ivcore import IMCD, DataError, DataWarning, Estimate, IntervalData, mahalanobis_distance2
from tests.ivcore.samples import correlated, from_centers, mapped, seeds, skewed_quantiles


@given(seeds, st.integers(1, 6))
def test_covariance_and_distance_are_integrals_over_the_quantile_functions(seed, p):
    data = correlated(30, p, seed)
    estimate = Estimate.of(data)
    c, r = data.center - data.center.mean(axis=0), data.range - data.range.mean(axis=0)
    x = c[:, :, None] + r[:, :, None] * skewed_quantiles(p) / 2
    covariance = np.einsum("ijt,ikt->jk", x, x) / x[:, 0].size
    assert_allclose(estimate.covariance, covariance, atol=1e-12)
    assert_allclose(estimate.precision, np.linalg.inv(covariance), atol=1e-10)
    assert_allclose(estimate.distance2(data), (x * (estimate.precision @ x)).sum(axis=1).mean(axis=1))


def test_distances_average_p_over_the_support():
    data = correlated(40_000, 4)
    support = np.arange(40_000) % 3 > 0
    assert Estimate.of(data, support).distance2(data)[support].mean() == pytest.approx(4)


def test_zero_ranges_give_the_ordinary_covariance_and_correlation():
    points = correlated(50, 3).center
    estimate = Estimate.of(from_centers(points, 0))
    assert_allclose(estimate.covariance, np.cov(points.T, bias=True))
    assert_allclose(estimate.correlation, np.corrcoef(points.T))


def test_an_estimate_can_be_rebuilt_from_its_numbers():
    data = correlated(30, 3)
    old = Estimate.of(data)
    new = Estimate(old.center.tolist(), old.range.tolist(), old.covariance.tolist(), old.latent)
    assert_array_equal(new.distance2(data), old.distance2(data))


def test_the_estimates_own_latent_moments_score_other_data():
    data = correlated(30, 3)
    estimate = Estimate.of(data)
    uniform = IntervalData.from_bounds(data.lower, data.upper)
    assert_array_equal(estimate.distance2(uniform), estimate.distance2(data))


def test_data_with_other_variables_are_refused():
    data = correlated(30, 2)
    estimate = Estimate.of(data)
    with pytest.raises(DataError, match="2 variables"):
        estimate.distance2(correlated(30, 3))


@pytest.mark.parametrize("constant", [[1], [0, 2], [2, 3]])
def test_a_fitted_estimate_takes_unnamed_data_with_variables_that_were_left_out(constant):
    data = mapped(correlated(60, 4), lambda bounds: np.where(np.isin(range(4), constant), 1.0, bounds))
    with pytest.warns(DataWarning, match="left out"):
        model = IMCD().fit(data)
    kept = data.take(variables=model.variables_)
    for estimate in (model.estimate_, model.raw_estimate_):
        assert_array_equal(estimate.distance2(data), estimate.distance2(kept))
        assert_array_equal(estimate.mallows_distance2(data), estimate.mallows_distance2(kept))
        assert_array_equal(estimate.explain(data).values, estimate.explain(kept).values)
        assert_array_equal(mahalanobis_distance2(estimate, data), mahalanobis_distance2(estimate, kept))
        with pytest.raises(DataError, match="the data 5"):
            estimate.distance2(correlated(60, 5))


def test_values_that_overflow_are_named():
    with pytest.raises(DataError, match='"x2" has values too large'):
        Estimate.of(mapped(correlated(30, 2), lambda bounds: bounds * [1, 1e200]))

import tracemalloc
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ivcore import DataError, Estimate, IntervalData
from ivcore._models.pairwise import mahalanobis_distance2, mallows_distance2
from tests.ivcore.samples import correlated, mapped, skewed_quantiles

ESTIMATE = Estimate.of(correlated(50, 3))


@pytest.fixture(params=["mallows", "mahalanobis"])
def metric(request):
    """A distance function, and the matrix in its integral."""
    if request.param == "mallows":
        return mallows_distance2, np.eye(3)
    return partial(mahalanobis_distance2, ESTIMATE), ESTIMATE.precision


def integral(data, other, omega):
    lower, upper = data.lower[:, None] - other.lower, data.upper[:, None] - other.upper
    x = lower[..., None] + (upper - lower)[..., None] * (1 + skewed_quantiles(3)) / 2
    return np.einsum("abjt,jk,abkt->ab", x, omega, x) / x.shape[-1]


def test_distances_equal_the_integral_over_quantile_functions(metric):
    distance2, omega = metric
    data, other = correlated(30, 3, seed=1), correlated(7, 3, seed=2)
    assert_allclose(distance2(data, other), integral(data, other, omega), rtol=1e-11)
    assert_allclose(distance2(data), integral(data, data, omega), rtol=1e-11)


def test_near_units_stay_accurate_far_from_zero_and_from_the_rest(metric):
    distance2, omega = metric
    data = mapped(correlated(30, 3), lambda bound: bound + 1e12 + 1e9 * (np.arange(30) % 3)[:, None])
    assert_allclose(distance2(data), integral(data, data, omega), rtol=1e-11)


def test_many_blocks_are_symmetric_and_equal_units_exactly_zero_apart(metric):
    data = mapped(correlated(600, 3), lambda bound: np.tile(bound, (2, 1)))
    result = metric[0](data)
    assert_array_equal(result, result.T)
    assert_array_equal(result == 0, np.tile(np.eye(600, dtype=bool), (2, 2)))
    assert result.min() == 0
    assert_allclose(result, metric[0](data, data), rtol=1e-11)


def test_only_pairs_with_a_missing_cell_are_nan(metric):
    whole = correlated(6, 3)
    gap = np.zeros((6, 3))
    gap[2, 1] = np.nan
    expected = metric[0](whole)
    expected[2] = expected[:, 2] = np.nan
    assert_allclose(metric[0](mapped(whole, lambda bound: bound + gap)), expected, rtol=1e-11)


def test_a_value_too_large_to_square_is_far_and_disturbs_no_other_pair(metric):
    data = correlated(6, 3)
    result = metric[0](mapped(data, lambda bound: np.vstack([bound, [1e200, 0, 0]])))
    assert_allclose(result[:6, :6], metric[0](data), rtol=1e-11)
    assert (result[6, :6] > 1e50).all()


def test_variables_that_the_estimate_left_out_do_not_count():
    data = correlated(10, 3)
    wider = IntervalData.from_bounds(
        *(np.column_stack([np.arange(10), bound]) for bound in (data.lower, data.upper)),
        variables=["extra", *data.variables],
    )
    assert_array_equal(mahalanobis_distance2(ESTIMATE, wider), mahalanobis_distance2(ESTIMATE, data))


def test_memory_is_little_more_than_the_result():
    data = mapped(correlated(1, 10), lambda bound: np.tile(bound, (2000, 1)))  # every pair is redone
    tracemalloc.start()
    size = mallows_distance2(data).nbytes
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * size


def test_a_huge_result_is_refused():
    with pytest.raises(DataError, match=r"100,000 by 100,000 distances would take 80 GB.*max_pairs"):
        mallows_distance2(correlated(100_000, 1))


def test_both_sides_need_the_same_variables(metric):
    with pytest.raises(DataError, match="same variables"):
        metric[0](correlated(5, 3), correlated(5, 2))

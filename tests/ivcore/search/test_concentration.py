import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal

from ivcore import Estimate
from ivcore._models.search.concentration import Pool, TabulatedPool, smallest
from tests.ivcore.samples import correlated, seeds


def pool_and_subsets(kind, seed):
    data = correlated(40, 3, seed, outliers=4)
    a = data.center + data.range * data.latent.mean / 2
    subsets = smallest(np.random.default_rng(seed).random((4, 40)), 30)
    return data, kind(a, data.range, data.latent.range_weights, 30), subsets


@pytest.mark.parametrize("kind", [TabulatedPool, Pool])
@given(seed=seeds)
def test_a_batched_step_equals_the_plain_one(kind, seed):
    data, pool, subsets = pool_and_subsets(kind, seed)
    moments = pool.moments(subsets)
    for subset, covariance, nearest in zip(subsets, moments.covariance, pool.nearest(moments), strict=True):
        estimate = Estimate.of(data, subset)
        assert_allclose(covariance, estimate.covariance, atol=1e-9)
        assert set(np.flatnonzero(nearest)) == set(np.argsort(estimate.distance2(data))[:30])


@given(seeds)
def test_a_step_never_raises_the_determinant_and_an_exchange_is_at_least_as_good(seed):
    _, pool, subsets = pool_and_subsets(TabulatedPool, seed)
    moments = pool.moments(subsets)
    stepped = pool.step(moments).log_determinant
    assert (stepped <= moments.log_determinant + 1e-10).all()
    assert (pool.exchange(moments).log_determinant <= stepped + 1e-10).all()


@pytest.mark.parametrize("kind", [TabulatedPool, Pool])
@given(seed=seeds)
def test_a_step_among_the_units_near_the_edge_equals_one_among_all(kind, seed):
    _, pool, subsets = pool_and_subsets(kind, seed)
    moments = pool.moments(subsets)
    edge, _, _ = pool.edge(pool.ranking(moments), 3)
    assert_allclose(edge.step(moments).covariance, pool.step(moments).covariance, atol=1e-9)


def test_ties_go_to_the_first_unit():
    assert_array_equal(smallest(np.array([[1, 1, 0, 1], [3, 2, 1, 0]]), 2), [[1, 0, 1, 0], [0, 0, 1, 1]])

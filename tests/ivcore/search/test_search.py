import numpy as np
import pytest
from numpy.testing import assert_array_equal

from ivcore import Estimate, IntervalData
from ivcore._models.search import subsets as search
from ivcore._models.search.subsets import random_starts, robust_starts
from tests.ivcore.samples import correlated, from_centers, mapped


def found(data, seed=0):
    return search.minimum_determinant_subset(data, data.n_units * 3 // 4, np.random.default_rng(seed))


def clustered(seed, n, p):
    """The first fifth of the units is a cluster of its own, away in all variables at once."""
    rng = np.random.default_rng(seed)
    center = rng.normal(size=(n, p))
    center[: n // 5] = 0.9 * center[: n // 5] + 40 / p**0.5
    return from_centers(center, rng.gamma(4, 0.05, size=(n, p)))


@pytest.mark.parametrize(
    ("n", "p", "trials"), [pytest.param(100, 20, 60, marks=pytest.mark.slow), (300, 30, 5)]
)
def test_robust_starts_find_a_cluster_that_random_ones_miss(monkeypatch, n, p, trials):
    def misses():
        return sum(found(clustered(seed, n, p), seed)[: n // 5].any() for seed in range(trials))

    assert misses() == 0
    monkeypatch.setattr(
        search, "robust_starts", lambda pool: random_starts(pool, 1, np.random.default_rng(0))
    )
    assert misses() > 0


def test_robust_starts_ignore_scale_and_shift():
    def subsets(data):
        pool, _ = search.pool_and_sample(data, 75, np.random.default_rng(0))
        return pool.nearest(robust_starts(pool))

    data = correlated(100, 3, outliers=15)
    assert_array_equal(subsets(mapped(data, lambda x: (x + 50) * [1e-9, 3, 1e12])), subsets(data))


@pytest.mark.parametrize("n", [80, 1000, 6000, 30_000])
@pytest.mark.parametrize("share", [0.75, 0.9])
@pytest.mark.parametrize("flat", [lambda x: 0 * x[:, 0], lambda x: x[:, 0] + 2 * x[:, 1]], ids=["tie", "sum"])
def test_a_hyperplane_that_holds_enough_units_is_found(n, share, flat):
    full, on = correlated(n, 4), np.arange(n) < share * n
    center = np.c_[full.center[:, :3], np.where(on, flat(full.center), full.center[:, 3])]
    width = np.c_[full.range[:, :3], np.where(on, flat(full.range), full.range[:, 3])]
    subset = found(from_centers(center, width))
    assert subset.sum() == n * 3 // 4
    assert on[subset].all()


@pytest.mark.parametrize("n", [60, 1000, 6000])
@pytest.mark.parametrize("far", [[1e100] * 3, [0, -1e100, 0], [1e300, 0, 1e300]])
def test_a_very_far_unit_stays_out(n, far):
    assert not found(mapped(correlated(n, 3), lambda x: np.vstack([far, x])))[0]


@pytest.mark.parametrize("n", [1000, 30_000])
@pytest.mark.parametrize("values", [1, 3])
def test_many_equal_units_give_a_subset_of_the_exact_size(n, values):
    x = np.random.default_rng(0).integers(values, size=(n, 2))
    assert found(IntervalData.from_bounds(x, x)).sum() == n * 3 // 4


def test_no_step_on_all_units_improves_the_result():
    data = mapped(correlated(50_000, 5), np.sinh)
    subset = found(data)
    distance2 = Estimate.of(data, subset).distance2(data)
    assert distance2[subset].max() <= distance2[~subset].min()

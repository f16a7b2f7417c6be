import numpy as np
import pytest
from hypothesis import given
from scipy.optimize import minimize
from scipy.stats import chi2

from ivcore import IMCD, Estimate, IntervalData, Latent
from tests.ivcore.samples import correlated, from_centers, seeds


def distance_on(estimate, data, row, columns):
    """d² on some variables, from the matching parts of the model."""
    if not (columns := list(columns)):
        return 0.0
    part = Estimate(
        estimate.center[columns],
        estimate.range[columns],
        estimate.covariance[np.ix_(columns, columns)],
        estimate.latent.select(columns),
    )
    return part.distance2(from_centers(data.center[[row]][:, columns], data.range[[row]][:, columns]))[0]


def wild(seed, p=4):
    """A model, and units with several far cells, very narrow ones and missing ones."""
    rng = np.random.default_rng(seed)
    clean = correlated(60, p, seed)
    center = clean.center[:6] + rng.normal(size=(6, p)) * 8 * (rng.random((6, p)) < 0.4)
    width = clean.range[:6] * rng.choice([0, 1, 1, 12], size=(6, p))
    center[0, 1] = np.nan
    return Estimate.of(clean), from_centers(center, width, clean.latent)


@given(seeds)
def test_scores_and_flags_follow_the_definition(seed):
    estimate, data = wild(seed)
    cells = estimate.explain(data).cells(0.99)
    for row in range(data.n_units):
        left, scores = set(np.flatnonzero(~data.missing[row])), np.full(4, np.nan)
        while left:
            whole = distance_on(estimate, data, row, left)
            for j in left:
                scores[j] = whole - distance_on(estimate, data, row, left - {j})
            worst = max(left, key=lambda j: scores[j])
            if scores[worst] <= chi2.ppf(0.99, 1):
                break
            left.remove(worst)
        np.testing.assert_allclose(cells.score[row], scores, atol=1e-8)
        assert set(np.flatnonzero(~cells.flagged[row] & ~data.missing[row])) == left


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.sampled(2)
def test_expected_intervals_are_the_constrained_minimum(seed):
    estimate, data = wild(seed)
    cells = estimate.explain(data).cells()
    for row, j in zip(*np.nonzero(~data.missing), strict=True):
        free = sorted({j, *np.flatnonzero(cells.flagged[row])})

        def distance(x, row=row, free=free):
            center, width = data.center[[row]], data.range[[row]]
            center[0, free], width[0, free] = x.reshape(2, -1)
            return estimate.distance2(from_centers(center, width))[0]

        bounds = [(None, None)] * len(free) + [(0, None)] * len(free)
        best = minimize(distance, np.ones(2 * len(free)), jac="3-point", bounds=bounds, tol=1e-14).x
        center, width = best.reshape(2, -1)[:, free.index(j)]
        expected = [cells.expected_lower[row, j], cells.expected_upper[row, j]]
        np.testing.assert_allclose(expected, [center - width / 2, center + width / 2], atol=1e-4)


def test_scores_average_one_over_the_kept_units():
    data = correlated(300, 5, outliers=10)
    model = IMCD().fit(data)
    score = model.explain(data).cells(1 - 1e-15).score
    np.testing.assert_allclose(score[model.support_].mean(axis=0), 1)


def test_a_range_stays_where_the_latent_variable_is_degenerate():
    plain = correlated(50, 2, outliers=3)
    data = IntervalData.from_bounds(plain.lower, plain.upper, latent=Latent([0, 0], [[0, 0], [0, 1 / 3]]))
    cells = IMCD().fit(data).explain(data).cells()
    assert cells.flagged[:3, 0].all()
    np.testing.assert_allclose((cells.expected_upper - cells.expected_lower)[:, 0], data.range[:, 0])

from itertools import combinations, product
from math import comb

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from ivcore import IMCD, Baseline, DataError, Estimate, IntervalData
from ivcore._models.neighbours import _points, _Space, columns_of
from tests.ivcore.samples import correlated, from_centers, seeds


def coalition_worths(estimate, data, row):
    """The unit's distance for every set of variables, with the others put at the barycenter."""
    members = np.array(list(product([False, True], repeat=data.n_variables)))
    center = np.where(members, data.center[row], estimate.center)
    width = np.where(members, data.range[row], estimate.range)
    worths = estimate.distance2(from_centers(center, width))
    return {frozenset(np.flatnonzero(mask)): worth for mask, worth in zip(members, worths, strict=True)}


def enumerated(v, p):
    """Shapley values and interaction indices by their definitions, from every coalition's worth."""
    values = [sum((v[s | {j}] - v[s]) / (p * comb(p - 1, len(s))) for s in v if j not in s) for j in range(p)]
    interactions = np.zeros((p, p))
    for j, k in combinations(range(p), 2):
        interactions[j, k] = interactions[k, j] = sum(
            (v[s | {j, k}] - v[s | {j}] - v[s | {k}] + v[s]) / ((p - 1) * comb(p - 2, len(s)))
            for s in v
            if not s & {j, k}
        )
    return np.array(values), interactions


@given(seeds, st.integers(1, 6))
def test_values_and_interactions_equal_enumeration_of_all_coalitions(seed, p):
    data = correlated(25, p, seed, outliers=1)
    estimate = Estimate.of(data, np.arange(25) > 0)
    values, interactions = enumerated(coalition_worths(estimate, data, 0), p)
    interactions += np.diag(values - interactions.sum(axis=1))

    explanation = estimate.explain(data)
    assert_allclose(explanation.values[0], values, atol=1e-9)
    assert_allclose(explanation.interactions(0), interactions, atol=1e-9)


def quadratic_worths(x, covariance):
    """For (parts, p) differences, NaN in a missing cell: x'Σ⁻¹x with the other variables' set to zero."""
    present = ~np.isnan(x)
    precision = np.linalg.inv(covariance[np.ix_(present.ravel(), present.ravel())])
    worths = {}
    for mask in product([False, True], repeat=x.shape[1]):
        kept = (x * mask)[present]
        worths[frozenset(np.flatnonzero(mask))] = kept @ precision @ kept
    return worths


@pytest.mark.filterwarnings("ignore:.*have missing cells")
@pytest.mark.parametrize("row", [0, 1], ids=["complete", "with a missing cell"])
def test_with_means_and_neighbours_they_equal_enumeration_too_and_add_up(row):
    rng, n, p = np.random.default_rng(0), 120, 4
    records = (
        rng.normal(size=(n, 9, p)) + rng.normal(size=(n, 1, 1)) + 4 * (np.arange(n) % 7 > 4)[:, None, None]
    )
    records[:2, :, 0] += 6
    records[1, :, 2] = np.nan
    data = IntervalData.from_records(records.reshape(-1, p), np.arange(n).repeat(9), family="uniform")
    data = Baseline().fit_transform(data, time=np.datetime64("2025-03-03") + np.arange(n))
    explanation = IMCD(shrinkage="auto", random_state=0).fit(data).explain(data)
    model = explanation.estimate._model
    assert min(model.weights) > 0

    x = columns_of(data)[row] - model.location.reshape(3, p)
    values, pairs = (model.weights[0] * each for each in enumerated(quadratic_worths(x, model.joint), p))
    space, alike = _Space(model.neighbours.points), model.most_alike(data)
    for unit, distance2 in zip(alike.units[row], alike.distance2[row], strict=True):
        other = model.neighbours.points[model.neighbours.units == unit][0]
        v = quadratic_worths((_points(data)[row] - other) / space.scale.reshape(3, p), space._covariance)
        assert model.weights[1] * v[frozenset(range(p))] == pytest.approx(distance2)
        values += model.weights[1] * enumerated(v, p)[0] / alike.units.shape[1]
    # A variable's own evidence depends on no other, so every coalition gains just that from it.
    sizes = np.nan_to_num(np.abs(columns_of(data)[row]))
    tamed = sizes / model.tails
    values += ((model.cutoff * (tamed / 6.5) ** 2 - sizes**2).clip(0) * ((tamed - 4.5) / 1.5).clip(0, 1)).max(
        axis=0
    )

    assert_allclose(np.nan_to_num(explanation.values[row]), values, atol=1e-9)
    pairs += np.diag(values - pairs.sum(axis=1))
    assert_allclose(np.nan_to_num(explanation.interactions(row)), pairs, atol=1e-9)
    assert_allclose(
        explanation.center_part + explanation.range_part + explanation.cross_part, explanation.values
    )
    assert_allclose(np.nansum(explanation.values, axis=1), explanation.distance2)


def test_parts_add_up_to_values_and_values_to_distances():
    data = correlated(30_000, 5)
    explanation = Estimate.of(data).explain(data)
    parts = explanation.center_part + explanation.range_part + explanation.cross_part
    assert_allclose(parts, explanation.values)
    assert_allclose(explanation.values.sum(axis=1), explanation.distance2)


def test_a_symmetric_latent_family_has_no_cross_part():
    skewed = correlated(30, 3)
    data = from_centers(skewed.center, skewed.range)
    assert_array_equal(Estimate.of(data).explain(data).cross_part, 0)


def test_an_unknown_unit_is_named():
    data = correlated(30, 3)
    with pytest.raises(DataError, match='no unit "polka"'):
        Estimate.of(data).explain(data).interactions("polka")

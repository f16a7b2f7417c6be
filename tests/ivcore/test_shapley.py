from itertools import combinations, product
from math import comb

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from ivcore import DataError, Estimate
from tests.ivcore.samples import correlated, from_centers, seeds


def coalition_worths(estimate, data, row):
    """The unit's distance for every set of variables, with the others put at the barycenter."""
    members = np.array(list(product([False, True], repeat=data.n_variables)))
    center = np.where(members, data.center[row], estimate.center)
    width = np.where(members, data.range[row], estimate.range)
    worths = estimate.distance2(from_centers(center, width))
    return {frozenset(np.flatnonzero(mask)): worth for mask, worth in zip(members, worths, strict=True)}


@given(seeds, st.integers(1, 6))
def test_values_and_interactions_equal_enumeration_of_all_coalitions(seed, p):
    data = correlated(25, p, seed, outliers=1)
    estimate = Estimate.of(data, np.arange(25) > 0)
    v = coalition_worths(estimate, data, 0)
    values = [sum((v[s | {j}] - v[s]) / (p * comb(p - 1, len(s))) for s in v if j not in s) for j in range(p)]
    interactions = np.zeros((p, p))
    for j, k in combinations(range(p), 2):
        interactions[j, k] = interactions[k, j] = sum(
            (v[s | {j, k}] - v[s | {j}] - v[s | {k}] + v[s]) / ((p - 1) * comb(p - 2, len(s)))
            for s in v
            if not s & {j, k}
        )
    interactions += np.diag(values - interactions.sum(axis=1))

    explanation = estimate.explain(data)
    assert_allclose(explanation.values[0], values, atol=1e-9)
    assert_allclose(explanation.interactions(0), interactions, atol=1e-9)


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

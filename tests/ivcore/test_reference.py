"""Agreement with AIDA 0.2.0, the R package of the method's authors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ivcore import IMCD, Farness, IntervalData
from tests.ivcore.reference import DATA_SETS, creditcard_records, expected, intervals


def assert_close(actual, desired, tolerance=1e-8):
    assert_allclose(actual, desired, rtol=tolerance, atol=tolerance)


def labels(data, mask):
    return [data.units[row] for row in np.flatnonzero(mask)]


@pytest.fixture(params=DATA_SETS)
def case(request, shared):
    return intervals(shared, request.param), expected(shared, request.param)


def fit(data, reference, seed=0):
    return IMCD(level=reference["reweight_farness_level"], random_state=seed).fit(data)


@pytest.mark.parametrize("seed", range(10))
def test_fit_matches_for_any_seed(case, seed):
    data, reference = case
    model = fit(data, reference, seed)
    assert_close(model.raw_log_determinant_, reference["raw_log_determinant"])
    assert labels(data, ~model.raw_support_) == reference["outside_raw_subset"]
    assert_close(model.raw_estimate_.distance2(data), reference["raw_distance2"])
    assert labels(data, ~model.support_) == reference["dropped_by_reweighting"]
    assert_close(model.estimate_.center, reference["mean_center"])
    assert_close(model.estimate_.range, reference["mean_range"])
    assert_close(model.covariance_, reference["covariance"])
    assert_close(model.distance2(data), reference["distance2"])


def test_explanations_match(case):
    data, reference = case
    explanation = fit(data, reference).explain(data)
    assert_close(explanation.values, reference["shapley"])
    assert_close(explanation.center_part, reference["shapley_centers"])
    assert_close(explanation.range_part, reference["shapley_ranges"])
    assert_close(explanation.cross_part, reference["shapley_cross"])
    for unit, interactions in reference.get("interactions", {}).items():  # none for entrecampos
        assert_close(explanation.interactions(unit), interactions)


def test_farness_flags_match(case):
    data, reference = case
    distance2 = fit(data, reference).distance2(data)
    farness = Farness.fit(distance2)
    assert_close(farness(distance2), reference["farness"], 1e-4)
    flags = [flag for flag in reference["flags"] if flag["rule"] == "farness"]
    assert flags
    for flag in flags:
        cutoff = farness.cutoff(flag["level"])
        assert_close(cutoff, flag["cutoff"][0], 1e-4)
        assert labels(data, distance2 > cutoff) == flag["flagged"]


@pytest.mark.parametrize(
    "name", ["chi2_small", "chi2_large", "heavy_tail", "lognormal", "left_skew", "with_zeros", "rounded"]
)
def test_farness_matches_on_distances_of_many_shapes(shared, name):
    reference = expected(shared, "cutoffs")[name]
    farness = Farness.fit(reference["distance2"])
    assert_close(farness(reference["distance2"]), reference["farness"], 1e-4)
    assert_close(farness.cutoff(0.95), reference["cutoff_0.95"], 1e-4)


def test_records_give_the_same_bounds_and_close_distances_with_our_kde(shared):
    reference = expected(shared, "creditcard")
    values, units = creditcard_records(shared)
    data = IntervalData.from_records(values, units=units)
    assert list(data.units) == reference["units"]
    assert_array_equal(data.lower, reference["lower"])
    assert_array_equal(data.upper, reference["upper"])
    assert_allclose(fit(data, reference).distance2(data), reference["distance2"], rtol=0.03)


def test_mallows_distances_and_verdicts_match(case):
    data, reference = case
    model = fit(data, reference)
    assert_close(model.estimate_.mallows_distance2(data), reference["mallows2_to_mean"])
    flagged = next(
        each["flagged"] for each in reference["flags"] if (each["rule"], each["level"]) == ("farness", 0.9)
    )
    assert set(model.detect(data).outliers) == set(flagged)

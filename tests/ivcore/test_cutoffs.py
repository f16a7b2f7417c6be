import math
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from ivcore import DataError, DataWarning
from ivcore._cutoffs.detection import Cutoff, flagging_cutoff, reweighting_cutoff
from ivcore._cutoffs.medcouple import medcouple
from ivcore.rules import RULES, check_level, wishart_degrees_of_freedom
from tests.ivcore.reference import DATA_SETS, expected

NAMES_IN_AIDA = {"farness": "farness", "adjbox": "adjbox", "chi-squared": "chi2", "F-dist": "f"}
VECTORS = ["chi2_small", "chi2_large", "heavy_tail", "lognormal", "left_skew", "with_zeros", "rounded"]


def assert_matches(rule, actual, desired):
    if rule == "adjbox":
        assert_allclose(actual, desired, rtol=0.01)
    else:
        tolerance = 1e-4 if rule == "farness" else 1e-8
        assert_allclose(actual, desired, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("name", VECTORS)
def test_fitted_rules_match_on_distances_of_many_shapes(shared, name):
    reference = expected(shared, "cutoffs")[name]
    distance2 = np.array(reference["distance2"], dtype=float)
    assert_allclose(medcouple(distance2), reference["medcouple"], rtol=1e-3, atol=1e-3)
    for rule, level, desired in [
        ("farness", 0.95, reference["cutoff_0.95"]),
        ("adjbox", 1.5, reference["adjbox_fence_1.5"][1]),
    ]:
        cutoff = flagging_cutoff(rule, level, distance2, n_variables=5, n_kept=len(distance2))
        assert_matches(rule, [cutoff.kept, cutoff.other], desired)


@pytest.mark.parametrize("name", DATA_SETS)
def test_flags_match(shared, name):
    reference = expected(shared, name)
    units, distance2 = np.array(reference["units"]), np.array(reference["distance2"])
    kept = ~np.isin(units, reference["dropped_by_reweighting"])
    assert {flag["rule"] for flag in reference["flags"]} == set(NAMES_IN_AIDA)
    for flag in reference["flags"]:
        rule, desired, flagged = NAMES_IN_AIDA[flag["rule"]], flag["cutoff"], flag["flagged"]
        if rule == "adjbox":  # AIDA also flags the units under a lower fence
            flagged = [unit for unit in flagged if unit not in units[distance2 < desired[0]]]
            desired = desired[1]
        cutoff = flagging_cutoff(
            rule, flag["level"], distance2, n_variables=len(reference["variables"]), n_kept=kept.sum()
        )
        assert_matches(rule, [cutoff.kept, cutoff.other], np.broadcast_to(desired, 2))
        assert units[distance2 > np.where(kept, cutoff.kept, cutoff.other)].tolist() == flagged


@pytest.mark.parametrize("name", DATA_SETS)
def test_reweighting_matches(shared, name):
    reference = expected(shared, name)
    units, raw = np.array(reference["units"]), np.array(reference["raw_distance2"])
    p, m, others = (
        len(reference["variables"]),
        reference["subset_size"],
        reference["other_reweighting_cutoffs"],
    )

    def cutoff(rule, level):
        return reweighting_cutoff(rule, level, raw, n_variables=p, subset_size=m)

    assert_matches("chi2", cutoff("chi2", 0.975), others["chi2_0.975"])
    assert_matches("adjbox", cutoff("adjbox", 1.5), others["adjbox_1.5"][1])
    assert_matches("f", cutoff("f", 0.975), others["f_0.975"])
    assert_matches("f", wishart_degrees_of_freedom(len(raw), p, m), others["f_degrees_of_freedom"])
    dropped = raw > cutoff("farness", reference["reweight_farness_level"])
    assert units[dropped].tolist() == reference["dropped_by_reweighting"]


@given(st.integers(1, 50), st.integers(2, 10**5), st.floats(0.5, 0.999))
def test_f_cutoffs_are_quantiles_of_the_beta_and_f_laws(p, spare, level):
    w = p + spare
    cutoff = flagging_cutoff("f", level, [1.0], n_variables=p, n_kept=w)
    assert cutoff.kept == pytest.approx((w - 1) ** 2 / w * stats.beta.ppf(level, p / 2, (w - p - 1) / 2))
    assert cutoff.other == pytest.approx((w * w - 1) * p / (w * (w - p)) * stats.f.ppf(level, p, w - p))


def test_f_reweighting_is_continuous_where_the_subset_is_every_unit():
    n = 10**7
    assert wishart_degrees_of_freedom(n, 5, n) == pytest.approx(wishart_degrees_of_freedom(n, 5, n - 1), 1e-3)


@pytest.mark.parametrize("p", [1, 2, 5, 20, 200])
def test_f_has_a_cutoff_for_n_near_p(p):
    for m in range(p, p + 5):
        cutoff = flagging_cutoff("f", 0.99, np.ones(m), n_variables=p, n_kept=m)
        assert 0 < cutoff.kept <= math.inf
        assert 0 < cutoff.other <= math.inf
        for n in (m, m + 1, 2 * m, 2 * m + 1):
            assert reweighting_cutoff("f", 0.975, np.ones(n), n_variables=p, subset_size=m) > 0


@pytest.mark.parametrize("rule", RULES)
@given(
    st.lists(
        st.sampled_from([0, 1, 1 + 1e-15, 2, 1e200, math.inf]) | st.floats(0, 30) | st.floats(0, 1e250),
        min_size=1,
        max_size=30,
    )
)
def test_awkward_distances_give_ordered_cutoffs(rule, distance2):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", DataWarning)
        mild, extreme = (
            flagging_cutoff(rule, getattr(RULES[rule], v), distance2, n_variables=2, n_kept=9, verdict=v)
            for v in ("mild", "extreme")
        )
    assert 0 <= mild.kept <= extreme.kept
    assert 0 <= mild.other <= extreme.other


@pytest.mark.parametrize("rule", RULES)
def test_a_huge_distance_is_flagged_and_hardly_moves_a_reweighting_cutoff(rule):
    distance2 = np.random.default_rng(0).chisquare(5, 200)
    distance2[0] = 1e200
    assert 5 < flagging_cutoff(rule, RULES[rule].mild, distance2, n_variables=5, n_kept=190).other < 1e200
    if level := RULES[rule].reweighting:
        assert 5 < reweighting_cutoff(rule, level, distance2, n_variables=5, subset_size=150) < 30


@pytest.mark.parametrize("rule", ["farness", "adjbox", "fdr"])
@pytest.mark.parametrize("common", [0, 1e-30, 3, 1e30])
@pytest.mark.parametrize(("verdict", "level"), [("mild", 0.975), ("extreme", 0.999)])
def test_coinciding_quartiles_fall_back_to_chi2(rule, common, verdict, level):
    distance2 = [*(common * (1 + 1e-14 * np.arange(20))), 50]
    with pytest.warns(DataWarning, match='using "chi2"'):
        cutoff = flagging_cutoff(rule, RULES[rule].mild, distance2, n_variables=3, n_kept=20, verdict=verdict)
    quantile = pytest.approx(stats.chi2.ppf(level, 3))
    assert cutoff == Cutoff("chi2", level, quantile, quantile)


def test_reweighting_falls_back_too():
    with pytest.warns(DataWarning, match='using "chi2"'):
        cutoff = reweighting_cutoff("adjbox", 3, [2] * 9, n_variables=2, subset_size=6)
    assert cutoff == pytest.approx(stats.chi2.ppf(0.975, 2))


@pytest.mark.parametrize(
    ("rule", "level", "message"),
    [
        ("chi", 0.9, "unknown cutoff rule.*chi2"),
        ("farness", 95, "between 0 and 1"),
        ("fdr", 0, "between 0 and 1"),
        ("f", math.nan, "between 0 and 1"),
        ("chi2", "0.9", "between 0 and 1"),
        ("adjbox", math.inf, "a positive number"),
        ("adjbox", True, "a positive number"),
    ],
)
def test_bad_rules_and_levels_are_refused(rule, level, message):
    with pytest.raises(ValueError, match=message):
        check_level(rule, level)


def test_fdr_does_not_reweight():
    with pytest.raises(ValueError, match="only flags"):
        reweighting_cutoff("fdr", 0.05, [1, 2, 3], n_variables=1, subset_size=3)


@pytest.mark.parametrize("distance2", [[], [1, math.nan, 2]])
def test_unusable_distances_are_refused(distance2):
    with pytest.raises(DataError):
        flagging_cutoff("chi2", 0.9, distance2, n_variables=1, n_kept=3)

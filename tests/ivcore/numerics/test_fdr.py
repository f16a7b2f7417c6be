import numpy as np
import pytest

from ivcore._cutoffs.detection import flagging_cutoff


def cutoff(distance2, p=5, level=0.05):
    return flagging_cutoff("fdr", level, distance2, n_variables=p, n_kept=len(distance2)).other


@pytest.mark.parametrize(("n", "p"), [(30, 5), (500, 1), (500, 20), (5000, 5)])
def test_clean_samples_have_a_flag_less_often_than_the_level(n, p):
    samples = np.random.default_rng(0).chisquare(p, (400, n))
    assert np.mean([sample.max() > cutoff(sample, p) for sample in samples]) < 0.05


@pytest.mark.parametrize("share", [0.002, 0.05, 0.2, 0.4])
@pytest.mark.parametrize("n", [1000, 100_000])
def test_outliers_do_not_mask_each_other(n, share):
    rng = np.random.default_rng(0)
    regular, outliers = rng.chisquare(5, n), rng.noncentral_chisquare(5, 64, round(n * share / (1 - share)))
    limit = cutoff(np.concatenate([regular, outliers]))
    assert np.mean(outliers > limit) > 0.95
    assert np.mean(regular > limit) < 0.005


def test_the_cutoff_does_not_follow_how_far_the_flagged_units_are():
    regular = np.linspace(1, 10, 200)
    assert 10 < cutoff([*regular, 70, 70, 90]) == cutoff([*regular, 7e6, 7e6, 9e6]) < 70


def test_without_flags_the_cutoff_is_where_the_farthest_unit_would_get_one():
    others = np.linspace(1, 10, 200)
    limit = cutoff([*others, 11])
    assert 11 < limit < np.inf
    assert cutoff([*others, 0.999 * limit]) == limit
    assert cutoff([*others, 1.001 * limit]) < 1.001 * limit


def test_a_tight_group_at_an_ordinary_distance_is_not_flagged():
    assert cutoff([4] * 60 + [6] * 40) >= 6

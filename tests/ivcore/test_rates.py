import numpy as np
import pytest

from ivcore._baseline.medians import Grouping
from ivcore._baseline.rates import accumulated, binomial_scores, dispersion, shares_of_cutoff


def test_few_records_are_little_evidence():
    scores = binomial_scores(np.array([2 / 5, 0.3, 0.02]), np.full(3, 0.02), np.array([5, 1000, 1000]))
    few, many, none = shares_of_cutoff(scores**2)
    assert (few, none, many > 10) == (0, 0, True)


@pytest.mark.parametrize("size", [5, 50, 5000])
@pytest.mark.parametrize("rate", [0.001, 0.05, 0.5, 0.99])
def test_binomial_noise_is_never_flagged(size, rate):
    rates, usual = np.random.default_rng(0).binomial(size, rate, 100_000) / size, np.full(100_000, rate)
    scores = binomial_scores(rates, usual, np.full(100_000, size))
    assert shares_of_cutoff(accumulated(scores, rates, usual, np.zeros(100_000, int))).max() < 1


def test_dispersion_grows_with_noise_and_bursts_but_not_with_a_few_faults_or_a_lasting_one():
    scores = np.random.default_rng(0).normal(size=(5, 200))
    scores[1] *= 3
    scores[2, ::10] = 8
    scores[3, [20, 90, 150]] = 30
    scores[4, 100:112] += 30
    plain, noisy, bursting, *faulty = dispersion(scores.ravel(), Grouping(np.arange(5).repeat(200)))
    assert max(plain, *faulty) < 1.3 < 3 < min(noisy, bursting)


def test_evidence_adds_up_within_a_series_and_on_one_side():
    scores, series = np.array([4, 4, 4, 4, -4, 1, 4.0]), np.array([0, 0, 0, 1, 1, 1, 1])
    squares = accumulated(scores, np.full(7, 0.3), np.full(7, 0.1), series)
    assert (shares_of_cutoff(squares) >= 1).tolist() == [False, False, True, False, False, False, False]

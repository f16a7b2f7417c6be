import numpy as np
import pytest

from ivcore._baseline.history import History
from ivcore._baseline.medians import Grouping
from ivcore._baseline.rates import accumulated, binomial_scores, dispersion, shares_of_cutoff, usual_rates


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


@pytest.mark.parametrize(("rate", "last", "settled"), [(0.2, 0.2, []), (0.4, 0.4, [53]), (0.8, 0.2, [])])
def test_a_step_within_three_times_becomes_usual_after_two_weeks(rate, last, settled):
    days, sizes = np.arange(75), np.full(75, 600)
    rates = np.random.default_rng(0).binomial(sizes, np.where(days < 40, 0.2, rate)) / sizes
    history = History.of(0 * days, 86_400 * days, 86_400, "auto", "auto", {})
    usual, _, steps = usual_rates(history, rates, days >= 0, sizes)
    assert usual == pytest.approx(np.where(days < 54, 0.2, last), abs=0.02)
    assert days[steps.settled].tolist() == settled

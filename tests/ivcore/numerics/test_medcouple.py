import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ivcore._cutoffs.medcouple import medcouple
from tests.ivcore.samples import seeds


def by_definition(values):
    deviations = np.sort(values) - np.median(values)
    a, b = deviations[deviations >= 0][:, None], -deviations[deviations <= 0]
    with np.errstate(invalid="ignore"):
        kernel = (a - b) / (a + b)
    if ties := np.count_nonzero(deviations == 0):
        kernel[:ties, -ties:] = np.sign(np.add.outer(range(ties), range(ties)) - (ties - 1))
    return np.median(kernel)


@given(st.lists(st.integers(-3, 5) | st.integers(-(10**9), 10**9), min_size=1, max_size=40))
def test_short_vectors_with_ties_match_the_definition(values):
    values = np.array(values, dtype=float)
    assert medcouple(values) == pytest.approx(by_definition(values), abs=1e-12)


@given(seeds, st.integers(150, 700), st.sampled_from([1, 2, 16, 2**30]), st.sampled_from([-1, 1]))
def test_long_vectors_with_ties_match_the_definition(seed, n, resolution, sign):
    values = sign * np.round(resolution * np.random.default_rng(seed).chisquare(3, n))
    assert medcouple(values) == pytest.approx(by_definition(values), abs=1e-12)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_scale_does_not_matter(scale):
    values = np.random.default_rng(0).chisquare(3, 301)
    assert medcouple(scale * values) == pytest.approx(medcouple(values))


def test_values_many_magnitudes_apart_saturate():
    values = np.array([0, 1, 2, 3, 1e200, 2e200, 3e200])
    assert medcouple(values) == pytest.approx(by_definition(values))


@pytest.mark.parametrize("decimals", [0, 12])
def test_memory_grows_with_n_and_not_its_square(decimals):
    values = np.random.default_rng(0).exponential(10, 200_000).round(decimals)
    tracemalloc.start()
    try:
        skew = medcouple(values)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert skew == pytest.approx(1 / 3, abs=0.02)  # the exponential law's
    assert peak < 12 * values.nbytes

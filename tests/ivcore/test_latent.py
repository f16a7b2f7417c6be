import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose, assert_array_equal

from ivcore import DataError, DataWarning, Latent
from ivcore._intervals.aggregation import BINS
from tests.ivcore.samples import seeds


def histogram(values):
    return np.histogram(values, bins=BINS, range=(-1, 1))[0]


def test_uniform_moments_are_exact():
    latent = Latent.from_families(["uniform"] * 3)
    assert_array_equal(latent.mean, 0)
    assert_allclose(latent.cross_moments, 1 / 3, rtol=1e-13)
    assert latent.families == ("uniform",) * 3


def test_kde_recovers_known_moments():
    rng = np.random.default_rng(0)
    samples = [2 * rng.beta(2, 5, 200_000) - 1, *(rng.triangular(-1, m, 1, 200_000) for m in (-0.3, 0.4))]
    latent = Latent.from_families(["kde"] * 3, [histogram(sample) for sample in samples])
    assert_allclose(latent.mean, [-3 / 7, -0.1, 0.4 / 3], atol=0.003)
    assert_allclose(latent.cross_moments.diagonal(), [2 / 7, 1.09 / 6, 1.16 / 6], atol=0.003)
    assert latent.cross_moments[1, 2] == pytest.approx(0.15712, abs=0.003)


def test_kde_equals_a_reflected_kernel_sum_over_the_values():
    values = 2 * np.random.default_rng(0).beta(0.6, 2, 200) - 1
    spread = min(values.std(ddof=1), np.ptp(np.quantile(values, [0.25, 0.75])) / 1.34)
    grid = np.linspace(-1, 1, 2001)[1::2]
    centres = np.concatenate([values, -2 - values, 2 - values])
    density = np.exp(-0.5 * ((grid[:, None] - centres) / (0.9 * spread * 200**-0.2)) ** 2).sum(axis=1)
    latent = Latent.from_families(["kde"], [histogram(values)])
    assert latent.mean[0] == pytest.approx(np.average(grid, weights=density), abs=5e-4)
    assert latent.cross_moments[0, 0] == pytest.approx(np.average(grid**2, weights=density), abs=5e-4)


@given(seeds)
def test_moments_of_any_histograms_allow_no_negative_distance(seed):
    rng = np.random.default_rng(seed)
    counts = [histogram(rng.choice(rng.uniform(-1, 1, distinct), 50)) for distinct in (1, 2, 5, 50, 50)]
    latent = Latent.from_families(["kde"] * 4 + ["uniform"], counts)
    assert np.linalg.eigvalsh(latent.range_weights).min() > -1e-14


def test_too_few_inner_values_fall_back_to_the_uniform():
    with pytest.warns(DataWarning, match='"price" has 2 values'):
        latent = Latent.from_families(["kde"], [histogram([0.1, 0.2])], ["price"])
    assert latent.families == ("uniform",)


def test_kde_needs_records():
    with pytest.raises(DataError, match='"price" needs records'):
        Latent.from_families(["kde"], variables=["price"])


def test_an_unknown_family_lists_the_known_ones():
    with pytest.raises(ValueError, match=r"cauchy.*uniform"):
        Latent.from_families(["cauchy"])


@pytest.mark.parametrize(
    ("mean", "moments", "message"),
    [
        ([0, 0], [[0.3]], "shapes"),
        ([0], [[np.nan]], "between"),
        ([0, 0], [[0.3, 0.1], [0.2, 0.3]], "symmetric"),
        ([0.9], [[0.1]], "below its squared mean"),
    ],
)
def test_impossible_moments_are_refused(mean, moments, message):
    with pytest.raises(DataError, match=message):
        Latent(mean=mean, cross_moments=moments)

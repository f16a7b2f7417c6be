import pickle
from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

from ivcore import DataError, DataWarning, Latent
from ivcore.families import FAMILIES, Beta, KernelDensity, Triangular
from tests.ivcore.test_latent import histogram

NORMAL = 1 / 9 - 2 * stats.norm.pdf(3) / (3 * (2 * stats.norm.cdf(3) - 1))
SHAPES = [(2, 5), (0.5, 0.5), (0.02, 0.03), (0.1, 30), (1, 1), (40, 3), (5000, 5000)]


@pytest.mark.parametrize(
    ("family", "mean", "second"),
    [
        ("inverse_triangular", 0, 1 / 2),
        ("normal", 0, NORMAL),
        ("triangular", 0, 1 / 6),
        *((Triangular(m), m / 3, (1 + m**2) / 6) for m in (-1, -0.999, -0.3, 0.4, 0.99, 1)),
        *(
            (Beta(a, b), (a - b) / (a + b), 4 * a * b / (a + b) ** 2 / (a + b + 1) + ((a - b) / (a + b)) ** 2)
            for a, b in SHAPES
        ),
    ],
    ids=str,
)
def test_moments_equal_their_closed_forms(family, mean, second):
    latent = Latent.from_families([family])
    assert latent.mean[0] == pytest.approx(mean, abs=1e-9 if mean else 0)
    assert latent.cross_moments[0, 0] == pytest.approx(second, abs=1e-9)


def test_cross_moments_of_a_mix_equal_adaptive_quadrature():
    quantiles = {
        Triangular(-0.3): stats.triang(0.35, -1, 2).ppf,
        Triangular(0.4): stats.triang(0.7, -1, 2).ppf,
        Beta(2, 5): stats.beta(2, 5, -1, 2).ppf,
        "normal": stats.truncnorm(-3, 3, scale=1 / 3).ppf,
        "inverse_triangular": lambda t: np.sign(t - 0.5) * np.sqrt(np.abs(2 * t - 1)),
        "uniform": lambda t: 2 * t - 1,
    }
    latent = Latent.from_families(list(quantiles))
    edges = np.array([1e-14, 0.35, 0.5, 0.7, 1])  # SciPy's beta quantile fails at levels near 1e-300
    for (j, first), (k, second) in combinations(enumerate(quantiles.values()), 2):
        pieces = integrate.tanhsinh(lambda t, f=first, g=second: f(t) * g(t), edges[:-1], edges[1:])
        assert latent.cross_moments[j, k] == pytest.approx(pieces.integral.sum(), abs=1e-9)
    assert latent.cross_moments[0, 1] == pytest.approx(0.15712, abs=5e-6)


def test_the_degenerate_family_has_no_moments_at_all():
    latent = Latent.from_families(["degenerate", Beta(2, 5)])
    assert_array_equal([latent.mean[0], *latent.cross_moments[0]], 0)


@pytest.mark.parametrize("values", [[0.3], [-1], [1], [-1, 1], [-1, 0.2, 0.21]], ids=str)
def test_every_family_fits_lumpy_values_and_allows_no_negative_distance(values):
    latent = Latent.from_families(list(FAMILIES), [histogram(values * 20)] * len(FAMILIES))
    assert latent.families == tuple(FAMILIES)
    assert np.linalg.eigvalsh(latent.range_weights).min() > -1e-14


def test_parameters_are_estimated_unless_given():
    rng = np.random.default_rng(0)
    peaked, skewed = histogram(rng.triangular(-1, 0.4, 1, 10**6)), histogram(2 * rng.beta(2, 5, 10**6) - 1)
    latent = Latent.from_families(["triangular", "beta", Triangular(0), Beta(3, 1)], [peaked, skewed] * 2)
    assert latent.parameters == (
        pytest.approx({"mode": 0.4}, abs=0.005),
        pytest.approx({"a": 2, "b": 5}, rel=0.01),
        {"mode": 0},
        {"a": 3, "b": 1},
    )


def test_only_a_family_that_is_estimated_needs_enough_values():
    with pytest.warns(DataWarning, match='"x1" has 1 values') as caught:
        latent = Latent.from_families(["beta", Beta(2, 5)], [histogram([0.1])] * 2)
    assert (latent.families, len(caught)) == (("uniform", "beta"), 1)


@pytest.mark.parametrize("bandwidth", [0.05, 0.19, 0.5, 1.5, 1e300])
def test_a_given_bandwidth_is_the_deviation_of_the_reflected_kernel(bandwidth):
    value = 0.5 + 1 / 4096  # the middle of a bin
    latent = Latent.from_families([KernelDensity(bandwidth)], [histogram([value] * 10)])
    grid = np.linspace(-1, 1, 20001)[1::2]
    images = (4 * np.arange(-20, 21)[:, None] + [value, 2 - value]).ravel()
    density = np.exp(-0.5 * ((grid[:, None] - images) / bandwidth) ** 2).sum(axis=1)
    expected = [np.average(grid**power, weights=density) for power in (1, 2)]
    assert_allclose([latent.mean[0], latent.cross_moments[0, 0]], expected, atol=1e-6)
    assert latent.parameters == ({"bandwidth": bandwidth},)


def test_beta_without_records_asks_for_its_shapes():
    with pytest.raises(DataError, match=r'"price" needs records; give its shapes'):
        Latent.from_families(["beta"], variables=["price"])


@pytest.mark.parametrize(
    ("family", "arguments"),
    [(Triangular, [1.1]), (Triangular, [np.nan]), (Beta, [2]), (Beta, [0, 1]), (KernelDensity, [0])],
)
def test_impossible_parameters_are_refused(family, arguments):
    with pytest.raises(ValueError, match=family.name):
        family(*arguments)


def test_selecting_variables_keeps_their_moments_and_parameters():
    whole = pickle.loads(pickle.dumps(Latent.from_families([Beta(2, 5), "normal", Triangular(0.4)])))
    part, expected = whole.select([2, 0]), Latent.from_families([Triangular(0.4), Beta(2, 5)])
    assert (part.families, part.parameters) == (expected.families, expected.parameters)
    assert_allclose([part.mean, *part.cross_moments], [expected.mean, *expected.cross_moments], rtol=1e-13)

import tracemalloc
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from ivcore._intervals.aggregation import BINS, Groups, streamed_bounds, trimmed_bounds
from tests.ivcore.samples import seeds

TRIMS = [(0.0, 1.0), (0.01, 0.99), (0.0, 0.9), (0.25, 0.75), (0.4, 0.45)]


def assert_matches_definition(values, codes, n_units, trim):
    bounds = trimmed_bounds(values, Groups(codes, n_units), trim, inside=True)
    counts = np.zeros(BINS, dtype=int)
    for unit in range(n_units):
        positions = np.flatnonzero((codes == unit) & np.isfinite(values))
        own = values[positions]
        found = bounds.lower[unit], bounds.upper[unit], bounds.lower_index[unit], bounds.upper_index[unit]
        assert bounds.count[unit] == len(own)
        runners_up = bounds.second_lowest[unit], bounds.second_highest[unit]
        if not own.size:
            assert np.isnan([bounds.mean[unit], *runners_up]).all()
            assert_array_equal(found, [np.nan, np.nan, -1, -1])
            continue
        low, high = np.quantile(own, trim)
        kept = own[(own >= low - 1e-12) & (own <= high + 1e-12)]
        lower, upper = (kept.min(), kept.max()) if kept.size else (own.min(), own.max())
        assert found == (lower, upper, positions[own == lower][0], positions[own == upper][0])
        kept = np.sort(kept if kept.size else own)
        assert bounds.mean[unit] == pytest.approx(kept.mean(), abs=1e-13)
        assert_array_equal(runners_up, kept[[1, -2]] if kept.size > 2 else [np.nan, np.nan])
        inner = own[(own > lower) & (own < upper)]
        counts += np.bincount(((inner - lower) / (upper - lower) * BINS).astype(int), minlength=BINS)
    assert_array_equal(bounds.latent_counts, counts)


def messy_values(rng, n, decimals):
    values = rng.normal(size=n).round(decimals)
    values[rng.integers(n, size=n // 10)] = rng.choice([np.nan, np.inf, -np.inf], n // 10)
    return values


@given(seeds, st.sampled_from(TRIMS), st.sampled_from([0, 1, 6]), st.booleans())
def test_bounds_are_the_extremes_between_the_quantiles(seed, trim, decimals, in_order):
    rng = np.random.default_rng(seed)
    sizes = np.concatenate([rng.integers(0, 5, 10), rng.integers(5, 60, 10), rng.integers(700, 900, 6)])
    codes = np.repeat(rng.permutation(len(sizes)), sizes)
    codes = np.sort(codes) if in_order else rng.permutation(codes)
    values = messy_values(rng, len(codes), decimals)
    values[codes == rng.integers(len(sizes))] = np.nan
    assert_matches_definition(values, codes, len(sizes) + 1, trim)


@pytest.mark.parametrize("trim", TRIMS)
@pytest.mark.parametrize("decimals", [1, 6])
def test_units_too_large_for_a_block_follow_the_same_rule(trim, decimals):
    rng = np.random.default_rng(0)
    codes = rng.permutation(np.repeat(np.arange(4, dtype=np.uint8), [200_000, 70_000, 70_000, 9]))
    values = messy_values(rng, len(codes), decimals)
    values[codes == 1] = np.nan
    values[np.flatnonzero(codes == 2)[:-2]] = np.nan
    assert_matches_definition(values, codes, 4, trim)


def test_a_quantile_that_lands_on_a_value_keeps_it():
    assert 100 * 0.07 > 7
    assert 100 * 0.57 < 57
    bounds = trimmed_bounds(np.arange(101), Groups(np.zeros(101, int), 1), (0.07, 0.57))
    assert (bounds.lower[0], bounds.upper[0]) == (7, 57)


@pytest.mark.parametrize(
    "values",
    [
        [0.1] * 7,
        [5e-324] * 3,
        [0, 5e-324],
        [-1.7e308, 1.7e308, 1.7e308],
        [1.7e308, 1.6e308],
        [1, 1 + 2e-16, 1],
    ],
)
def test_a_mean_stays_within_its_bounds_at_any_scale(values):
    bounds = trimmed_bounds(values, Groups([0] * len(values), 1), inside=True)
    assert min(values) <= bounds.mean[0] <= max(values)
    exact = float(sum(map(Fraction, values)) / len(values))
    assert bounds.mean[0] == pytest.approx(exact, rel=1e-13, abs=5e-324)


def test_a_mean_is_the_same_to_the_last_bit_however_records_are_partitioned():
    rng, trim = np.random.default_rng(0), (0.05, 0.95)
    codes = rng.permutation(np.repeat([0, 1], [1000, 1040]))
    values = rng.lognormal(size=len(codes))
    own = np.sort(values[codes == 0])
    padded = trimmed_bounds(values, Groups(codes, 2), trim, inside=True)
    alone = trimmed_bounds(own, Groups(np.zeros(1000, int), 1), trim, inside=True)
    streamed = streamed_bounds(lambda: np.array_split(own[::-1], 7), trim, inside=True)
    assert padded.mean[0] == alone.mean[0] == streamed.mean[0] == pytest.approx(own[50:-50].mean(), rel=1e-13)


def test_histograms_add_up_over_partitions():
    rng = np.random.default_rng(0)
    codes, values = rng.integers(40, size=5000), rng.gamma(2, size=5000)

    def counts(rows):
        return trimmed_bounds(values[rows], Groups(codes[rows], 40), (0.05, 0.95)).latent_counts

    assert_array_equal(counts(codes < 13) + counts(codes >= 13), counts(codes >= 0))


def test_a_huge_unit_is_not_copied():
    values = np.random.default_rng(0).normal(size=3_000_000)
    groups = Groups(np.zeros(len(values), np.int32), 1)
    tracemalloc.start()
    trimmed_bounds(values, groups, (0.01, 0.99))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < values.nbytes / 4


def test_no_records_give_empty_units():
    assert_array_equal(trimmed_bounds([], Groups([], 2)).count, [0, 0])


@pytest.mark.parametrize("trim", [(0.9, 0.1), (-0.1, 1), (1, 99)])
def test_a_bad_trim_is_refused(trim):
    with pytest.raises(ValueError, match="trim"):
        trimmed_bounds([1.0], Groups([0], 1), trim)


@pytest.mark.parametrize("codes", [[-1], [2], [0.5]])
def test_bad_codes_are_refused(codes):
    with pytest.raises(ValueError, match="codes"):
        Groups(codes, 2)

import numpy as np
import pytest

from ivcore import IMCD, DataWarning, IntervalData
from ivcore._models.screening import constant, copies

UNITS, EACH = 60, 8
SAME = "it is the same for all units"


def sums_of_shares(rng, n, kind=np.float64, most=300):
    parts = rng.random((n, rng.integers(3, most))).astype(kind)
    return (parts / parts.sum(axis=1, keepdims=True) * kind(rng.choice([1, 100, -0.37]))).cumsum(axis=1)[
        :, -1
    ]


NOISE = {
    "shares": sums_of_shares,
    "single": lambda rng, n: sums_of_shares(rng, n, np.float32, 20).astype(float),
    "single as text": lambda rng, n: sums_of_shares(rng, n, np.float32, 20).astype(str).astype(float),
    "huge": lambda rng, n: 1e19 + rng.integers(0, 10 ** rng.integers(1, 5), n),
}


def intervals(*columns):
    return IntervalData.from_records(
        np.column_stack(columns), np.repeat(range(UNITS), EACH), family="uniform"
    )


@pytest.mark.parametrize("kind", NOISE)
@pytest.mark.parametrize("seed", range(10))
def test_a_variable_that_is_constant_up_to_rounding_changes_nothing(kind, seed):
    rng = np.random.default_rng(seed)
    healthy = list(rng.normal(size=(3, UNITS * EACH)))
    data = intervals(*healthy[: seed % 4], NOISE[kind](rng, UNITS * EACH), *healthy[seed % 4 :])
    with pytest.warns(DataWarning, match="left out"):
        model = IMCD().fit(data)
    assert model.left_out_ == {f"x{seed % 4 + 1}": SAME}
    np.testing.assert_allclose(model.distance2_, IMCD().fit(intervals(*healthy)).distance2_)


@pytest.mark.parametrize("kind", NOISE)
def test_a_real_exception_stands_alone_among_rounding_errors(kind):
    rng = np.random.default_rng(0)
    total = NOISE[kind](rng, UNITS * EACH)
    total[:EACH] *= 0.9
    with pytest.warns(DataWarning, match="59 of 60 units have the same interval"):
        model = IMCD().fit(intervals(total, *rng.normal(size=(2, UNITS * EACH))))
    assert (model.left_out_, np.flatnonzero(model.apart_).tolist()) == ({}, [0])


@pytest.mark.parametrize("spread", 10 ** np.arange(3, 9, 0.25))
def test_a_coarse_variable_neither_makes_nor_hides_a_copy(spread):
    a, b, c = np.random.default_rng(0).normal(size=(3, UNITS * EACH))
    data = intervals(a, 1e19 + spread * b, a + c / 50, 2 * a + 1)
    varying = [name for name in data.variables if name not in constant(data)]
    assert copies(data.take(variables=varying)) == {"x4": 'it is a linear copy of "x1"'}


@pytest.mark.parametrize(
    ("offset", "step"), [(1.7e9, 1), (1.7e12, 1), (1.7e15, 64), (5e6, 1), (100, 2**-30), (0, 2**-100)]
)
def test_small_steps_on_a_large_offset_are_no_rounding(offset, step):
    a, b = np.random.default_rng(0).normal(size=(2, UNITS * EACH))
    a = np.round(3 * a)
    model = IMCD().fit(intervals(offset + step * a, b))
    assert model.left_out_ == {}
    np.testing.assert_allclose(model.distance2_, IMCD().fit(intervals(a, b)).distance2_, rtol=1e-2)


def test_a_variable_with_missing_cells_is_judged_by_those_it_has():
    nan = np.nan
    values = np.array([[0.3, nan, 1, nan], [0.1 + 0.2, 1, 1, nan], [0.3, 1, nan, nan], [nan, 2, 1, nan]])
    assert constant(IntervalData.from_bounds(values, values)) == {"x1": SAME, "x3": SAME}

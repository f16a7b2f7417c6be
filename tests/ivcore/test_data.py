import numpy as np
import pytest
from numpy.testing import assert_array_equal

from ivcore import DataError, DataWarning, IntervalData, Latent


def test_bounds_give_centres_ranges_and_default_names():
    data = IntervalData.from_bounds([[1, 5]], [[3, 5]])
    assert_array_equal(data.center, [[2, 5]])
    assert_array_equal(data.range, [[2, 0]])
    assert (list(data.units), data.variables) == ([0], ("x1", "x2"))
    assert data.latent.families == ("uniform", "uniform")


def test_changing_the_input_later_does_not_change_the_data():
    lower = np.zeros((2, 1))
    data = IntervalData.from_bounds(lower, lower + 1)
    lower[0] = 9
    assert_array_equal(data.lower, 0)


@pytest.mark.parametrize(("value", "problem"), [(-np.inf, "infinite"), (2, "above its upper bound")])
def test_a_bad_cell_is_named(value, problem):
    with pytest.raises(DataError, match=f'"jazz".*{problem}.*"tempo"'):
        IntervalData.from_bounds(
            [[0, 0], [value, 0]], np.ones((2, 2)), units=["pop", "jazz"], variables=["tempo", "energy"]
        )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"upper": np.ones((3, 1))}, "shape"),
        ({"upper": ["a", "b"]}, "numbers"),
        ({"units": ["a"]}, "1 unit names for 2"),
        ({"units": ["a", "a"]}, '"a" appears 2 times'),
        ({"latent": Latent.uniform(2)}, "for 2 variables"),
    ],
)
def test_arguments_that_do_not_fit_together_are_refused(arguments, message):
    with pytest.raises(DataError, match=message):
        IntervalData.from_bounds(**{"lower": [0, 0], "upper": [1, 1]} | arguments)


def test_records_are_grouped_in_order_of_first_appearance():
    with pytest.warns(DataWarning, match="uniform"):
        data = IntervalData.from_records([4, 1, 2, np.nan], units=np.array(["b", "a", "b", "a"]))
    assert data.units == ("b", "a")
    assert_array_equal(np.hstack([data.lower, data.upper]), [[2, 4], [1, 1]])


def test_a_unit_without_values_has_a_missing_cell():
    data = IntervalData.from_records([*range(30), np.nan], units=["a"] * 30 + ["b"])
    assert data.missing.tolist() == [[False], [True]]


@pytest.mark.parametrize("label", [None, np.nan])
def test_a_record_without_a_unit_is_refused(label):
    with pytest.raises(DataError, match="position 1 has no unit"):
        IntervalData.from_records([1, 2], units=["a", label])

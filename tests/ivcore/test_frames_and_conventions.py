import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.base import clone, is_outlier_detector
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import check_is_fitted

from ivcore import IMCD, DataError, IntervalData
from tests.ivcore.samples import correlated
from tests.support import readings

PLAIN = correlated(40, 2, outliers=2)
UNITS = tuple(f"u{row}" for row in range(40))
NAMED = IntervalData.from_bounds(PLAIN.lower, PLAIN.upper, units=UNITS, variables=["x", "y"])


def same(data):
    assert (data.units, data.variables) == (UNITS, ("x", "y"))
    np.testing.assert_allclose([data.lower, data.upper], [NAMED.lower, NAMED.upper])


def test_pandas_frames_keep_their_names_and_align_by_them():
    lower, upper = (pd.DataFrame(bound, UNITS, ["x", "y"]) for bound in (PLAIN.lower, PLAIN.upper))
    same(IntervalData.from_bounds(lower, upper.iloc[::-1, ::-1]))
    same(IntervalData.from_centers((lower + upper) / 2, upper - lower))
    same(IntervalData.from_bounds(lower.add_suffix("_min"), upper.add_suffix("_max")))
    with pytest.raises(DataError, match='unit "u3" is in the first table only'):
        IntervalData.from_bounds(lower, upper.rename(index={"u3": "other"}))


@pytest.mark.parametrize("library", [pd, pl])
def test_a_column_can_name_the_units(library):
    def frame(*tables):
        values = np.vstack(tables)
        return library.DataFrame({"x": values[:, 0], "site": UNITS * len(tables), "y": values[:, 1]})

    same(IntervalData.from_bounds(frame(PLAIN.lower), frame(PLAIN.upper), units="site"))
    same(IntervalData.from_records(frame(PLAIN.lower, PLAIN.center, PLAIN.upper), "site"))
    with pytest.raises(DataError, match=r'column "site" of .* numbers'):
        IntervalData.from_bounds(frame(PLAIN.lower), frame(PLAIN.upper))


@pytest.mark.parametrize(
    "frame", [pd.DataFrame({"x": [1, None]}, dtype="Int64"), pl.DataFrame({"x": [1, None]})]
)
def test_a_frames_missing_value_is_a_missing_cell(frame):
    assert IntervalData.from_bounds(frame, frame).missing.tolist() == [[False], [True]]


@pytest.mark.parametrize("convert", ["to_pandas", "to_polars"])
def test_results_convert_to_frames(convert):
    model = IMCD().fit(NAMED)
    explanation = model.explain(NAMED)
    for result, column, expected in [
        (NAMED, "upper", NAMED.upper),
        (explanation, "value", explanation.values),
        (explanation.cells(), "flagged", explanation.cells().flagged),
        (model.detect(NAMED), "distance2", model.distance2_),
        (model.estimate_, "correlation", model.correlation_),
    ]:
        np.testing.assert_array_equal(getattr(result, convert)()[column].to_numpy(), expected.ravel())
    frame = getattr(explanation, convert)()
    assert (frame["unit"][3], frame["variable"][3]) == ("u1", "y")


def test_new_data_are_matched_by_name():
    model = IMCD().fit(NAMED)
    np.testing.assert_allclose(model.distance2(NAMED.take(variables=["y", "x"])), model.distance2_)
    with pytest.raises(DataError, match='no variable "y"'):
        model.distance2(IntervalData.from_bounds(PLAIN.lower, PLAIN.upper, variables=["x", "z"]))


def test_scikit_learn_takes_it_for_an_outlier_detector():
    model = clone(IMCD(subset=0.8).set_params(reweight="chi2"))
    assert model.get_params() == {
        "subset": 0.8,
        "reweight": "chi2",
        "level": None,
        "random_state": 0,
        "shrinkage": 0,
        "rule": "farness",
        "mild": None,
        "extreme": None,
    }
    assert is_outlier_detector(model)
    with pytest.raises(NotFittedError):
        check_is_fitted(model)
    assert model.fit_predict(NAMED)[:2].tolist() == [-1, -1]
    check_is_fitted(model)
    assert set(np.argsort(model.score_samples(NAMED))[:2]) == {0, 1}
    assert model.feature_names_in_.tolist() == ["x", "y"]


def test_models_and_results_pickle():
    model = IMCD().fit(NAMED)
    copy, data, explanation = pickle.loads(pickle.dumps((model, NAMED, model.explain(NAMED))))
    assert copy.detect(data, rule="f").outliers == model.detect(NAMED, rule="f").outliers
    np.testing.assert_array_equal(copy.explain(data).values, explanation.values)


def test_bounds_named_by_their_side_pair_by_name_in_any_order():
    data = IntervalData.from_bounds(
        pl.DataFrame({"a_min": [1], "LB_b": [2]}), pl.DataFrame({"UB_b": [30], "a_max": [10]})
    )
    assert (data.variables, data.upper.tolist()) == (("a", "b"), [[10, 30]])


def test_columns_and_units_are_chosen_by_name_and_results_display_with_them():
    records = readings(odd=["s07"]).with_columns(pl.col("site").replace("s07", "<b>"), note=pl.lit("text"))
    data = IntervalData.from_records(records, "site", variables=["z", "x"])
    assert repr(data) == "<IntervalData: 40 units by 2 variables (z, x)>"
    assert data.take(["<b>"]).upper.tolist() == [list(records.filter(site="<b>")["z", "x"].max().row(0))]
    model = IMCD().fit(data)
    assert "of 40 units are flagged by farness (<b>" in repr(model.detect(data))
    for result in (
        data,
        model.detect(data),
        model.explain(data),
        model.explain(data).cells(),
        model.estimate_,
    ):
        assert "<table" in result._repr_html_()
        assert "<b>" not in result._repr_html_()
